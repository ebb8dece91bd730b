"""Do 95% intervals cover 95% of the time?

python -m benchmarks.coverage [balanced|paper|crossfit [DRAWS [STUDY ...]]]
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

import almostexact as ae
from benchmarks.studies import DESIGNS, truth

ESTIMANDS = ("att", "atc", "ate")
OPTIONS = {"balanced": {"design": "balanced"}, "paper": {}, "crossfit": {"holdout": "crossfit"}}


def draw(name, rows, seed, **options):
    """The estimate, its standard error and its interval, for each estimand."""
    table = DESIGNS[name](np.random.default_rng([seed, rows]), rows)[0]
    cluster = "site" if "site" in table.columns else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ae.MatchWarning)
        result = ae.match(table, treatment="t", outcome="y", cluster=cluster, seed=seed, **options)
        effects = [result.effect(estimand) for estimand in ESTIMANDS]
    return [[e.estimate, e.se, e.ci_low, e.ci_high] for e in effects]


def assess(name, draws):
    """For each estimand: coverage, bias over the mean error, and that error over the true spread."""
    estimate, se, low, high = np.array(draws, float).transpose(2, 0, 1)
    true = np.array([truth(name)[estimand] for estimand in ESTIMANDS])
    error = np.nanmean(se, axis=0)
    covered = ((low <= true) & (true <= high)).mean(axis=0)  # a draw without an interval is a miss
    bias, spread = np.nanmean(estimate, axis=0) - true, np.nanstd(estimate, axis=0, ddof=1)
    return np.array([covered, bias / error, error / spread]).T


def main(design="balanced", draws=400, *names):
    print(
        "| study | rows | " + " | ".join(e.upper() for e in ESTIMANDS) + " |\n" + "|---" * 5 + "|"
    )
    for name in names or DESIGNS:
        for rows in (500, 5000):
            times = int(draws) // (4 if design == "balanced" and rows > 500 else 1)  # they are slow
            jobs = (
                delayed(draw)(name, rows, seed, threads=1, **OPTIONS[design])
                for seed in range(times)
            )
            found = assess(name, Parallel(n_jobs=-1)(jobs))
            cells = (f"{covered:.1%}, {bias:+.2f}, {ratio:.2f}" for covered, bias, ratio in found)
            print(f"| {name.replace('_', ' ')} | {rows:,} | {' | '.join(cells)} |", flush=True)
    print("\nEach cell: coverage, bias / mean SE, mean SE / true spread.")


if __name__ == "__main__":
    main(*sys.argv[1:])
