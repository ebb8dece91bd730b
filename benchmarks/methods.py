"""The evidence for the defaults and for each method.  python -m benchmarks.methods [PART ...]"""

import sys
import warnings

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from scipy.special import expit

import almostexact as ae
from benchmarks import studies


def match(table, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ae.MatchWarning)
        return ae.match(table, treatment="t", outcome="y", threads=1, **options)


def over_seeds(work, draws, *arguments):
    jobs = (delayed(work)(np.random.default_rng(seed), seed, *arguments) for seed in range(draws))
    return np.array(Parallel(n_jobs=-1)(jobs), float)


def table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


def _spelled(options):
    return ", ".join(f"`{name}={value!r}`" for name, value in options.items())


def many_covariates(rng, rows, covariates=20, decay=0.85):
    """Three-level confounders of falling strength, too many to match exactly. The effect is 2."""
    x, strength = rng.integers(0, 3, (rows, covariates)), decay ** np.arange(covariates)
    treated = rng.random(rows) < expit((x - 1) @ (0.4 * strength) - 0.5)
    outcome = x @ (2 * strength) + x[:, 0] * x[:, 2] + 2 * treated + rng.standard_normal(rows)
    return pl.DataFrame(x, [f"x{j}" for j in range(covariates)]).with_columns(t=treated, y=outcome)


def smooth_effects(rng, rows):
    """Two continuous covariates and a categorical one matter; three more do not."""
    u, v, *idle = rng.standard_normal((5, rows))
    k = rng.integers(0, 3, rows)
    treated, effect = rng.random(rows) < expit(0.5 * u - 0.3 * v), 2 + 2 * np.sin(u) + v
    outcome = 3 * u + v**2 + k + effect * treated + rng.standard_normal(rows)
    columns = {"u": u, "v": v, "k": k} | {f"idle{j}": values for j, values in enumerate(idle)}
    return pl.DataFrame({**columns, "t": treated, "y": outcome}), effect


def with_gaps(rng, data):
    """5% of covariate values go missing, more often among the treated and at high outcomes."""
    chance = 1 + data["t"].to_numpy() + (data["y"] > data["y"].median()).to_numpy()
    chance = 0.05 * chance / chance.mean()
    gaps = (np.flatnonzero(rng.random(data.height) < chance) for _ in data.columns)
    return data.with_columns(
        data[name].clone().scatter(rows, None)
        for name, rows in zip(data.columns[:-2], gaps, strict=False)
    )


def _quality(rng, seed, rows, decay, options):
    result = match(many_covariates(rng, rows, decay=decay), seed=seed, **options)
    units = result.units.filter("treated", pl.col("status") != "holdout")
    errors = [result.effect(adjust=adjust).estimate for adjust in (True, False)]
    return (units["status"] == "matched").mean(), *errors, ((units["cate"] - 2) ** 2).mean()


def _sweep(name, values, **options):
    rows = []
    for value in values:
        cells = [value]
        for size, decay in ((500, 0.7), (2000, 0.85), (2000, 0.95)):
            found = over_seeds(_quality, 100, size, decay, options | {name: value})
            share, adjusted, matched, cate = found[np.isfinite(found).all(axis=1)].T
            errors = [np.sqrt(np.mean((estimates - 2) ** 2)) for estimates in (adjusted, matched)]
            cells.append(
                f"{found[:, 0].mean():.0%}, {errors[0]:.2f}, {errors[1]:.2f}, {cate.mean():.1f}"
                if len(share)
                else "none"
            )
        rows.append(cells)
    table([name, "500 rows, fast decay", "2,000 rows, decay", "2,000 rows, near equal"], rows)


def defaults():
    print(
        "Each cell: treated matched, RMSE of the adjusted ATT, of the unadjusted ATT, CATE MSE.\n"
    )
    _sweep("max_loss", [0.05, 0.1, 0.25, 0.5, 1])
    _sweep("holdout", [0.1, 0.25, 0.5, "crossfit"])


def flame():
    _sweep("flame_c", [0, 0.003, 0.01, 0.03, 0.1, 1], method="flame")


def _covers(rng, seed, design, options):
    data = studies.DESIGNS[design](rng, 1000)[0]
    result = match(with_gaps(rng, data) if "missing" in options else data, seed=seed, **options)
    effect = result.effect()
    return (
        effect.ci_low <= studies.truth(design)["att"] <= effect.ci_high,
        effect.estimate,
        effect.se,
    )


def intervals():
    """Coverage of the ATT by the other methods, on 1,000 rows."""
    rows = []
    for design, options in (
        ("confounded", {"missing": "impute"}),
        ("varying_effects", {"missing": "impute"}),
        ("continuous_confounders", {"missing": "impute"}),
        ("confounded", {"method": "flame"}),
        ("confounded", {"method": "hybrid"}),
        ("confounded", {"replace": False}),
        ("confounded", {"min_matches": 5}),
        ("continuous_confounders", {"method": "malts"}),
        ("continuous_confounders", {"method": "dame-malts"}),
    ):
        covered, estimates, errors = over_seeds(_covers, 300, design, options).T
        bias = (estimates.mean() - studies.truth(design)["att"]) / errors.mean()
        rows.append(
            [
                design.replace("_", " "),
                _spelled(options),
                f"{covered.mean():.1%}",
                f"{bias:+.2f}",
                f"{errors.mean() / estimates.std():.2f}",
            ]
        )
    table(["design", "options", "coverage", "bias / SE", "SE / spread"], rows)


def _cate_error(rng, seed, options):
    data, effect = smooth_effects(rng, 3000)
    return ((match(data, seed=seed, **options).units["cate"] - effect) ** 2).mean()


def malts():
    settings = [{}, {"min_matches": 10}, {"method": "malts"}, {"method": "dame-malts"}]
    rows = [
        [_spelled(options) or "binned DAME", f"{over_seeds(_cate_error, 10, options).mean():.2f}"]
        for options in settings
    ]
    table(["options", "CATE MSE"], rows)


def _instrumented(rng, seed):
    data, _, effect = ae.datasets.irrelevant(noise=1, seed=seed)
    truth = effect[data["treated"] == 1].mean()
    study = data.rename({"treated": "t", "outcome": "y"})
    return [
        match(study, screen=screen, seed=seed).effect().estimate - truth for screen in (False, True)
    ]


def screen():
    plain, screened = np.sqrt((over_seeds(_instrumented, 100) ** 2).mean(axis=0))
    table(
        ["ATT RMSE", "with the screen", "ratio"],
        [[f"{plain:.3f}", f"{screened:.3f}", f"{plain / screened:.1f}"]],
    )


if __name__ == "__main__":
    from benchmarks import methods  # workers must be able to import what they run

    for part in sys.argv[1:] or ("defaults", "flame", "intervals", "malts", "screen"):
        getattr(methods, part)()
