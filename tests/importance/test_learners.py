from collections import Counter

import numpy as np
import polars as pl
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor

import almostexact as ae
from almostexact.importance.estimators import Trainer
from almostexact.matching import forecast
from tests.helpers import confounded, dropped_sets, match, random_table


def xor(rows=1200):
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 2, (2, rows))
    treated = rng.random(rows) < 0.3 + 0.4 * (a ^ b)
    others = {f"n{j}": rng.integers(0, 5, rows) for j in range(4)}
    outcome = 6 * (a ^ b) + 0.5 * others["n0"] + 2 * treated + rng.standard_normal(rows)
    return pl.DataFrame({"a": a, "b": b, **others, "t": treated, "y": outcome})


def kept(result):
    return dict(result.covariates.select("covariate", "share_matched_on").rows())


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "permutation"}, {"method": "flame"}, {"method": "hybrid"}, {"screen": True}],
)
def test_boosting_keeps_both_covariates_of_an_xor(options):
    result = match(xor(), learner="boosting", **options)
    assert kept(result)["a"] == kept(result)["b"] == 1
    assert result.to_dict()["unmatched_treated"] == 0
    assert result.effect().estimate == pytest.approx(2, abs=0.35)


def test_ridge_misses_an_xor():
    shares = kept(match(xor()))
    assert min(shares["a"], shares["b"]) < 0.9


@pytest.mark.parametrize(
    "learner",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), Ridge()),
        RandomForestRegressor(5),
        LogisticRegression(),
        SVC(),
    ],
)
def test_any_regressor_or_classifier_ranks_the_strong_covariate_first(learner):
    data = confounded(np.random.default_rng(0), 800).with_columns(y=pl.col("y") > 7)
    result = match(data, learner=learner)
    assert result.covariates.sort("loss")["covariate"][-1] == "a"
    assert result.effect().se > 0
    assert not hasattr(learner, "n_features_in_")


def test_the_loss_is_out_of_sample_so_a_tree_cannot_memorise_noise():
    rng = np.random.default_rng(0)
    data = confounded(rng, 800).with_columns(
        noise=pl.Series(rng.integers(0, 80, 800)).cast(pl.String)
    )
    losses = dict(
        match(data, learner=DecisionTreeRegressor()).covariates.select("covariate", "loss").rows()
    )
    assert losses["noise"] < 0.05 < losses["a"]


def test_each_set_is_scored_once(monkeypatch):
    calls, error = Counter(), Trainer.error

    def counted(self, columns):
        calls[columns.tobytes()] += 1
        return error(self, columns)

    monkeypatch.setattr(Trainer, "error", counted)
    str(
        match(
            random_table(np.random.default_rng(0), 300, 6),
            learner=Ridge(),
            method="hybrid",
            flame_steps=1,
        )
    )
    assert len(calls) > 10
    assert set(calls.values()) == {1}


def test_a_random_learner_gives_the_same_matches_whatever_the_order_of_the_input():
    data = random_table(np.random.default_rng(0), 500, 4)
    options = {"learner": DecisionTreeRegressor(max_features=1, max_depth=3), "max_loss": 1}
    first = match(data[:100], holdout=data[100:], **options)
    second = match(
        data[:100].select(data.columns[::-1]), holdout=data[100:].reverse(), threads=1, **options
    )
    assert dropped_sets(first) == dropped_sets(second)


class Broken(RegressorMixin, BaseEstimator):
    def __init__(self, raises=True):
        self.raises = raises

    def fit(self, inputs, outcome):
        if self.raises:
            raise RuntimeError("no licence")
        return self

    def predict(self, inputs):
        return np.full(len(inputs), np.nan)


@pytest.mark.parametrize(
    "learner, message",
    [
        (Broken(), r"Broken failed on the holdout \(RuntimeError: no licence\)"),
        (Broken(raises=False), "did not predict one finite number"),
        (Ridge(alpha=-1), "Ridge failed"),
        (LogisticRegression(), "is a classifier, but the outcome has"),
    ],
)
def test_a_learner_that_fails_is_named(learner, message):
    with pytest.raises(ae.InputError, match=message):
        match(confounded(np.random.default_rng(0), 300), learner=learner)


def test_a_walk_of_hours_is_refused_early_unless_it_has_a_limit():
    data = random_table(np.random.default_rng(0), 1200, 45, levels=2)
    with pytest.raises(ae.InputError, match=r'hours. Use method="hybrid"'):
        match(data, learner=Ridge())
    assert match(data, learner=Ridge(), max_steps=3).steps.height == 4


def test_sets_are_counted_for_the_forecast():
    assert forecast.count_sets(np.ones(10), 2) == 1 + 10 + 45
    assert forecast.count_sets(np.array([1.0, 2, 4, 8]), 5.5) == 6
