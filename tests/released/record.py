"""Calls of every method, and their answers as plain numbers.

results.json holds what commit 99aaf24 answered. People publish these numbers, so never record it again
with later code. To add a call, run `python -m tests.released.record` with that commit's source first
on the path, and OMP_NUM_THREADS=1.
"""

import json
import warnings
import zlib
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.linear_model import Ridge

import almostexact as ae

FILE = Path(__file__).with_name("results.json")
WEIGHTS = {"age": 4, "sex": 2, "education": 2, "race": 1, "weight_1971": 1}
FEW = {"covariates": list(WEIGHTS)}
CALLS = {
    "dame": {},
    "exact matching": {"max_loss": 0, **FEW},
    "fixed weights": {"weights": WEIGHTS, "exact": ["race"], "bins": {"age": [40, 60]}},
    "crossfit": {"holdout": "crossfit", "seed": 3},
    "in sample, screened": {"holdout": False, "screen": True},
    "no replacement": {"replace": False, "max_loss": 0.5},
    "several matches": {"min_matches": 3, "cluster": "town"},
    "stopped": {"max_steps": 9, "stop_treated": 0.9},
    "flame": {"method": "flame"},
    "hybrid": {"method": "hybrid", "flame_steps": 2},
    "walk": {"learner": Ridge(), **FEW},
    "permutation": {"learner": Ridge(), "weights": "permutation"},
    "malts": {"method": "malts", "weights": WEIGHTS, "missing": "drop"},
    "dame-malts": {"method": "dame-malts", "weights": WEIGHTS, "missing": "drop"},
    "risk": {"outcome": "gained", "cluster": "town", **FEW},
    "learned distance": {"method": "malts", "missing": "drop", **FEW},
    "boosting": {"learner": "boosting", "covariates": ["age", "sex", "race"]},
    "imputed": {"missing": "impute", "imputations": 2, **FEW},
}
FITTED_BY_LIBRARIES = ("learned distance", "boosting", "imputed")  # these vary with their versions


def libraries():
    return [version(name) for name in ("scikit-learn", "scipy")]


def data():
    table, row = ae.datasets.nhefs(), pl.int_range(pl.len())
    return table.with_columns(
        pl.when(row % 23 > 0).then("education"),
        pl.when(row % 101 > 0).then("weight_gain"),
        town=row % 31,
        gained=pl.col("weight_gain") > 3,
    )


def answers(name):
    roles = {"treatment": "quit", "outcome": "weight_gain", "id": "id"}
    if "weights" not in CALLS[name] or name == "permutation":
        roles["covariates"] = ae.datasets.nhefs().drop("id", "quit", "weight_gain").columns
    result = ae.match(data(), **roles | CALLS[name])

    def figures(effect):
        own = asdict(effect)
        return [
            own[key] for key in ("n", "estimate", "se", "ci_low", "risk_ratio", "risk_ratio_low")
        ]

    def digest(table):
        """A weighted sum of each column of numbers, so that any change in any row shows."""
        weights = np.cos(np.arange(table.height))
        numbers = table.select(pl.selectors.numeric() | pl.selectors.boolean()).cast(pl.Float64)
        return [float(weights @ column.fill_nan(-1).fill_null(-1).to_numpy()) for column in numbers]

    row = int(np.flatnonzero(result.weights())[0])
    audit = result.audit(np.linspace(-30, 30, 1566))
    tables = {
        "units": result.units,
        "groups": result.groups,
        "covariates": result.covariates,
        "matched_on": result.matched_on(),
        "balance": result.balance("ate"),
        "members": result.members(row).select("row"),
        "matched_data": result.matched_data("atc").select("row", "group", "weight"),
        "by sex": result.effect(by="sex").drop("p_heterogeneity", strict=False),
        "by town": result.effect("atc", by="town", cluster="town").drop(
            "p_heterogeneity", strict=False
        ),
        "tradeoff": result.tradeoff(),
        "smooth": pl.DataFrame({"cate": result.smooth()}),
        "audit": audit.groups,
        "disagreements": audit.disagreements.select("group", "nearest_cate"),
    }
    if "malts" not in CALLS[name].get("method", ""):
        tables["steps"] = result.steps
    return {
        **{
            f"{estimand}, adjust={adjust}": figures(result.effect(estimand, adjust))
            for estimand in ("att", "atc", "ate")
            for adjust in (False, True)
        },
        "clustered": figures(result.effect("ate", cluster="town")),
        "sensitivity": [result.sensitivity().robustness_value],
        "explain": [zlib.crc32(result.explain(row).encode())],
        **{key: digest(table) for key, table in tables.items()},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ae.MatchWarning)
    calls = [f"{json.dumps(name)}: {json.dumps(answers(name))}" for name in CALLS]
    FILE.write_text(f'{{"libraries": {json.dumps(libraries())},\n' + ",\n".join(calls) + "\n}\n")
