"""The flexible models, against known truths, plain least squares and scikit-learn."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import BayesianRidge, LogisticRegression

from almostexact.models import crossfit, shrinkage, stepwise
from almostexact.models.crossfit import CrossFit
from almostexact.models.factors import Factors, FactorValues
from almostexact.models.flexible import Flexible
from almostexact.models.terms import BOTH, INTERCEPTS, Term, columns, products
from tests.helpers import match


def encoded(table):
    weights = dict.fromkeys(table.drop("t").columns, 1)
    data = match(table, weights=weights, max_loss=0)._study.design.rows.value.data
    return data, Factors.of(data, np.ones(len(weights), bool))


def study(rows, seed=0):
    """The table, and the expected outcomes under control and under treatment."""
    rng = np.random.default_rng(seed)
    u, v, idle = rng.standard_normal((3, rows))
    kind, gap = rng.choice(["p", "q", "r"], rows), rng.random(rows) < 0.2
    table = pl.DataFrame({"u": u, "v": v, "idle": idle, "kind": kind, "t": rng.random(rows) < 0.4})
    control = 3 * (u > 0.5) + 2 * u * np.where(gap, 0, v) * (kind == "q") + 2 * gap
    table = table.with_columns(table["v"].scatter(np.flatnonzero(gap), None))
    return table, np.array([control, control + 1 + 2 * np.maximum(u, 0)])


def observed(data, truth, noise, seed=1):
    draws = np.random.default_rng(seed).standard_normal(data.rows)
    return np.where(data.treated, truth[1], truth[0]) + noise * draws


def test_steps_hinges_gaps_and_a_three_way_interaction_are_learned_for_unseen_rows():
    table, truth = study(4000)
    data, factors = encoded(table)
    outcome, (fitted, unseen) = observed(data, truth, 0.5), np.split(np.arange(4000), [3000])
    model = Flexible.fit(factors, data.take(fitted), outcome[fitted])
    errors = model.predict(data.take(unseen)) - truth[:, unseen]
    assert np.sqrt(np.mean(errors**2)) < 0.1 * truth.std()


def test_noise_earns_hardly_a_term_and_a_few_outliers_earn_none():
    data, factors = encoded(study(1500)[0])
    values, noise = FactorValues(factors, data), np.random.default_rng(5).standard_normal(1500)
    noise[:3] = 200
    assert len(stepwise.choose_terms(values, noise)) <= 2


def test_forward_and_backward_steps_are_those_of_plain_least_squares(monkeypatch):
    monkeypatch.setattr(stepwise, "_LOCAL_EVIDENCE", 0)
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 400)) + rng.standard_normal(400)
    target = rng.standard_normal(30) ** 3 @ design / 8 + rng.standard_normal(400)
    terms = [Term(BOTH, (k,)) for k in range(30)]

    def error(chosen):
        return np.linalg.lstsq(design[chosen].T, target)[1][0]

    start, chosen = stepwise._LeastSquares(terms[:1], design[:1], target), [0]
    for _ in range(stepwise._NEW_IN_ROUND):
        chosen.append(min(set(range(30)) - set(chosen), key=lambda k: error([*chosen, k])))
    larger = start.with_best(terms[1:], design[1:], 0)
    assert larger.terms == [terms[k] for k in chosen]

    while True:
        rest = min(([k for k in chosen if k != j] for j in chosen[1:]), key=error)
        if error(rest) - error(chosen) >= 60 * larger.noise:
            break
        chosen = rest
    assert 1 < len(chosen) < len(larger.terms)
    assert larger.without_weak(1, 60).terms == [terms[k] for k in chosen]


def test_the_screen_puts_first_the_product_that_plain_regression_does():
    """Levels need no bins, so there its rough gains are exact."""
    rng = np.random.default_rng(0)
    table = pl.DataFrame({name: rng.choice(["x", "y", "z"], 600) for name in "abc"})
    data, factors = encoded(table.with_columns(t=rng.random(600) < 0.5))
    values, residuals = FactorValues(factors, data), rng.standard_normal(600)

    def gain(arm, parent, term):
        pair = columns(values, [Term(arm, parent), term])
        fitted = [np.linalg.lstsq(own.T, residuals)[0] @ own for own in (pair[:1], pair)]
        return fitted[1] @ fitted[1] - fitted[0] @ fitted[0]

    for parent in ((), (0,), (1, 7)):
        every = [Term(arm, (*parent, f)) for arm in (0, 1, BOTH) for f in range(len(factors.kinds))]
        first = stepwise._Screen(values).candidates([parent], residuals)[0]
        assert gain(first.arm, parent, first) == pytest.approx(
            max(gain(t.arm, parent, t) for t in every)
        )


def test_importance_is_the_variance_when_a_covariate_is_drawn_anew():
    table, truth = study(120)
    data, factors = encoded(table)
    model = Flexible.fit(factors, data, observed(data, truth, 0.1))
    model = replace(model, limits=np.array([-1e3, 1e3]))
    expected = []
    for j in range(4):
        draws = []
        for shift in range(120):  # every row meets every value
            other = data.take(np.roll(np.arange(120), shift))
            covariates, codes = list(data.covariates), data.codes.copy()
            covariates[j], codes[j] = other.covariates[j], other.codes[j]
            draws.append(model.predict(replace(data, covariates=tuple(covariates), codes=codes)))
        expected.append(np.var(draws, axis=0, ddof=1).mean(axis=1).sum())
    assert any(len(term.factors) > 1 for term in model.chosen)
    np.testing.assert_allclose(model.importances(data) * 2e3**2, expected, rtol=1e-6, atol=1e-12)


def test_ridge_agrees_with_scikit_learns_bayesian_ridge():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((20, 100))
    target = 0.2 * rng.standard_normal(20) @ design + rng.standard_normal(100)
    theirs = BayesianRidge(fit_intercept=False, tol=1e-10).fit(design.T, target)
    coefficients, covariance = shrinkage.ridge(design, target, np.ones(20, int))
    np.testing.assert_allclose(coefficients, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(covariance, theirs.sigma_, atol=1e-6)


def test_logistic_ridge_agrees_with_scikit_learn_at_its_own_penalty():
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(400), rng.standard_normal((10, 400))])
    treated = rng.logistic(size=400) < 0.4 * rng.standard_normal(11) @ design
    ours = shrinkage.logistic_ridge(design, treated)
    penalty = design[1] @ (treated - 1 / (1 + np.exp(-ours @ design))) / ours[1]
    theirs = LogisticRegression(C=1 / penalty, tol=1e-10).fit(design[1:].T, treated)
    np.testing.assert_allclose(ours, [*theirs.intercept_, *theirs.coef_[0]], atol=1e-5)
    assert 2 < penalty < 30  # the coefficients' variance is 1 / 6


def test_a_cross_fitted_prediction_never_sees_its_own_outcome():
    table, truth = study(300)
    data, factors = encoded(table)
    outcome, keys = observed(data, truth, 1), np.arange(300) // 3

    def predicted(values):
        fit = CrossFit.fit(
            lambda *own: Flexible.fit(factors, *own), (data, values, keys), 0, 2, True
        )
        return fit.predict(data, keys)

    change = predicted(outcome + 5 * (keys == 7)) - predicted(outcome)
    assert not change[:, keys == 7].any()
    assert np.abs(change).max() > 0.01


@pytest.mark.parametrize("scale, offset", [(1e-9, 0), (1e150, 0), (1, 1e9)])
def test_the_units_of_the_outcome_and_of_a_covariate_are_irrelevant(scale, offset):
    table, truth = study(400)
    data, factors = encoded(table)
    outcome = observed(data, truth, 1)
    moved, its_factors = encoded(table.with_columns(u=pl.col("u") * scale + offset))
    other = Flexible.fit(its_factors, moved, outcome * scale + offset).predict(moved)
    expected = Flexible.fit(factors, data, outcome).predict(data)
    np.testing.assert_allclose((other - offset) / scale, expected, atol=1e-3)


def test_a_terms_column_is_its_product_in_its_own_arm():
    data, factors = encoded(study(50)[0])
    values, terms = FactorValues(factors, data), [*INTERCEPTS, Term(1, (0, 3))]
    arms = np.array([~data.treated, data.treated, data.treated])
    np.testing.assert_array_equal(columns(values, terms), products(values, terms) * arms)


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_chosen_terms_count_as_far_as_they_predict_despite_a_few_wild_rows(share):
    linear, terms, noise, wild = np.random.default_rng(0).standard_normal((4, 4000))
    full = linear + np.where(np.arange(4000) < 5, 50 * wild, terms)
    outcome = linear + share * terms + noise
    assert crossfit.best_share(linear, full, outcome) == pytest.approx(share, abs=0.05)
