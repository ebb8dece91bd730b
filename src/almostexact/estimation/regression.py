"""The outcome model of one arm, fitted on its donors with their weights (Abadie and Imbens 2011)."""

from dataclasses import dataclass

import numpy as np

from almostexact.estimation.features import Features
from almostexact.estimation.weighting import dot, effective_size
from almostexact.runtime.arrays import Floats, Ints

_PENALTY = 0.5  # in effective donors, times the share of variance that is unexplained
_LEAST_PENALTY = 1e-9


@dataclass(frozen=True)
class OutcomeModel:
    features: Features
    weights: Floats  # zero outside the arm's donors
    inverse: Floats  # of the penalised Gram matrix
    predictions: Floats  # for every row

    @classmethod
    def fit(cls, features: Features, outcome: Floats, weights: Floats) -> "OutcomeModel":
        """A ridge just strong enough to steady rare levels, which vanishes on noise-free data."""
        design, rows = features.design, np.flatnonzero(weights)
        if not len(rows):
            return cls(features, weights, np.zeros_like(features.penalty), np.zeros(len(outcome)))
        total, size = float(weights.sum()), effective_size(weights)
        mean = dot(weights, outcome) / total
        weighted = weights * (outcome - mean)
        gram, cross = design.gram(rows, weights[rows]), design.totals(weighted)
        squares, unexplained = dot(weighted, outcome - mean), 1.0
        for _ in range(4):
            strength = total * max(_PENALTY * unexplained / size, _LEAST_PENALTY)
            inverse = np.linalg.inv(gram + strength * features.penalty)
            coefficients = inverse @ cross
            if squares <= 0:
                break
            residual = squares - coefficients @ (2 * cross - gram @ coefficients)
            spare = max(1 - float((inverse * gram).sum()) / size, 0.05)
            previous, unexplained = unexplained, min(max(residual, 0.0) / squares / spare, 1.0)
            if unexplained > 0.7 * previous:
                break
        return cls(features, weights, inverse, design.predict(coefficients) + mean)

    def correction(self, imbalance: Floats) -> Floats:
        """The change in donors' weights that has the same result as the model's correction.

        `imbalance` is each target's weight, and minus each donor's.
        """
        design = self.features.design
        return self.weights * design.predict(self.inverse @ design.totals(imbalance))

    @property
    def _negligible(self) -> bool:
        """Whether there are so many donors that the fit hardly changes their residuals."""
        return effective_size(self.weights) > 100 * self.features.design.width

    def leverage(self) -> Floats:
        """How far each row's prediction follows its own outcome."""
        leverage, donors = np.zeros(len(self.weights)), np.flatnonzero(self.weights)
        if not self._negligible:
            forms = self.features.design.quadratic_forms(donors, self.inverse)
            leverage[donors] = self.weights[donors] * forms
        return leverage

    def shrinkage(self, rows: Ints) -> Floats:
        """The expected squared residual of these rows, over the noise variance."""
        if not len(rows) or self._negligible:
            return np.ones(len(rows))
        design, donors = self.features.design, np.flatnonzero(self.weights)
        fit_noise = self.inverse @ design.gram(donors, self.weights[donors] ** 2) @ self.inverse
        return 1 - 2 * self.leverage()[rows] + design.quadratic_forms(rows, fit_noise)
