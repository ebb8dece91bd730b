"""Optimal pairs for 20,000 treated among 200,000.  python -m benchmarks.pairs"""

import multiprocessing
import resource
import time
import warnings

import numpy as np
import polars as pl

import almostexact as ae
from benchmarks.realistic import SHARED, wide_study

ROWS, TREATED = 200_000, 20_000


def categories(covariates, levels):
    rng = np.random.default_rng(0)
    x = rng.integers(0, levels, (ROWS, covariates))
    score = x[:, :4].sum(axis=1) / x[:, :4].sum(axis=1).std() + rng.logistic(size=ROWS)
    return pl.DataFrame(x).with_columns(
        treated=score > np.quantile(score, 1 - TREATED / ROWS),
        outcome=x @ 0.85 ** np.arange(covariates) + rng.standard_normal(ROWS),
        age=rng.normal(50, 10, ROWS),
    )


def wide():
    table = wide_study(500_000)
    arms = (table.filter(pl.col("treated") == arm) for arm in (1, 0))
    return pl.concat(
        own.head(rows) for own, rows in zip(arms, (TREATED, ROWS - TREATED), strict=True)
    )


CASES = {
    "15 three-level covariates and age": ((categories, 15, 3), {"ratio": 1}),
    "the same, with a caliper": ((categories, 15, 3), {"ratio": 3, "caliper": 0.2}),
    "4 binary covariates and age": ((categories, 4, 2), {"ratio": 2, "caliper": {"age": 2}}),
    "50 covariates like RHC's": ((wide,), {"ratio": 1}),
    "the same, balanced": ((wide,), {"ratio": 1, "design": "balanced"}),
}


def run(name):
    warnings.simplefilter("ignore", ae.MatchWarning)
    (make, *arguments), options = CASES[name]
    table, started = make(*arguments), time.perf_counter()
    result = ae.match(table, treatment="treated", outcome="outcome", holdout=False, **options)
    seconds, summary = time.perf_counter() - started, result.to_dict()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    proved = not any(text.startswith("Pairs not proved") for text in summary["warnings"])
    spelled = ", ".join(f"{key}={value!r}" for key, value in options.items())
    print(
        f"| {name} | `{spelled}` | {summary['matched_control']:,} | {seconds:.0f} s | {peak:.1f} GB | "
        f"{'yes' if proved else 'no'} |",
        flush=True,
    )


if __name__ == "__main__":
    print(
        "| table | options | pairs | time | peak memory | proved best |\n" + "|---" * 6 + "|",
        flush=True,
    )
    for name in (name for name in CASES if SHARED.exists() or CASES[name][0] != (wide,)):
        process = multiprocessing.get_context("spawn").Process(target=run, args=(name,))
        process.start()
        process.join()
