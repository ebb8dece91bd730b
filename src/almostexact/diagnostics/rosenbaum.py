"""Rosenbaum's bounds on a p-value, for disjoint sets with one treated unit each.

The test is Huber's M-statistic (Rosenbaum, 2007), and the bound is the separable one of Gastwirth,
Krieger and Rosenbaum (2000).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from almostexact.runtime.arrays import Bools, Floats, Ints

GAMMAS = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0)
LEVEL = 0.05  # one-sided
_TRIM = 2.5  # medians of the differences within sets
_MOST_GAMMA = 1000.0


class Bounds:
    """The test is in the direction that the data point."""

    def __init__(self, outcome: Floats, sets: Ints, treated: Bools) -> None:
        """`sets` has each row's set, or -1. A row without an outcome is left out of its set."""
        scores = _scores(_by_size(outcome, sets, treated))
        statistic = sum(float(own[:, 0].sum()) for own in scores)
        self._statistic = abs(statistic)
        self._ordered = [np.sort(own if statistic >= 0 else -own, axis=1) for own in scores]

    @property
    def defined(self) -> bool:
        return any(own.any() for own in self._ordered)

    def deviate(self, gamma: float) -> float:
        """At worst, the members with the highest scores have `gamma` times the others' odds."""
        expected = variance = 0.0
        for scores in self._ordered:
            size = scores.shape[1]
            odds = np.where(np.arange(size)[:, None] < np.arange(1, size), 1, gamma)
            chances = odds / odds.sum(axis=0)
            means = scores @ chances
            variances = scores**2 @ chances - means**2
            highest = means.max(axis=1, keepdims=True)
            expected += float(highest.sum())
            tied = means >= highest - 1e-12 * np.abs(scores).max()
            variance += float(np.where(tied, variances, 0).max(axis=1).sum())
        return (self._statistic - expected) / np.sqrt(variance)

    def p_value(self, gamma: float) -> float:
        return float(ndtr(-self.deviate(gamma)))

    def gamma(self) -> float:
        """The one at which the bound reaches the level; 1 if it does without any bias."""
        from scipy.optimize import brentq

        def excess(gamma: float) -> float:
            return self.deviate(gamma) - float(ndtri(1 - LEVEL))

        if excess(1) <= 0 or excess(_MOST_GAMMA) > 0:
            return 1.0 if excess(1) <= 0 else _MOST_GAMMA
        return float(brentq(excess, 1, _MOST_GAMMA))


def _by_size(outcome: Floats, sets: Ints, treated: Bools) -> list[Floats]:
    """For each size, a table of sets by members, with the treated unit first."""
    rows = np.flatnonzero((sets >= 0) & ~np.isnan(outcome))
    rows = rows[np.isin(sets[rows], sets[rows[treated[rows]]])]
    rows = rows[np.lexsort((~treated[rows], sets[rows]))]
    sizes = np.bincount(sets[rows])[sets[rows]]
    return [outcome[rows[sizes == size]].reshape(-1, size) for size in np.unique(sizes[sizes > 1])]


def _scores(tables: Sequence[Floats]) -> list[Floats]:
    """A member's trimmed differences from the others. Where most are zero, none is trimmed."""
    gaps = [
        np.abs(own[:, k:] - own[:, :-k]).ravel() for own in tables for k in range(1, own.shape[1])
    ]
    limit = (_TRIM * float(np.median(np.concatenate(gaps))) if gaps else 0) or np.inf
    return [
        np.mean([np.clip(own - other[:, None], -limit, limit) for other in own.T], axis=0)
        for own in tables
    ]
