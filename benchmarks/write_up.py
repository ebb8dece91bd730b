"""Turn the figures that `reproduce` kept into a page of tables, and pictures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from almostexact.reporting.text import percent

DOCS = Path(__file__).parents[1] / "docs"
METHODS = ["DAME", "DAME, smoothed", "DAME, screened", "FLAME", "dame-flame"]
RIVALS = ["propensity score", "Mahalanobis", "coarsened exact", "causal forest"]
PUBLISHED = {
    "DAME": (0.47, 0.83, 1.39),
    "FLAME": (0.52, 0.88, 1.55),
    "Mahalanobis": (26.04, 48.65, 64.80),
    "propensity score": (246.08, 304.06, 278.87),
}
PUBLISHED_MISSING = {
    "DAME": 9.60,
    "FLAME": 17.81,
    "DAME, imputed": 260.54,
    "FLAME, imputed": 338.60,
}


def _number(value, digits=3):
    """Rounding error counts as zero."""
    return (
        "0"
        if value < 1e-9
        else np.format_float_positional(value, digits, fractional=False, trim="-")
    )


def _runs(records, experiment, method):
    return [r for r in records if (r["experiment"], r["method"]) == (experiment, method)]


def _cell(records, experiment, method):
    runs = _runs(records, experiment, method)
    if not runs or "share" not in runs[0]:
        return "over 10 minutes" if runs else ""
    errors = [r["mse"] for r in runs if r["mse"] is not None]
    share = np.mean([r["share"] for r in runs])
    text = _number(np.mean(errors)) if errors else "none"
    text += f" ± {_number(np.std(errors, ddof=1), 2)}" if len(errors) > 1 and text != "0" else ""
    return text + f" ({percent(share)})" * bool(share < 0.995)


def _table(header, rows):
    return "\n".join(
        "| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *rows)
    )


def _errors(records, experiments, methods, published=None):
    def cell(k, experiment, method):
        theirs = np.atleast_1d((published or {}).get(method, ()))
        return _cell(records, experiment, method) + (
            f"; published {theirs[k]:.2f}" if len(theirs) else ""
        )

    return _table(
        ["method", *experiments],
        [[m, *(cell(k, e, m) for k, e in enumerate(experiments))] for m in methods],
    )


def _mean(records, experiment, method, key):
    return np.mean([run[key] for run in _runs(records, experiment, method)])


def _scatter(records, experiments, path):
    methods = ["DAME", "FLAME", *RIVALS]
    figure = Figure(figsize=(12, 2.15 * len(experiments)), layout="constrained")
    for row, experiment in zip(
        figure.subplots(len(experiments), len(methods), sharex="row", sharey="row"),
        experiments,
        strict=True,
    ):
        for axes, method in zip(row, methods, strict=True):
            truth, estimates = _runs(records, experiment, method)[0]["points"]
            axes.plot(truth, estimates, ".", markersize=3, alpha=0.5, color="#1f5f8b")
            axes.axline((0, 0), slope=1, color="#c8641e", linewidth=0.8)
            axes.set_title(method + ": no match" * (not truth), fontsize=10)
        row[0].set_ylabel(experiment)
    figure.supxlabel("True effect, for a sample of the treated", fontsize=10)
    figure.supylabel("Estimated effect", fontsize=10)
    figure.savefig(path, dpi=80)


def _runtime(records, path):
    sizes = sorted({tuple(map(int, r["experiment"].split(" x "))) for r in records})
    methods, figure = ["DAME", "FLAME", "brute force"], Figure(figsize=(8, 3), layout="constrained")
    best = {
        (size, m): min(r["seconds"] for r in _runs(records, "{} x {}".format(*size), m))
        for size in sizes
        for m in methods
    }
    panels = ((0, 18, "Units, with 18 covariates"), (1, 20_000, "Covariates, with 20,000 units"))
    for axes, (axis, other, label) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        own = [size for size in sizes if size[1 - axis] == other]
        for method in methods:
            axes.semilogy(
                [size[axis] for size in own],
                [best[size, method] for size in own],
                "o-",
                label=method,
            )
        axes.set_xlabel(label)
    figure.axes[0].set_ylabel("Seconds")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)
    return _table(
        ["units x covariates", *methods],
        [[f"{n:,} x {p}", *(f"{best[(n, p), m]:.3f}" for m in methods)] for n, p in sizes],
    )


def write(parts):
    records = parts["ours"] + parts["rivals"] + parts["dame-flame"]
    decaying = ["decaying, 30%", "decaying, 50%"]
    ratios = [f"imbalance, ratio {k}" for k in (1, 2, 3)]
    noises = list(
        dict.fromkeys(r["experiment"] for r in records if r["experiment"].startswith("noise"))
    )
    noises.sort(
        key=lambda name: [float(part) for part in name.removeprefix("noise, ").split(" x ")]
    )
    counted = [*decaying, *ratios]
    _scatter(
        records,
        ["irrelevant", ratios[0], "noise, 1 x 1", "missing"],
        DOCS / "reproduction-effects.png",
    )
    sections = {
        "Irrelevant covariates, and noise": _errors(
            records, ["irrelevant", "noise, 1 x 1"], METHODS + RIVALS
        ),
        "Decaying importance, stopped at a share of the treated": _errors(
            records, decaying, METHODS + RIVALS
        ),
        "Imbalance": _errors(records, ratios, METHODS + RIVALS, PUBLISHED),
        "Noise, as tau x sd": _table(
            ["noise", *METHODS[:4]],
            [[e[7:], *(_cell(records, e, m) for m in METHODS[:4])] for e in noises],
        ),
        "Missing values": _errors(
            records,
            ["missing"],
            [*METHODS, "DAME, imputed", "FLAME, imputed", *RIVALS],
            PUBLISHED_MISSING,
        ),
        "Covariates matched on, of 18": _table(
            ["method", *counted],
            [
                [m, *(f"{_mean(records, e, m, 'kept'):.1f}" for e in counted)]
                for m in ("DAME", "FLAME")
            ],
        ),
        "Estimates against the truth": "![Estimated against true effects, by method and "
        "design](reproduction-effects.png)",
        "Run time in seconds, with fixed weights": _runtime(
            parts["runtime"], DOCS / "reproduction-time.png"
        )
        + "\n\n![Run time against units and covariates](reproduction-time.png)",
    }
    opening = (
        "# The paper's simulations: results\n\n"
        "`make reproduce` writes this page; [Reproduction](reproduction.md) explains it. A cell "
        "is the mean\nsquared error of the treated units' effects: its mean ± its standard "
        "deviation over three seeds (one\nfor dame-flame), and the share of the treated that "
        "have an estimate, where that is not all.\n"
    )
    text = opening + "".join(f"\n## {title}\n\n{body}\n" for title, body in sections.items())
    (DOCS / "reproduction-results.md").write_text(text, "utf-8")
