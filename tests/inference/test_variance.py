"""The estimate and its interval against a slow twin, written from the formulas in docs/inference.md."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import stats

from almostexact.inference.questions import Question
from tests import slow
from tests.helpers import match, random_table

WEIGHTS = {"c00": 4, "c01": 2, "c02": 1}


def data_and_groups(seed):
    """One profile lacks each arm, so that some groups overlap. None has a single member in an arm."""
    data = random_table(np.random.default_rng(seed), 700, 3, 2)
    first, last = (pl.sum_horizontal(*WEIGHTS) == total for total in (0, 3))
    data = data.with_columns(t=(pl.col("t") | first) & ~last, town=pl.int_range(700) % 23)
    plain = data.drop("town")
    return data, [
        np.array(members) for _, members in slow.by_pairs(plain, slow.fixed_loss(WEIGHTS))
    ]


def outcome_models(result):
    """The ridge penalty is tuned, so the twin takes the models' predictions and their change to K."""
    fitted = result._study.estimation().fitted[0]
    models = fitted.analysis.value.predictions.models
    return [model.predictions for model in models], fitted.corrections.value, models


def slow_freedom(weights, size):
    return max(
        np.sum(weights**2) ** 2 / np.sum(weights**4) - 2, min(size**2 / np.sum(weights**2), 10)
    )


def slow_effect(data, groups, result, estimand, adjust, clustered):
    treated, outcome = data["t"].to_numpy(), data["y"].to_numpy() - data["y"][0]
    fitted, change, models = outcome_models(result)
    residuals = outcome - np.where(treated, fitted[1], fitted[0])
    targets = np.isin(treated, {"att": [True], "atc": [False], "ate": [True, False]}[estimand])
    effects, reuse, squares = [], np.zeros(len(treated)), np.zeros(len(treated))
    for unit in np.flatnonzero(targets):
        donors = groups[unit][treated[groups[unit]] != treated[unit]]
        model = fitted[int(not treated[unit])] if adjust else np.zeros(len(treated))
        gap = outcome[unit] - model[unit] - (outcome[donors] - model[donors]).mean()
        effects.append(gap if treated[unit] else -gap)
        reuse[donors] += 1 / len(donors)
        squares[donors] += 1 / len(donors) ** 2
    if adjust:
        reuse += change * (np.ones(len(treated)) if estimand == "ate" else ~targets)
    noise = [
        residuals[own[treated[own] == treated[unit]]].var(ddof=1) for unit, own in enumerate(groups)
    ]
    size, estimate = len(effects), np.mean(effects)
    spread = size / (size - 1) * np.sum((effects - estimate) ** 2)
    variance = (spread + np.sum((reuse**2 + 2 * targets * reuse - squares) * noise)) / size**2
    weights = targets + reuse
    if not clustered:
        return estimate, variance, slow_freedom(weights, size)

    leverage, signs = np.minimum(models[0].leverage() + models[1].leverage(), 0.9), 2 * treated - 1
    as_target = signs * (outcome - np.where(treated, fitted[0], fitted[1])) - estimate
    influence = (targets * as_target + reuse * signs * residuals / (1 - leverage)) / size

    def squared_totals(labels):
        total = 0.0
        for label in np.unique(labels):
            own = 0.0
            for arm in (treated, ~treated):
                share = np.abs(weights)[arm & (labels == label)].sum() / np.abs(weights)[arm].sum()
                own += influence[arm & (labels == label)].sum() / np.sqrt(1 - min(share, 0.9))
            total += own**2
        return total

    towns = data["town"].to_numpy()
    within, totals = squared_totals(towns), np.bincount(towns, np.abs(weights))
    variance = max(variance + within - squared_totals(np.arange(len(towns))), within / 2)
    return estimate, variance, slow_freedom(totals, size)


@pytest.mark.parametrize("seed", [0, 1])
def test_estimate_variance_and_degrees_of_freedom_follow_the_formulas(seed):
    data, groups = data_and_groups(seed)
    result = match(data, weights=WEIGHTS, max_loss=1)
    assert result.groups["loss"].max() > 0
    for estimand, adjust, cluster in product(("att", "atc", "ate"), (False, True), (None, "town")):
        estimate, variance, freedom = slow_effect(data, groups, result, estimand, adjust, cluster)
        low = estimate - stats.t.ppf(0.975, freedom) * np.sqrt(variance)
        effect = result.effect(estimand, adjust, cluster=cluster)
        assert (effect.estimate, effect.se**2, effect.ci_low) == pytest.approx(
            (estimate, variance, low)
        )


def test_a_unit_alone_in_its_arm_counts_its_corrected_squared_residual():
    data = random_table(np.random.default_rng(0), 60, 3, 3)
    result = match(data, weights=WEIGHTS, max_loss=1)
    analysis = result._study.estimation().fitted[0].analysis.value
    features, alone = analysis.predictions.regression.features, 0
    design = np.column_stack(
        [features.design.predict(unit) for unit in np.eye(features.design.width)]
    )
    for arm, model in enumerate(analysis.predictions.models):
        hat = design @ model.fit.inverse @ design.T * model.weights
        expected = ((np.eye(60) - hat) ** 2).sum(
            axis=1
        )  # of the squared residual, in noise variances
        size = result.units["n_treated" if arm else "n_control"].to_numpy()
        for unit in np.flatnonzero((size == 1) & (data["t"].to_numpy() == arm)):
            own = analysis.predictions.residuals[unit] ** 2 / expected[unit]
            assert analysis.noise[unit] == pytest.approx(
                own if expected[unit] >= 0.1 else model.fit.noise
            )
            alone += 1
    assert alone > 5


def test_one_heavy_control_does_not_collapse_the_degrees_of_freedom():
    rng = np.random.default_rng(0)
    place = np.repeat([0, 0, 1, 1], [40, 1, 160, 160])
    treated = np.repeat([True, False, True, False], [40, 1, 160, 160])
    data = pl.DataFrame({"place": place, "t": treated, "y": rng.standard_normal(361)})
    for cluster in (None, "own"):
        effect = match(data.with_row_index("own"), weights={"place": 1}).effect(cluster=cluster)
        assert effect.ci_high - effect.estimate == pytest.approx(stats.t.ppf(0.975, 10) * effect.se)


def test_the_choice_of_donors_is_not_counted_twice_among_imputations():
    """`b` has nothing to do with the outcome, so its gaps lose no information."""
    rng = np.random.default_rng(0)
    data = pl.DataFrame(
        {"a": rng.integers(0, 10, 300), "b": rng.integers(0, 10, 300), "t": rng.random(300) < 0.3}
    )
    data = data.with_columns(
        data["b"].scatter(np.arange(0, 300, 3), None), y=rng.standard_normal(300)
    )
    result = match(data, weights={"a": 2, "b": 1}, max_loss=1, missing="impute")
    (estimate,), estimation = (
        result._study.estimates([Question("att", False)]),
        result._study.estimation(),
    )
    weights = np.array(
        [own.value.for_estimand("att") for own in estimation.design.imputation_weights]
    )
    noises = np.array([own.analysis.value.noise for own in estimation.fitted])
    noise = np.ma.array(noises, mask=weights == 0).mean(axis=0).filled(0)
    rematching = weights.var(axis=0) @ noise / data["t"].sum() ** 2
    values, variances, _ = np.array([own.contrast() for own in estimate.sums]).T
    between = 1.2 * max(values.var(ddof=1) - 1.25 * rematching, 0)
    assert rematching > 0.1 * variances.mean()
    assert estimate.effect().se ** 2 == pytest.approx(variances.mean() - rematching + between)
