"""The weighted survival curves of the two arms, and whether their hazards are proportional."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from almostexact.inference.covariance import covariance, gathered
from almostexact.inference.estimation import Estimation
from almostexact.inference.life_table import LifeTable
from almostexact.inference.weights import Weights
from almostexact.runtime.arrays import Floats

_CLUSTERED_TIMES = 6  # at which the effect of clusters on the bands is measured
_LEAST_DEVIATE = 3.0
_LEAST_CHANGE = 1.5  # of the hazard ratio, between the two halves of follow-up


@dataclass(frozen=True)
class Curves:
    """Arrays are arms by times."""

    table: LifeTable
    low: Floats  # of pointwise 95% bands, on the scale of the log of the cumulative hazard
    high: Floats

    @classmethod
    def of(cls, estimation: Estimation, estimand: str) -> "Curves":
        table = life_table(estimation, estimand)
        survival = np.clip(table.survival, 1e-300, 1)
        errors = np.sqrt(
            table.log_survival_variances * _design_effects(estimation, estimand, table)
        )
        half = ndtri(0.975) * errors / np.maximum(-np.log(survival), 1e-300)
        factor = np.exp(np.minimum(half, 50))
        return cls(table, survival**factor, survival ** (1 / factor))


def life_table(estimation: Estimation, estimand: str) -> LifeTable:
    design, follow_up = estimation.design, estimation.outcome.follow_up
    assert follow_up is not None
    return follow_up.tables(design, [design.weights.map(Weights.for_estimand, estimand)])[0]


def _design_effects(estimation: Estimation, estimand: str, table: LifeTable) -> Floats | float:
    """The factor by which clusters raise each curve's variance."""
    design, follow_up = estimation.design, estimation.outcome.follow_up
    assert follow_up is not None
    if design.sampling_units(None).clusters is None:
        return 1.0
    times = np.linspace(0, table.last_times.min(), _CLUSTERED_TIMES + 2)[1:-1]
    weights, influences, apart = design.weights.map(Weights.for_estimand, estimand), [], []
    for arm in (0, 1):
        for time in times:
            centred = np.zeros_like(table.weights)
            centred[arm] = table.risk(time)[arm] - (1 - table.survival_by(time)[arm])
            influences.append(follow_up.by_row(centred, 0.0).map(np.multiply, weights))
            apart.append(float((centred**2 * table.squares).sum()))
    frames = gathered(design, dict(enumerate(influences)), None)
    within = covariance(design.backend, [frames], len(apart)).diagonal()
    effects = np.maximum(within / np.maximum(apart, 1e-300), 1).reshape(2, -1)
    return np.array([np.interp(table.times, times, own) for own in effects])


def unproportional_hazards(estimation: Estimation, estimand: str) -> list[str]:
    """A score test for a hazard ratio that changes with time (Grambsch and Therneau, 1994)."""
    table = life_table(estimation, estimand).for_cox()
    if (log_ratio := table.log_hazard_ratio()) is None:
        return []
    shares, events = table.cox_terms(log_ratio)[0], table.events.sum(axis=0)
    passed = (events.cumsum() - events / 2) / events.sum()
    passed -= np.average(passed, weights=events * shares * (1 - shares) + 1e-300)
    score = (passed * (table.events[1] - events * shares)).sum()
    variances = table.squares[0, 1] * shares**2 + table.squares[1, 1] * (1 - shares) ** 2
    if abs(score) <= _LEAST_DEVIATE * np.sqrt((passed**2 * variances).sum()):
        return []
    middle = int(np.searchsorted(events.cumsum(), events.sum() / 2)) + 1
    early, late = (table.log_hazard_ratio(own) for own in (slice(middle), slice(middle, None)))
    if early is not None and late is not None and abs(late - early) < np.log(_LEAST_CHANGE):
        return []
    change = "changes with time"
    if early is not None and late is not None:
        first, second = np.exp([early, late])
        change = f"is {first:.2f} over the first half of the events, and {second:.2f} over the rest"
    return [
        f"Hazards not proportional: for {estimation.outcome.name}, the hazard ratio {change}. One "
        "ratio for all of follow-up depends on how long that was. Report the risk or the mean "
        "survival by a horizon instead."
    ]
