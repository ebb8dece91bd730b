"""The sums from which an effect and its variance follow. They add up over partitions.

Of each target, they hold its effect d = Y(1) - Y(0) and its Y(0), less the outcome's origin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from almostexact.runtime.adding import merged_by, same
from almostexact.runtime.arrays import Floats

Scales = tuple[float, float]
HIGHEST_FLOOR = 10  # of the degrees of freedom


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

    def contrast(self, scales: Scales = (1.0, 1.0), sample: bool = False) -> Contrast:
        """The mean of `scales[1] * Y(1) - scales[0] * Y(0)`; by default, the effect.

        For the `sample`, the variance is that given the covariates and the treatment.
        """
        mix = np.array([0.0, scales[1], scales[1] - scales[0]])
        value = float(mix @ self.firsts) / self.size
        if min(self.units, *self.used) < 2:
            return Contrast(value, np.nan, np.nan)
        mix[0] = -value
        spread = max(float(mix @ self.seconds @ mix), 0.0) * self.units / (self.units - 1)
        variance = spread + float(self.unseen @ np.square(scales))
        if sample or variance <= 0:
            variance = float(self.noise @ np.square(scales))
        return Contrast(value, variance / self.size**2, freedom(self.size, self.powers))


def freedom(size: float, powers: Floats) -> float:
    """Satterthwaite's degrees of freedom, from the sums of the weights' squares and fourth powers.

    His rule falls to 1 when one unit is heavy. But that unit's residual is in the estimate as well as
    in its error, which keeps their ratio small (Efron, 1969). So effective sizes set a floor.
    """
    floor = min(size**2 / powers[0], HIGHEST_FLOOR)
    return float(max(powers[0] ** 2 / powers[1] - 2, floor, 1.0))
