"""From the options and the holdout to the loss that a run uses."""

from dataclasses import dataclass

import numpy as np

from almostexact.encoding.data import Observations
from almostexact.errors import listing
from almostexact.importance import evidence, penalties
from almostexact.importance.estimators import Trainer
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.learners import RefitLoss, permutation_importance
from almostexact.importance.loss import Loss
from almostexact.importance.moments import Moments, holdout_moments
from almostexact.importance.ridge import ridge_loss
from almostexact.importance.ridge_kernel import TICKS
from almostexact.options import Options
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools

# Levels of the test for any signal. The first is lenient on purpose: equal weights would let a
# weak confounder go, while a ranking of mere noise does no harm.
_NO_SIGNAL = 0.8
_FAINT_SIGNAL = 0.05
_NONE_PASSED = "No covariate passed the screen, so none was set aside."
FAINT = (
    "The covariates predict nothing, or too little to be sure of, about the outcome in the holdout, "
    "so their ranking may be chance."
)


@dataclass(frozen=True)
class Importance:
    loss: Loss
    source: str  # weights, ridge, learner, permutation, stretch; equal if nothing predicts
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


def equal_weights(names: tuple[str, ...]) -> Importance:
    warning = (
        "The covariates predict nothing detectable about the outcome in the holdout, so they were "
        "given equal weights."
    )
    loss = fixed_loss(names, [1.0] * len(names))
    return Importance(loss, "equal", np.zeros(len(names), bool), warnings=(warning,))


def learn(holdout: Observations, options: Options) -> Importance:
    if options.weights == "permutation" or not options.ridge:
        return _from_learner(holdout, options)
    return from_moments(holdout_moments(holdout), options)


def _from_learner(holdout: Observations, options: Options) -> Importance:
    trainer, names = Trainer(holdout, options.learner, options.seed), holdout.names
    used, notices = np.ones(len(names), bool), []
    if options.screen:
        rises, errors = permutation_importance(trainer, used, options.seed)
        if (signal := rises > 2 * errors + 1e-6 * np.abs(rises).sum()).any():
            used = signal | np.isin(names, options.exact)
        else:
            notices.append(_NONE_PASSED)
    best, worst = parallel.each(trainer.error, [used[trainer.by_name], np.zeros_like(used)])
    if not best < worst * (1 - 1e-9):
        return equal_weights(names)
    if options.weights != "permutation":
        return Importance(
            RefitLoss(names, TICKS, (best, worst), trainer, ~used), "learner", ~used, tuple(notices)
        )
    weights = np.maximum(permutation_importance(trainer, used, options.seed)[0], 0)
    if not weights.any():
        return equal_weights(names)
    return Importance(fixed_loss(names, weights.tolist()), "permutation", ~used, tuple(notices))


def from_moments(moments: Moments, options: Options) -> Importance:
    names = moments.names
    screened, notices = np.zeros(len(names), bool), []
    fit = penalties.light_fit(moments)
    chance = evidence.chance_of_noise(moments, fit)
    if chance >= _NO_SIGNAL:
        return equal_weights(names)
    if options.screen:
        noise = evidence.noise_covariates(moments, np.isin(names, options.exact))
        if moments.without(noise).cross.any():
            screened, moments = noise, moments.without(noise)
            fit = penalties.light_fit(moments)
        else:
            notices.append(_NONE_PASSED)
    if moments.pooled:
        notices.append(
            f"To learn importance, the rarest levels of {listing(moments.pooled)} were pooled. "
            "Matches still tell all levels apart."
        )
    loss = ridge_loss(moments, penalties.tuned_fit(moments, fit))
    warnings = (FAINT,) if chance >= _FAINT_SIGNAL else ()
    return Importance(loss, "ridge", screened, tuple(notices), warnings)
