"""Each remedy that a warning suggests is tried on the case that raised it."""

import re

import numpy as np
import polars as pl
import pytest

import almostexact as ae
from tests.diagnostics.test_checks import instruments
from tests.helpers import confounded, match, nhefs, random_table, shared, words


def warning(result, kind):
    return next((w for w in result.to_dict()["warnings"] if w.startswith(f"{kind}:")), "")


def with_gaps(name, share, rows=1500):
    rng = np.random.default_rng(0)
    data = confounded(rng, rows)
    return data.with_columns(data[name].scatter(np.flatnonzero(rng.random(rows) < share), None))


WIDE = random_table(np.random.default_rng(0), 500, 9)
ONE_SIDED = confounded(np.random.default_rng(0), 900).with_columns(
    d=pl.when(pl.col("t") & (pl.col("c") == 0)).then(7).otherwise("d")
)
OVERLAP = [
    (WIDE, {"max_loss": 0}, "A higher max_loss", {"max_loss": 0.5}),
    (WIDE, {"max_pe_increase": 0.001}, "A higher max_pe_increase", {"max_pe_increase": 20}),
    (WIDE, {"max_steps": 1}, "leave out max_steps", {"max_steps": None}),
    (WIDE, {"max_loss": 1, "min_matches": 110}, "A lower min_matches", {"min_matches": 2}),
    (with_gaps("b", 0.4), {"exact": ["b"]}, "Missing values of b left", {"missing": "impute"}),
    (ONE_SIDED, {"exact": ["d"]}, "while that is in exact", {"exact": []}),
]


@pytest.mark.parametrize("data, options, advice, remedy", OVERLAP)
def test_the_advice_on_overlap_matches_more(data, options, advice, remedy):
    said = warning(match(data, **options), "Poor overlap")
    assert advice in said
    assert ("max_loss" in said) == ("max_loss" in remedy)
    assert not warning(match(data, **options | remedy), "Poor overlap")


def test_an_arm_that_was_used_up_is_named():
    options = {"replace": False, "max_loss": 1, "weights": dict.fromkeys(WIDE.columns[:9], 1)}
    data = WIDE.with_columns(t=pl.int_range(500) % 9 > 0)
    assert "used up. replace=True" in warning(match(data, **options), "Poor overlap")
    assert not warning(match(data, **options | {"replace": True}), "Poor overlap")


def gap(result, name):
    return result.balance().filter(covariate=name)["smd_after"].abs().max()


def follow_the_advice_on_imbalance(run):
    said = warning(before := run(), "Leftover imbalance")
    remedy, name = re.search(r"((?:exact|bins)=.*) narrows the difference in (\w+)", said).groups()
    after = run(**eval(f"dict({remedy})"))
    assert gap(after, name) < 0.75 * gap(before, name)
    return remedy


def test_imbalance_within_bins_is_met_with_more_bins_of_that_covariate():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(6000)
    treated = rng.random(6000) < 1 / (1 + np.exp(4 - 2.5 * x))
    data = pl.DataFrame({"x": x, "t": treated, "y": x + rng.standard_normal(6000)})
    assert follow_the_advice_on_imbalance(lambda **o: match(data, **o)) == 'bins={"x": 10}'


def test_imbalance_points_to_the_balanced_design_which_mends_it():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 12))
    treated = rng.logistic(size=1000) < 1.2 * x[:, 0]
    data = pl.DataFrame(x).with_columns(
        t=treated, y=x[:, 1:5].sum(axis=1) + rng.standard_normal(1000)
    )
    assert 'design="balanced" balances' in warning(match(data), "Leftover imbalance")
    said = match(data, design="balanced").to_dict()["warnings"]
    assert not any("mbalance" in warning for warning in said)


def test_imbalance_on_a_real_study_is_met_with_exact_and_not_with_more_bins():
    rhc = shared("rhc.csv.gz").drop("days30")
    remedy = follow_the_advice_on_imbalance(
        lambda **options: ae.match(rhc, treatment="rhc", outcome="died30", **options)
    )
    assert remedy.startswith("exact=")


def test_gaps_at_random_are_no_imbalance_but_gaps_in_one_arm_are():
    data = with_gaps("d", 0.15)
    assert gap(match(data), "d") > 0.25
    assert match(data).to_dict()["warnings"] == []
    uneven = data.with_columns(
        pl.when("t").then("d").otherwise(pl.col("d").fill_null(0)).alias("d")
    )
    assert "in missing d (" in warning(match(uneven), "Leftover imbalance")


def test_screening_mends_extreme_weights_and_its_covariates_are_still_reported():
    data = instruments(np.random.default_rng(0), 6000)
    assert "try screen=True" in warning(match(data), "Extreme weights")
    screened = match(data, screen=True)
    assert not warning(screened, "Extreme weights")
    aside = screened.covariates.filter("screened")["covariate"]
    said = warning(screened, "Leftover imbalance in screened covariates")
    assert any(f"{name} (" in said for name in aside)
    fixed = match(data, weights=dict.fromkeys(data.drop("t", "y").columns, 1), max_loss=1)
    assert "screen" not in warning(fixed, "Extreme weights") != ""


def test_the_share_matched_is_of_all_the_inputs_units():
    said = words(nhefs())
    assert "302 of the input's 403 treated units (75%), without 101 in the holdout" in said
    assert "403 302 (75%)" in said
    assert "all of the input's treated units" in words(nhefs(holdout="crossfit"))
