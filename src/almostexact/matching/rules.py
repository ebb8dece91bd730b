"""What a match must satisfy, and when a run stops. Every method shares these."""

import math
import time
from dataclasses import dataclass

import numpy as np

from almostexact.importance.loss import TOLERANCE
from almostexact.runtime.arrays import Bools, Floats


@dataclass(frozen=True)
class Rules:
    max_loss: float
    exact: Bools  # covariates that are in no set
    replace: bool = True
    min_matches: int = 1
    max_steps: float = math.inf  # sets after exact matching
    shares: tuple[float, float] = (math.inf, math.inf)  # of controls, and of treated, to match
    deadline: float = math.inf  # on the clock of time.monotonic

    def allows(self, losses: Floats | float) -> Bools:
        return np.less_equal(losses, self.max_loss + TOLERANCE)

    def satisfied(self, matched: Floats, units: Floats) -> str | None:
        """The option whose share is reached, given the units matched and on offer in each arm."""
        for name, share, done, total in zip(
            ("stop_control", "stop_treated"), self.shares, matched, units, strict=True
        ):
            if done >= share * total - 1e-9:
                return name
        return None

    def late(self) -> bool:
        return time.monotonic() >= self.deadline
