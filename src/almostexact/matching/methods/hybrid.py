"""The hybrid: FLAME drops the weakest covariates, and DAME matches the rest on what is left."""

import math

from almostexact.encoding.data import EncodedData
from almostexact.errors import count
from almostexact.importance.loss import Loss, MonotoneLoss
from almostexact.matching.grouping import Pool
from almostexact.matching.methods.dame import finish_by_dame
from almostexact.matching.methods.flame import Flame
from almostexact.matching.profiles import Profiles
from almostexact.matching.rules import Rules
from almostexact.matching.steps import Steps
from almostexact.runtime.arrays import Bools

# Left to itself, the hybrid runs FLAME while the loss is this small, and for a learner that needs
# the walk, also until this many covariates are left.
HYBRID_LOSS = 0.01
HYBRID_COVARIATES = 8


class Hybrid(Flame):
    name, title = "hybrid", "FLAME, then DAME"
    sources = ("wang2021", "dieng2019")
    description = (
        "The weakest covariates were dropped one at a time, and each unit still unmatched was then "
        "matched on the best remaining set on which a unit of the other arm agreed with it exactly"
    )
    supports = Flame.supports | {"flame_steps"}

    def tuning(self) -> str:
        steps, until = self.options.flame_steps, f"while the loss was at most {HYBRID_LOSS:g}"
        if steps is not None:
            until = f"for at most {count(steps, 'step')}"
        elif not self.options.weights and self.options.learner not in ("ridge", "flexible"):
            until += f", or over {HYBRID_COVARIATES} covariates were left"
        return f"{super().tuning()} FLAME ran {until}."

    def _most_loss(self, loss: Loss, taken: int, left: int) -> float | None:
        if self.options.flame_steps is not None:
            return math.inf if taken < self.options.flame_steps else None
        if left > HYBRID_COVARIATES and not isinstance(loss, MonotoneLoss):
            return math.inf
        return HYBRID_LOSS

    def _finish(
        self,
        data: EncodedData,
        profiles: Profiles,
        pool: Pool,
        loss: Loss,
        rules: Rules,
        dropped: Bools,
    ) -> Steps:
        return finish_by_dame(data, profiles, pool, loss, rules, dropped)
