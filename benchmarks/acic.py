"""The 2016 ACIC competition: our designs beside its entrants.  python -m benchmarks.acic [ablation]

The sets whose names end in -1 were used to choose the model's settings. Those that end in -2 were not.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingRegressor

import almostexact as ae

FOLDER = Path(__file__).parents[2] / "shared" / "data" / "acic"
HALVES = {"all": "", "tuned on": "-1", "held back": "-2"}
BALANCED = {"design": "balanced"}
ABLATION = {
    "the balanced design": BALANCED,
    "without strata": BALANCED | {"propensity": None},
    "without calibration": BALANCED | {"balance": False},
    "with the linear outcome model": BALANCED | {"outcome_model": "linear"},
    "with boosted trees as the outcome model": BALANCED
    | {"outcome_model": HistGradientBoostingRegressor()},
    "with ridge's importance": BALANCED | {"learner": "ridge"},
    "the paper's design": {},
}


def sets(ending=""):
    table = pl.read_parquet(FOLDER / "sets.parquet").cast({"set": pl.String})
    return table.filter(pl.col("set").str.ends_with(ending)).partition_by("set")


def score(own, options, cates=False):
    """Errors and lengths are in standard deviations of the outcome."""
    warnings.simplefilter("ignore", ae.MatchWarning)
    covariates, unit = pl.read_parquet(FOLDER / "covariates.parquet"), own["outcome"].std()
    data, started = covariates.hstack(own.select("treated", "outcome")), time.perf_counter()
    result = ae.match(data, treatment="treated", outcome="outcome", **options)
    effect, truth = result.effect(interval="sample"), own["satt"][0]
    found = {
        "set": own["set"][0],
        "seconds": time.perf_counter() - started,
        "error": (effect.estimate - truth) / unit,
        "covered": effect.ci_low <= truth <= effect.ci_high,
        "length": (effect.ci_high - effect.ci_low) / unit,
        "used": effect.n / own["treated"].sum(),
    }
    if cates:
        predicted = result.predict(covariates)
        found["cate_error"] = np.sqrt(((predicted["cate"] - own["cate"]) ** 2).mean()) / unit
        found["cate_covered"] = (
            own["cate"].is_between(predicted["ci_low"], predicted["ci_high"]).mean()
        )
    return found


def rivals():
    truths = pl.concat(sets()).group_by("set").agg(pl.first("satt"), unit=pl.std("outcome"))
    entries = pl.read_csv(FOLDER / "rivals.csv.gz").join(truths, on="set")
    return entries.with_columns(
        error=(pl.col("estimate") - pl.col("satt")) / pl.col("unit"),
        covered=pl.col("satt").is_between("ci_low", "ci_high"),
        length=(pl.col("ci_high") - pl.col("ci_low")) / pl.col("unit"),
    )


def cells(scores):
    error = np.sqrt((scores["error"] ** 2).mean())
    return f"{error:.4f} | {scores['covered'].mean():.1%} | {scores['length'].mean():.4f}"


def comparison():
    ours, entries = pl.DataFrame([score(own, BALANCED, cates=True) for own in sets()]), rivals()
    print(
        "| method | sets | RMSE | coverage | length | CATE RMSE | CATE coverage |\n"
        + "|---" * 7
        + "|"
    )
    for half, ending in HALVES.items():
        chosen = pl.col("set").str.ends_with(ending)
        own = ours.filter(chosen)
        cates = f"{own['cate_error'].mean():.3f} | {own['cate_covered'].mean():.1%}"
        print(f"| the balanced design | {half} | {cells(own)} | {cates} |")
        for name in ("bart_on_pscore", "bart"):
            print(f"| `{name}` | {half} | {cells(entries.filter(chosen, method=name))} | | |")
    seconds, used = ours["seconds"], ours["used"]
    print(f"\nA set takes {seconds.mean():.1f} s on average, and at most {seconds.max():.1f} s.")
    print(f"The estimates use {used.mean():.1%} of the treated, and at least {used.min():.1%}.")


def ablation():
    print(
        "| on every second set of those held back | RMSE | coverage | length |\n" + "|---" * 4 + "|"
    )
    for name, options in ABLATION.items():
        jobs = (delayed(score)(own, options | {"threads": 1}) for own in sets("-2")[::2])
        print(f"| {name} | {cells(pl.DataFrame(Parallel(n_jobs=-1)(jobs)))} |", flush=True)


if __name__ == "__main__":
    if not FOLDER.exists():
        sys.exit("The ACIC sets are not in ../shared/data/acic.")
    ablation() if sys.argv[1:] == ["ablation"] else comparison()
