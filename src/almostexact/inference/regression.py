"""Each arm's outcome model, fitted on its donors with their weights (Abadie and Imbens 2011)."""

from dataclasses import dataclass, replace

import numpy as np

from almostexact.inference.features import Features
from almostexact.inference.weights import dot
from almostexact.runtime.arrays import Floats, Ints

_PENALTY = 0.5  # in effective donors, times the share of variance that is unexplained
_LEAST_PENALTY = 1e-9
_PLENTY = 100  # effective donors for each column


@dataclass(frozen=True)
class ArmSums:
    """Weighted cross-products. They add up over partitions."""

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
    square_gram: Floats | None = None  # the Gram matrix for the squared weights, unless `plenty`

    @classmethod
    def nothing(cls, width: int) -> "Fit":
        """It predicts zero, and takes nothing from any residual."""
        return cls(np.zeros((width, width)), np.zeros(width), np.inf, 0.0)

    @property
    def plenty(self) -> bool:
        """Whether the donors are so many that the fit hardly changes their residuals."""
        return self.size > _PLENTY * len(self.coefficients)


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
    offset: Floats | None = None  # cross-fitted predictions, which the fit adds to

    @property
    def predictions(self) -> Floats:
        """For every row."""
        if self.offset is None:
            return self.features.design.predict(self.fit.coefficients)
        if not self.fit.coefficients.any():
            return self.offset
        return self.offset + self.features.design.predict(self.fit.coefficients)

    def correction(self, imbalance: Floats) -> Floats:
        """The change in donors' weights that has the same result as the model's correction.

        `imbalance` is the targets' total of each regressor, less the donors'.
        """
        change, donors = np.zeros(len(self.weights)), np.flatnonzero(self.weights)
        predicted = self.features.design.predict(self.fit.inverse @ imbalance, donors)
        change[donors] = self.weights[donors] * predicted
        return change

    def leverage(self) -> Floats:
        """How far each row's prediction follows its own outcome."""
        leverage, donors = np.zeros(len(self.weights)), np.flatnonzero(self.weights)
        if not self.fit.plenty:
            leverage[donors] = self.weights[donors] * self.features.design.quadratic_forms(
                donors, self.fit.inverse
            )
        return leverage

    def shrinkage(self, rows: Ints) -> Floats:
        """The expected squared residual of these rows, over the noise variance."""
        if not len(rows) or self.fit.plenty:
            return np.ones(len(rows))
        fit_noise = self.fit.inverse @ self.fit.square_gram @ self.fit.inverse
        return 1 - 2 * self.leverage()[rows] + self.features.design.quadratic_forms(rows, fit_noise)
