"""A loss, with what was found in learning it."""

from dataclasses import dataclass

import numpy as np

from almostexact.importance.fixed import fixed_loss
from almostexact.importance.loss import Loss
from almostexact.options import Options
from almostexact.runtime.arrays import Bools

# Levels of the test for any signal. The first is lenient on purpose: equal weights would let a
# weak confounder go, while a ranking of mere noise does no harm.
NO_SIGNAL = 0.8
FAINT_SIGNAL = 0.05
IN_HOLDOUT = " in the holdout"
NONE_PASSED = "No covariate passed the screen, so none was set aside."
FAINT = (
    "The covariates predict nothing, or too little to be sure of, about the outcome in the holdout, "
    "so their ranking may be chance."
)


@dataclass(frozen=True)
class Importance:
    loss: Loss
    source: str  # weights, ridge, flexible, learner, permutation, stretch, or else equal
    screened: Bools  # covariates set aside as noise
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    strata: "Importance | None" = None  # for a method that first groups on some of the covariates

    def max_loss(self, options: Options) -> float:
        """The tighter of `max_loss` and the paper's rule, PE(S) <= (1 + increase) PE(none)."""
        if options.max_pe_increase is None or self.loss.errors is None:
            return options.max_loss
        best, worst = self.loss.errors
        return min(options.max_loss, options.max_pe_increase * best / (worst - best))


def given_weights(names: tuple[str, ...], weights: dict[str, float]) -> Importance:
    chosen = [weights.get(name, 0.0) for name in names]
    loss = fixed_loss(names, chosen if any(chosen) else [1.0] * len(names))
    return Importance(loss, "weights", np.zeros(len(names), bool))


def equal_weights(names: tuple[str, ...], where: str = IN_HOLDOUT) -> Importance:
    warning = (
        f"The covariates predict nothing detectable about the outcome{where}, so they were "
        "given equal weights."
    )
    loss = fixed_loss(names, [1.0] * len(names))
    return Importance(loss, "equal", np.zeros(len(names), bool), warnings=(warning,))
