"""Two studies with well-known answers, over seeds.  python -m benchmarks.real_studies"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from causaldata import cps_mixtape, nsw_mixtape

import almostexact as ae


def nhefs(seed):
    path = Path(__file__).parents[1] / "examples" / "nhefs.csv"
    return ae.match(
        path, treatment="quit", outcome="weight_gain", id="id", holdout="crossfit", seed=seed
    )


def lalonde(seed):
    """The experiment's treated, with controls from the Current Population Survey."""
    experiment, survey = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data
    table = pd.concat([experiment[experiment["treat"] == 1], survey]).drop(columns="data_id")
    return ae.match(table, treatment="treat", outcome="re78", holdout="crossfit", seed=seed)


def main():
    warnings.simplefilter("ignore", ae.MatchWarning)
    print("| study | reference | seed 0 | mean | SD | least | most |\n" + "|---" * 7 + "|")
    for study, estimand, reference in ((nhefs, "ate", 3.44), (lalonde, "att", 1794)):
        found = np.array([study(seed).effect(estimand).estimate for seed in range(30)])
        figures = [reference, found[0], found.mean(), found.std(ddof=1), found.min(), found.max()]
        cells = " | ".join(f"{figure:,.{2 if reference < 10 else 0}f}" for figure in figures)
        print(f"| {study.__name__} {estimand.upper()} | {cells} |")


if __name__ == "__main__":
    main()
