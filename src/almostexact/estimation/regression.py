"""Each arm's outcome model, fitted on its donors with their weights (Abadie and Imbens 2011)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from almostexact.estimation.features import Features
from almostexact.estimation.weighting import dot
from almostexact.runtime.arrays import Floats, Ints

_PENALTY = 0.5  # in effective donors, times the share of variance that is unexplained
_LEAST_PENALTY = 1e-9
_PLENTY = 100  # effective donors for each column, from which a fit hardly changes residuals


@dataclass(frozen=True)
class ArmSums:
    """Weighted cross-products. They add up over shards."""

    gram: Floats
    cross: Floats
    squares: float  # of the outcome
    square_weights: float

    @classmethod
    def of(cls, features: Features, outcome: Floats, weights: Floats) -> "ArmSums":
        rows, weighted = np.flatnonzero(weights), weights * outcome
        gram = features.design.gram(rows, weights[rows])
        return cls(
            gram, features.design.totals(weighted), dot(weighted, outcome), dot(weights, weights)
        )

    @property
    def total(self) -> float:
        return float(self.gram[-1, -1])

    @property
    def size(self) -> float:
        """The effective number of donors."""
        return self.total**2 / self.square_weights if self.square_weights else 0.0

    def less(self, coefficients: Floats) -> "ArmSums":
        """The same, for what these coefficients leave of the outcome."""
        cross = self.cross - self.gram @ coefficients
        return replace(
            self, cross=cross, squares=self.squares - float(coefficients @ (self.cross + cross))
        )


@dataclass(frozen=True)
class Fit:
    inverse: Floats  # of the penalised Gram matrix
    coefficients: Floats
    size: float
    noise: float  # the residuals' variance


def fit_arms(penalty: Floats, arms: list[ArmSums]) -> list[Fit]:
    """The arm with fewer effective donors is shrunk toward the other, not toward zero."""
    larger = int(arms[1].size > arms[0].size * (1 + 1e-9))
    first = _ridge(penalty, arms[larger], np.zeros(len(penalty)))
    second = _ridge(penalty, arms[1 - larger], first.coefficients)
    return [second, first] if larger else [first, second]


def _ridge(penalty: Floats, sums: ArmSums, prior: Floats) -> Fit:
    """Just strong enough to steady rare levels; it vanishes on noise-free data."""
    if not sums.total:
        return Fit(np.zeros_like(penalty), prior, 0.0, 0.0)
    prior = np.append(prior[:-1], prior[-1] + sums.less(prior).cross[-1] / sums.total)
    left, unexplained = sums.less(prior), 1.0
    for _ in range(4):
        strength = sums.total * max(_PENALTY * unexplained / sums.size, _LEAST_PENALTY)
        inverse = np.linalg.inv(sums.gram + strength * penalty)
        change = inverse @ left.cross
        if left.squares <= 1e-13 * sums.squares:
            break
        spare = max(1 - float((inverse * sums.gram).sum()) / sums.size, 0.05)
        previous = unexplained
        unexplained = min(max(left.less(change).squares, 0) / left.squares / spare, 1.0)
        if unexplained > 0.7 * previous:
            break
    return Fit(inverse, prior + change, sums.size, unexplained * max(left.squares, 0) / sums.total)


@dataclass(frozen=True)
class OutcomeModel:
    features: Features
    weights: Floats  # zero outside the arm's donors
    fit: Fit

    @cached_property
    def predictions(self) -> Floats:
        """For every row."""
        return self.features.design.predict(self.fit.coefficients)

    def correction(self, imbalance: Floats) -> Floats:
        """The change in donors' weights that has the same result as the model's correction.

        `imbalance` is the targets' total of each regressor, less the donors'.
        """
        return self.weights * self.features.design.predict(self.fit.inverse @ imbalance)

    @property
    def _plenty(self) -> bool:
        return self.fit.size > _PLENTY * self.features.design.width

    @cached_property
    def square_gram(self) -> Floats:
        """The Gram matrix for the squared weights; zero where it is not needed."""
        donors = np.zeros(0, np.int64) if self._plenty else np.flatnonzero(self.weights)
        return self.features.design.gram(donors, self.weights[donors] ** 2)

    def leverage(self) -> Floats:
        """How far each row's prediction follows its own outcome."""
        leverage, donors = np.zeros(len(self.weights)), np.flatnonzero(self.weights)
        if not self._plenty:
            leverage[donors] = self.weights[donors] * self.features.design.quadratic_forms(
                donors, self.fit.inverse
            )
        return leverage

    def shrinkage(self, rows: Ints) -> Floats:
        """The expected squared residual of these rows, over the noise variance."""
        if not len(rows) or self._plenty:
            return np.ones(len(rows))
        fit_noise = self.fit.inverse @ self.square_gram @ self.fit.inverse
        return 1 - 2 * self.leverage()[rows] + self.features.design.quadratic_forms(rows, fit_noise)
