"""The sums from which an effect and its variance follow. They add up over partitions.

Of each target, they hold its effect d = Y(1) - Y(0) and its Y(0), less the outcome's origin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from almostexact.runtime.adding import merged_by, same
from almostexact.runtime.arrays import Floats

Scales = tuple[float, float]


class Contrast(NamedTuple):
    """A mean over targets, its variance (NaN if unknown) and the degrees of freedom of that."""

    value: float
    variance: float
    freedom: float


@dataclass(frozen=True)
class EffectSums:
    units: int  # targets
    firsts: Floats  # of (1, d, Y(0)), by the targets' weights
    seconds: Floats  # of their products, by the squared weights
    unseen: Floats  # by arm: the donors' noise that the spread of d does not show
    noise: Floats  # by arm: the estimate's variance given the covariates, times its size squared
    powers: Floats  # of the squares and the fourth powers of all weights
    used: Floats  # by arm: units that have weight
    used_noise: float  # their noise variances
    lowest: float = merged_by(min)  # of their outcomes
    highest: float = merged_by(max)
    origin: float = same()
    estimand: str = same()
    adjust: bool = same()

    @property
    def size(self) -> float:
        return float(self.firsts[0])

    def arm_means(self) -> Scales:
        """The targets' mean outcome under control, and under treatment."""
        _, effect, control = self.firsts / self.size
        return control + self.origin, control + self.origin + effect

    def contrast(self, scales: Scales = (1.0, 1.0)) -> Contrast:
        """The mean of `scales[1] * Y(1) - scales[0] * Y(0)`; by default, the effect."""
        mix = np.array([0.0, scales[1], scales[1] - scales[0]])
        value = float(mix @ self.firsts) / self.size
        if min(self.units, *self.used) < 2:
            return Contrast(value, np.nan, np.nan)
        mix[0] = -value
        spread = max(float(mix @ self.seconds @ mix), 0.0) * self.units / (self.units - 1)
        variance = spread + float(self.unseen @ np.square(scales))
        if variance <= 0:
            variance = float(self.noise @ np.square(scales))
        return Contrast(
            value, variance / self.size**2, max(self.powers[0] ** 2 / self.powers[1] - 2, 1.0)
        )
