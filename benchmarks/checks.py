"""The checks of a study's input on sound studies: what they warn of, and what they cost.

python -m benchmarks.checks
"""

import sys
import time
import warnings
from pathlib import Path

import polars as pl

import almostexact as ae
from almostexact.diagnostics import checks
from almostexact.diagnostics.evidence import gather_evidence

SHARED = Path(__file__).parents[2] / "shared"
ROLES = {"treatment": "treated", "outcome": "outcome"}


def studies():
    """Each kind's name, and its tables with their options."""
    yield "NHEFS", [(ae.datasets.nhefs(), {"treatment": "quit", "outcome": "weight_gain"})]
    for design in ("irrelevant", "decaying", "imbalance", "noisy", "missing"):
        yield f"the paper's {design}", [(getattr(ae.datasets, design)().data, ROLES)]
    if not SHARED.exists():
        return
    rhc = pl.read_csv(SHARED / "data" / "rhc.csv.gz")
    pairs = (("died30", "days30"), ("days30", "died30"))
    yield "RHC", [(rhc.drop(other), {"treatment": "rhc", "outcome": own}) for own, other in pairs]
    covariates = pl.read_parquet(SHARED / "data" / "acic" / "covariates.parquet")
    sets = pl.read_parquet(SHARED / "data" / "acic" / "sets.parquet").partition_by("set")
    yield "ACIC", [(covariates.hstack(own.select("treated", "outcome")), ROLES) for own in sets]
    sys.path.append(str(SHARED))
    from wide_study import wide_study

    yield "a million rows like RHC", [(wide_study(1_000_000, 0), ROLES)]


def main():
    warnings.simplefilter("ignore", ae.MatchWarning)
    print("| study | runs | warned | ms for the checks |\n|---|---|---|---|")
    for name, runs in studies():
        warned, seconds = 0, 0.0
        for data, options in runs:
            # The checks do not depend on the matches, so the quickest search serves.
            study = ae.match(data, **options, max_loss=0)._study
            start = time.perf_counter()
            faults = checks.input_faults(gather_evidence(study), study.options, study.reading)
            seconds += time.perf_counter() - start
            warned += bool(faults.warnings)
        print(f"| {name} | {len(runs)} | {warned} | {1000 * seconds / len(runs):.0f} |")


if __name__ == "__main__":
    main()
