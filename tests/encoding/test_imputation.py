import numpy as np
import polars as pl
import pytest
from scipy import stats

from almostexact.inference.estimates import pool
from almostexact.inference.sums import Contrast
from benchmarks.methods import with_gaps
from tests.helpers import confounded, match, words


def test_rubins_rules():
    pooled = pool([Contrast(value, 0.5, 1e9) for value in (1.0, 2.0, 3.0)])
    total = 0.5 + (1 + 1 / 3) * 1.0
    assert pooled == pytest.approx((2.0, total, 2 * (total / (4 / 3)) ** 2), rel=1e-6)


def test_imputation_removes_the_bias_of_a_missing_confounder():
    rng = np.random.default_rng(0)
    data = confounded(rng, 4000)
    holed = data.with_columns(data["a"].scatter(np.flatnonzero(rng.random(4000) < 0.3), None))
    assert match(holed, max_loss=1).effect().ci_low > 2.2
    effect = match(holed, missing="impute", max_loss=1).effect()
    assert effect.ci_low < 2 < effect.ci_high


def test_the_result_shows_which_matched_values_were_imputed():
    data = confounded(np.random.default_rng(0), 1000, noise=0.1).with_columns(
        a=pl.col("a").replace_strict({0: "low", 1: "high"}), x=np.arange(1000) / 9
    )
    rows = list(range(0, 1000, 25))
    holed = data.with_columns(
        data["a"].clone().scatter(rows, None), data["x"].clone().scatter(1, None)
    )
    result = match(holed, missing="impute", holdout=False)
    imputed = result.imputed().filter(covariate="a")
    assert imputed["row"].to_list() == rows
    assert imputed["value"].to_list() == data["a"][rows].to_list()  # the outcome gives it away
    assert imputed["matched_on"].equals(result.matched_on()["a"][rows], check_names=False)
    assert f"a = {data['a'][25]} (imputed)" in words(result.explain(25))
    assert result.members(25).filter(row=25)["a"][0] is None
    assert "Imputed 5 times: 41 missing values of a, x" in words(result)
    weights = result.weights()
    means = [
        np.average(data["y"].filter(arm), weights=weights[arm]) for arm in (data["t"], ~data["t"])
    ]
    assert means[0] - means[1] == pytest.approx(result.effect(adjust=False).estimate)


def test_draws_follow_the_distribution_and_not_its_mode():
    rng = np.random.default_rng(0)
    data = confounded(rng, 6000).with_columns(
        d=pl.Series(rng.choice([-5, 0, 70], 6000, p=[0.6, 0.1, 0.3]))
    )
    holed = data.with_columns(data["d"].scatter(np.arange(600), None))
    drawn = match(holed, missing="impute", imputations=2).imputed()["value"].cast(pl.Int64)
    counts = [(drawn == level).sum() for level in (-5, 0, 70)]
    assert sum(counts) == 600
    assert stats.chisquare(counts, [360, 60, 180]).pvalue > 0.001


def test_imputation_is_seeded_and_does_nothing_to_complete_data():
    rng = np.random.default_rng(0)
    data = confounded(rng, 300)
    assert match(data, missing="impute").effect() == match(data).effect()
    holed = with_gaps(rng, data)
    options = {"missing": "impute", "imputations": 2, "holdout": "crossfit"}
    assert match(holed, **options).effect() == match(holed, **options).effect()
