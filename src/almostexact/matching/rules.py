"""What a match must satisfy, and when a run stops. Every method shares these."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from almostexact.importance.importance import Importance
from almostexact.importance.loss import TOLERANCE
from almostexact.options import Options
from almostexact.runtime.arrays import Bools, Floats


class Calipers(NamedTuple):
    values: Floats  # calipers by rows
    widths: Floats


NO_CALIPERS = Calipers(np.zeros((0, 0)), np.zeros(0))


@dataclass(frozen=True)
class Rules:
    max_loss: float
    exact: Bools  # covariates that are in no set
    replace: bool = True
    min_matches: int = 1
    max_steps: float = math.inf  # sets after exact matching
    shares: tuple[float, float] = (math.inf, math.inf)  # of controls, and of treated, to match
    deadline: float = math.inf  # on the clock of time.monotonic
    ratio: int | None = None  # the most controls of a treated unit, in disjoint sets
    calipers: Calipers = NO_CALIPERS

    @classmethod
    def of(cls, options: Options, importance: Importance, seconds: float = math.inf) -> "Rules":
        """The clock starts now."""
        return cls(
            max_loss=importance.max_loss(options),
            # `max_loss=0` is exact matching, even where a covariate could be dropped at no loss.
            exact=np.isin(importance.loss.names, options.exact) | (options.max_loss == 0),
            replace=options.replace,
            min_matches=options.min_matches,
            max_steps=math.inf if options.max_steps is None else options.max_steps,
            shares=(options.stop_control or math.inf, options.stop_treated or math.inf),
            deadline=time.monotonic() + seconds,
            ratio=options.ratio,
        )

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
