"""The plots. Each takes a table and gives a matplotlib figure that no window owns."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from almostexact.diagnostics.balance import worst_lines
from almostexact.diagnostics.overlap import Overlap
from almostexact.errors import count, shorten
from almostexact.inference.effects import p_text
from almostexact.models.propensity import are_chances
from almostexact.reporting.document import printable
from almostexact.runtime.arrays import Floats

BLUE, ORANGE, GREY = "#1f5f8b", "#c8641e", "#8a8f98"
_MOST_LINES = 25
WIDTH = 5.2  # inches: narrow enough for its text to be read on a phone
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # users' text is never mathematics
_STAGES: dict[str, dict[str, Any]] = {
    "smd_before": {"marker": "o", "color": ORANGE, "markerfacecolor": "white"},
    "smd_matched": {"marker": "D", "color": "#555", "markersize": 4},
    "smd_after": {"marker": "o", "color": BLUE},
}


def label_text(text: object, most: int = 26) -> str:
    return printable(shorten(str(text), most))


def frame(title: str, x_label: str, height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots()
    figure.suptitle(title, x=0.01, ha="left", fontsize=12, fontweight="bold", **PLAIN)
    axes.set_xlabel(x_label, **PLAIN)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _lines(title: str, x_label: str, labels: Sequence[object], of: int = 0) -> tuple[Figure, Axes]:
    """A frame with a line for each label, the first on top."""
    if of > len(labels):
        title += f" ({len(labels)} of {of})"
    line, size = (0.25, 10) if len(labels) <= _MOST_LINES else (0.15, 8)
    figure, axes = frame(title, x_label, 1.3 + line * max(len(labels), 3))
    texts = [label_text(label, 26 if size == 10 else 34) for label in labels]
    axes.set_yticks(range(len(labels)), texts, fontsize=size, **PLAIN)
    axes.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0, pad=7)
    axes.grid(axis="x", color="#e6e8eb")
    axes.set_axisbelow(True)
    return figure, axes


def say_empty(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, ha="center", color=GREY, transform=axes.transAxes)


def _ranked(covariates: pl.DataFrame) -> pl.DataFrame:
    return covariates.sort("loss", descending=True, maintain_order=True).head(_MOST_LINES)


def importance(covariates: pl.DataFrame) -> Figure:
    ranked = _ranked(covariates)
    figure, axes = _lines(
        "Which covariates matter",
        "Loss if dropped alone",
        ranked["covariate"].to_list(),
        len(covariates),
    )
    axes.barh(range(ranked.height), ranked["loss"].to_numpy(), color=BLUE, height=0.65)
    return figure


def matched_on(covariates: pl.DataFrame) -> Figure:
    ranked = _ranked(covariates)
    figure, axes = _lines(
        "What units were matched on",
        "Matched units that agree exactly on it",
        ranked["covariate"].to_list(),
        len(covariates),
    )
    axes.barh(
        range(ranked.height),
        ranked["share_matched_on"].fill_null(0).to_numpy(),
        color=BLUE,
        height=0.65,
    )
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def balance(table: pl.DataFrame) -> Figure:
    """A Love plot. A covariate with levels shows its least balanced one."""
    stages = [name for name in _STAGES if name in table.columns]
    worst = [worst_lines(table, name).select("covariate", pl.col(name).abs()) for name in stages]
    every = reduce(lambda a, b: a.join(b, on="covariate", maintain_order="left"), worst)
    shown = every.sort("smd_before", "covariate", descending=True, nulls_last=True)
    figure, axes = _lines(
        "Balance", "Absolute standardised difference", shown["covariate"].to_list()
    )
    rows, values = np.arange(shown.height), shown.select(stages).to_numpy().T
    axes.hlines(rows, np.fmin.reduce(values), np.fmax.reduce(values), color="#c9cdd3")
    labels = (
        ["before", "after matching"] if len(stages) == 2 else ["before", "matched", "calibrated"]
    )
    for name, own, label in zip(stages, values, labels, strict=True):
        axes.plot(own, rows, linestyle="", label=label, clip_on=False, **_STAGES[name])
    axes.axvline(0.1, color=GREY, linestyle=":")
    axes.set_xlim(left=0)
    figure.legend(
        loc="outside upper right" if len(stages) == 2 else "outside lower center",
        ncols=3,
        frameon=False,
        handletextpad=0,
        columnspacing=0.8,
    )
    return figure


def overlap(found: Overlap, estimand: str, fewest: int = 0) -> Figure:
    """The treated above the axis, and the controls below. With `fewest`, no bar has fewer units."""
    chances = are_chances(found.scores)
    figure, axes = frame("Overlap", "Chance of treatment" if chances else "Propensity score", 3.6)
    low, high = found.scores.min(), found.scores.max()
    edges = np.array(MaxNLocator(40).tick_values(low, high if high > low else low + 0.01))
    for own, sign, colour, name in (
        (found.treated, 1, ORANGE, "treated"),
        (~found.treated, -1, BLUE, "controls"),
    ):
        scores, weights = np.clip(found.scores[own], edges[0], edges[-1]), found.weights[own]
        counts = np.histogram(scores, edges)[0]
        shown = sign * (counts >= fewest)
        axes.stairs(
            shown * counts / len(scores), edges, fill=True, color=colour, alpha=0.45, label=name
        )
        weighted = np.histogram(scores, edges, weights=weights)[0] / (weights.sum() or 1)
        label = f"weighted for the {estimand.upper()}" if sign < 0 else None
        axes.stairs(shown * weighted, edges, color="#222", linewidth=0.9, label=label)
    for cut in found.cuts:
        axes.axvline(cut, color=GREY, linewidth=0.4, zorder=0)
    axes.set_ylabel("Share of the arm")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):.3g}%")
    if chances:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=1)
    return figure


def cates(
    values: Floats, outcome: str, whom: str, sampled: bool = False, fewest: int = 0
) -> Figure:
    """With `fewest`, no bar has fewer units, and the bars' edges are round numbers."""
    figure, axes = frame("Effects in units' own groups", f"CATE on {label_text(outcome, 40)}")
    axes.set_ylabel(f"Matched {whom}s{' (a sample)' if sampled else ''}")
    if len(values) <= 2 * fewest:
        say_empty(axes, "Too few units were matched." if len(values) else "No unit was matched.")
        return figure
    tail = max(0.005, fewest / len(values))
    low, high = np.quantile(values, [tail, 1 - tail], method="nearest")
    if high - low <= 1e-9 * abs(high):
        low, high = low - max(abs(low), 1) / 2, high + max(abs(high), 1) / 2
    bins = int(np.clip(np.sqrt(len(values)), 5, 50))
    edges: Any = np.linspace(low, high, bins + 1)
    if fewest:
        edges = MaxNLocator(max(bins // 2, 3)).tick_values(low, high)
    heights = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
    shown = np.where(heights >= fewest, heights, 0)
    axes.bar(
        edges[:-1],
        shown,
        np.diff(edges),
        align="edge",
        color=BLUE,
        edgecolor="white",
        linewidth=0.4,
    )
    axes.axvline(values.mean(), color=ORANGE, label="mean")
    axes.legend(frameon=False)
    return figure


def subgroups(table: pl.DataFrame, by: str, estimand: str, outcome: str) -> Figure:
    """`table` has the subgroups' labels in its first column."""
    shown = table.head(2 * _MOST_LINES)
    title = f"{estimand.upper()} by {label_text(by, 30)}"
    figure, axes = _lines(
        title, f"Effect on {label_text(outcome)}, 95% interval", _labels(shown), table.height
    )
    _intervals(axes, shown, 0)
    if table.height and (p_value := table["p_heterogeneity"][0]) is not None:
        axes.set_title(f"Test of equal effects: p {p_text(p_value)}", fontsize=9, loc="left")
    return figure


def pooled_cates(tables: Mapping[str, pl.DataFrame], overall: float | None, outcome: str) -> Figure:
    """The effect in each level of a few covariates, each with a table as `subgroups` takes it."""
    labels = [label for name, table in tables.items() for label in (name, *_labels(table))]
    figure, axes = _lines(
        "Effects by the most important covariates",
        f"Difference in {label_text(outcome, 34)}",
        labels,
    )
    line = 0
    for table in tables.values():
        axes.get_yticklabels()[line].set_fontweight("bold")
        if table.height and (p_value := table["p_heterogeneity"][0]) is not None:
            _beside(axes, line, f"p {p_text(p_value)}")
        _intervals(axes, table, line + 1)
        line += table.height + 1
    if overall is not None:
        axes.axvline(overall, color=ORANGE, linestyle="--", linewidth=1, label="overall effect")
        figure.legend(loc="outside lower center", frameon=False)
    return figure


def _labels(table: pl.DataFrame) -> list[object]:
    return ["(missing)" if label is None else label for label in table.to_series()]


def _beside(axes: Axes, line: int, words: str) -> None:
    place = axes.get_yaxis_transform()
    axes.text(1.02, line, words, va="center", fontsize=9, color="#555", transform=place)


def _intervals(axes: Axes, table: pl.DataFrame, first: int) -> None:
    for line, row in enumerate(table.iter_rows(named=True), first):
        if row["se"] is not None:
            axes.hlines(line, row["ci_low"], row["ci_high"], color=BLUE)
            axes.plot(row["estimate"], line, "o", color=BLUE)
        _beside(axes, line, count(row["n"], "unit") + (": too few" if row["se"] is None else ""))
    axes.axvline(0, color=GREY, linewidth=0.8)


def tradeoff(table: pl.DataFrame, estimand: str, outcome: str) -> Figure:
    figure, axes = frame(
        "Closeness against share matched", "Share matched, as the limit on the loss rises"
    )
    known = table.drop_nulls("se")
    share, estimate, low, high = (
        known[name].to_numpy() for name in ("share_matched", "estimate", "ci_low", "ci_high")
    )
    axes.errorbar(
        share,
        estimate,
        (estimate - low, high - estimate),
        fmt="o-",
        color=BLUE,
        ecolor="#9dbbd0",
        markersize=4,
    )
    labelled = -1.0
    for x, y, limit in zip(share[::-1], high[::-1], known["max_loss"][::-1], strict=True):
        if abs(x - labelled) > 0.17:
            words = "exact" if limit == 0 else f"\u2264{limit:.2g}"
            axes.annotate(
                words,
                (x, y),
                (0, 3),
                textcoords="offset points",
                ha="center",
                fontsize=9,
                color="#555",
            )
            labelled = x
    if known.is_empty():
        say_empty(axes, "Too few units were matched.")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.margins(y=0.12)
    axes.set_xlim(-0.06, 1.08)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylabel(f"{estimand.upper()} on {label_text(outcome, 22)}", **PLAIN)
    return figure
