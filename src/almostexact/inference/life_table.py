"""Weighted Kaplan-Meier curves and the Cox model of two arms, from sums at each time.

An estimate comes with its pseudo-values: the estimate plus each unit's influence on it, from the
infinitesimal jackknife. Their weighted difference in means is the estimate, and varies as it does.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import digamma

from almostexact.runtime.adding import same
from almostexact.runtime.arrays import Floats

_MOST_LOG_HAZARD = 12.0
_STEP = 1e-4  # for the score's slope


def _divided(amounts: Floats, by: Floats) -> Floats:
    """Zero where there is nothing to divide by."""
    return amounts / np.where(by > 0, by, np.inf)


def _from_each_time_on(amounts: Floats) -> Floats:
    return amounts[..., ::-1].cumsum(axis=-1)[..., ::-1]


@dataclass(frozen=True)
class LifeTable:
    """Arrays are [arm, censored or event, time], and add up over partitions. So are pseudo-values."""

    weights: Floats
    squares: Floats
    units: Floats  # that have weight
    ties: Floats  # by time: the events, for Efron's rule
    people: Floats  # by arm: the units that have weight, or in a survey those that they stand for
    times: Floats = same()

    def for_cox(self) -> "LifeTable":
        """With each arm as heavy as its people are many, as MatchIt scales its weights.

        Where hazards are not proportional, their one ratio depends a little on the arms' sizes.
        """
        scales = _divided(self.people, self.at_risk[:, 0])[:, None, None]
        return replace(self, weights=self.weights * scales, squares=self.squares * scales**2)

    @property
    def events(self) -> Floats:
        return self.weights[:, 1]

    @cached_property
    def at_risk(self) -> Floats:
        return _from_each_time_on(self.weights.sum(axis=1))

    @property
    def units_at_risk(self) -> Floats:
        return _from_each_time_on(self.units.sum(axis=1))

    @cached_property
    def _surviving(self) -> Floats:
        """The weight at risk that has no event at each time."""
        return np.append(self.at_risk[:, 1:], [[0], [0]], axis=1) + self.weights[:, 0]

    @cached_property
    def hazards(self) -> Floats:
        return _divided(self.events, self.at_risk)

    @cached_property
    def survival(self) -> Floats:
        """Arms by times."""
        return np.cumprod(1 - self.hazards, axis=1)

    @property
    def last_times(self) -> Floats:
        """By arm."""
        return self.times[np.maximum(np.count_nonzero(self.at_risk, axis=1) - 1, 0)]

    def survival_by(self, horizon: float) -> Floats:
        return np.prod(1 - self.hazards[:, self.times <= horizon], axis=1)

    def risk(self, horizon: float) -> Floats:
        """Pseudo-values of the chance of an event by the horizon."""
        left = self.survival_by(horizon)
        return self._pseudo_values(1 - left, np.outer(left, self.times <= horizon))

    def mean_survival(self, horizon: float) -> Floats:
        """Pseudo-values of the area under each curve, up to the horizon."""
        edges = np.minimum(np.append(self.times, horizon), horizon)
        later = _from_each_time_on(self.survival * np.diff(edges))
        return self._pseudo_values(edges[0] + later[:, 0], -later)

    def _pseudo_values(self, estimates: Floats, slopes: Floats) -> Floats:
        """`slopes` are the estimates' derivatives in the cumulative hazard at each time."""
        of_event = _divided(slopes, self._surviving) * self.at_risk[:, :1]
        censored = estimates[:, None] - (of_event * self.hazards).cumsum(axis=1)
        return np.stack([censored, censored + of_event], axis=1)

    @property
    def log_survival_variances(self) -> Floats:
        """Arms by times: the sum of the units' squared influences, with the weights taken as given."""
        of_event = _divided(np.ones_like(self.events), self._surviving)
        so_far = (of_event * self.hazards).cumsum(axis=1)
        ended = self.squares[:, 0] * so_far**2 + self.squares[:, 1] * (so_far - of_event) ** 2
        waiting = _from_each_time_on(self.squares.sum(axis=1)) - self.squares.sum(axis=1)
        return ended.cumsum(axis=1) + waiting * so_far**2

    def cox_terms(self, log_ratio: float) -> tuple[Floats, Floats, Floats]:
        """By time: the treated's share of the hazard, and its rise without an event and with one.

        These are means over Efron's (1977) risk sets, which the tied events leave by equal steps.
        """
        relative = np.array([[1.0], [np.exp(log_ratio)]])
        risks, ending = self.at_risk * relative, self.events * relative
        risk, ended, events = risks.sum(axis=0), ending.sum(axis=0), self.events.sum(axis=0)
        reciprocal, tied = _divided(np.ones_like(risk), risk), self.ties > 1
        steps = risk[tied] / ended[tied] * self.ties[tied]
        reciprocal[tied] = (digamma(steps + 1) - digamma(steps - self.ties[tied] + 1)) / ended[tied]
        of_events = _divided(ending[1], ended)
        shares = of_events + (risks[1] - of_events * risk) * reciprocal
        own = np.where(tied, _divided(1 - (risk - ended) * reciprocal, ended), reciprocal)
        return shares, events * reciprocal, events * own

    def _score(self, log_ratio: float, during: slice) -> float:
        expected = self.events.sum(axis=0) * self.cox_terms(log_ratio)[0]
        return float((self.events[1] - expected)[during].sum())

    def log_hazard_ratio(self, during: slice = slice(None)) -> float | None:
        """None if it is not finite: an arm then has no event while the other is at risk."""
        from scipy.optimize import brentq

        if not (self.events * self.at_risk[::-1])[:, during].any(axis=1).all():
            return None
        low, high = -_MOST_LOG_HAZARD, _MOST_LOG_HAZARD
        if not self._score(low, during) > 0 > self._score(high, during):
            return None
        return float(brentq(self._score, low, high, args=(during,), xtol=1e-13))

    def hazard_values(self, log_ratio: float) -> Floats:
        """Pseudo-values of the log hazard ratio, from the score residuals of Lin and Wei (1989)."""
        shares, rises, own_rises = self.cox_terms(log_ratio)
        gaps, relative = np.array([0 - shares, 1 - shares]), np.array([[1.0], [np.exp(log_ratio)]])
        censored = -relative * (gaps * rises).cumsum(axis=1)
        scores = np.stack(
            [censored, censored + gaps * (1 + relative * (rises - own_rises))], axis=1
        )
        sizes = self.at_risk[:, :1, None]
        centred = scores * sizes - (scores * self.weights).sum(axis=(1, 2), keepdims=True)
        below, above = (self._score(log_ratio + step, slice(None)) for step in (-_STEP, _STEP))
        influences = centred / ((below - above) / (2 * _STEP))
        return np.array([-influences[0], log_ratio + influences[1]])
