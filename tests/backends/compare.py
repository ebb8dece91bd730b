"""An engine against the in-memory run, which is its slow and obvious twin."""

import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.helpers import covariate_names, match, random_table, words


def survey(rows=6000, seed=0):
    """Correlated covariates with gaps, a label, a quantity, and rows that are excluded."""
    rng = np.random.default_rng(seed)
    data = random_table(rng, rows, 8, 5, missing=0.04, correlated=True)
    amount = np.where(rng.random(rows) < 0.3, 0, rng.lognormal(0, 1, rows))
    return data.with_columns(
        pl.format("level {}", "c01").alias("c01"),
        data["t"].scatter([5, rows - 1], None),
        (data["y"] + amount + 100).scatter([0, 9], None),
        amount=pl.Series(amount).scatter([3, 4], None),
        id=pl.format("unit {}", pl.int_range(rows)),
    )


def skewed(rows=6000):
    """Most rows have one profile, and most of the others one value of the first covariates."""
    rng = np.random.default_rng(0)
    data, usual = random_table(rng, rows, 10), rng.random(rows)
    return data.with_columns(
        pl.when(pl.Series(usual > (0.9 if name < "c03" else 0.6)))
        .then(name)
        .otherwise(0)
        .alias(name)
        for name in covariate_names(data)
    )


TIES = dict.fromkeys([f"c0{j}" for j in range(8)], 1)
CASES = {
    "defaults": (survey, {}),
    "fixed weights with ties": (survey, {"weights": TIES, "max_loss": 1, "id": "id"}),
    "exact, bins and dropped rows": (
        survey,
        {"exact": ["c07"], "bins": {"amount": [1, 2]}, "missing": "drop", "max_loss": 0.05},
    ),
    "screen": (
        lambda: survey().with_columns(idle=pl.int_range(6000) % 3),
        {"screen": True, "holdout": False},
    ),
    "holdout table": (survey, {"holdout": survey(1000, 1), "max_pe_increase": 0.2}),
    "binary outcome": (lambda: survey().with_columns(y=pl.col("y") > pl.col("y").median()), {}),
    "no outcome": (lambda: survey().drop("y"), {"weights": TIES, "outcome": None}),
    "strata from the user's score": (
        lambda: survey().with_columns(ps=pl.col("amount").fill_null(1).log1p()),
        {"propensity": "ps", "holdout": survey(900, 1).with_columns(ps=pl.int_range(900) / 300)},
    ),
    "skew": (skewed, {"max_loss": 1}),
    "many words": (
        lambda: random_table(np.random.default_rng(0), 2500, 70, missing=0.01),
        {"max_loss": 1},
    ),
    "nothing matched": (lambda: survey().with_columns(site="t"), {"exact": ["site"]}),
}


def close(one, other, within=1e-9):
    floats = pl.selectors.float()
    assert_frame_equal(one.drop(floats), other.drop(floats), check_dtypes=False)
    assert one.columns == other.columns
    for column in other.select(floats):
        np.testing.assert_allclose(
            one[column.name], column, rtol=within, atol=within, err_msg=column.name
        )


def assert_same_as_in_memory(result, collect, data, options):
    """`collect` turns the engine's table into a polars one."""
    expected = match(data, **options)
    units, groups = collect(result.units).sort("row"), collect(result.groups)
    weights = {
        f"weight_{estimand}": expected.weights(estimand) for estimand in ("att", "atc", "ate")
    }
    close(units.drop("group"), expected.units.drop("group").with_columns(**weights))
    assert collect(result.matched_on()).sort("row").drop("row").equals(expected.matched_on())

    pairs = (
        pl.DataFrame({"ours": units["group"], "theirs": expected.units["group"]})
        .drop_nulls()
        .unique()
    )
    assert pairs.height == pairs["ours"].n_unique() == expected.groups.height == groups.height
    renumbered = groups.with_columns(pl.col("group").replace_strict(pairs["ours"], pairs["theirs"]))
    close(renumbered.sort("group"), expected.groups)
    close(result.covariates, expected.covariates)
    for estimand in ("att", "atc", "ate"):
        close(result.balance(estimand), expected.balance(estimand))
        for adjust in (False, True) if "y" in data.columns else ():
            assert vars(result.effect(estimand, adjust)) == pytest.approx(
                vars(expected.effect(estimand, adjust)), abs=1e-9
            )
    ours, theirs = result.to_dict(), expected.to_dict()
    for key in (
        "rows",
        "groups",
        "excluded_for",
        "excluded_treated",
        "matched_exactly",
        "unmatched_control",
        "holdout_rows",
    ):
        assert ours[key] == theirs[key]
    assert ours["warnings"] == theirs["warnings"]


def without_group_numbers(text):
    return re.sub(r"group \d+", "group", words(text))


def assert_same_answers_as_in_memory(result, collect, data, options):
    """All that needs the rows. `data` is the survey, with `id`, `site` and `score` not matched on."""
    expected = match(data, **options)
    units = expected.units
    widest = units.sort("n_control", descending=True, nulls_last=True)["row"][0]
    close(collect(result.members(widest)).sort("row"), expected.members(widest))
    for unit in (f"unit {widest}", 0):
        assert without_group_numbers(result.explain(unit)) == without_group_numbers(
            expected.explain(unit)
        )
    close(
        collect(result.matched_data("atc")).sort("row").drop("group"),
        expected.matched_data("atc").drop("group"),
    )
    np.testing.assert_allclose(result.weights("ate"), expected.weights("ate"), atol=1e-9)
    close(result.steps, expected.steps)
    close(result.tradeoff(), expected.tradeoff())
    close(
        result.effect("ate", by="score", cluster="site"),
        expected.effect("ate", by="score", cluster="site"),
    )


def with_other_columns(data):
    rows = pl.int_range(pl.len())
    return data.with_columns(
        site=pl.format("site {}", rows % 37), score=pl.when(rows % 50 > 0).then(rows % 91)
    )


NAMED = {"id": "id", "covariates": [*TIES, "amount"]}
