"""From the options and the holdout to the loss that a run uses."""

import numpy as np

from almostexact.encoding.data import Observations
from almostexact.errors import listing
from almostexact.importance import evidence, penalties
from almostexact.importance.estimators import Trainer
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.from_flexible import from_flexible
from almostexact.importance.importance import (
    FAINT,
    FAINT_SIGNAL,
    NO_SIGNAL,
    NONE_PASSED,
    Importance,
    equal_weights,
)
from almostexact.importance.learners import RefitLoss, permutation_importance
from almostexact.importance.moments import Moments, holdout_moments
from almostexact.importance.ridge import ridge_loss
from almostexact.importance.ridge_kernel import TICKS
from almostexact.options import Options
from almostexact.runtime import parallel


def learn(holdout: Observations, options: Options) -> Importance:
    if isinstance(options.learner, str) and options.learner == "flexible":
        return from_flexible(holdout, options)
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
            notices.append(NONE_PASSED)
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
    if chance >= NO_SIGNAL:
        return equal_weights(names)
    if options.screen:
        noise = evidence.noise_covariates(moments, np.isin(names, options.exact))
        if moments.without(noise).cross.any():
            screened, moments = noise, moments.without(noise)
            fit = penalties.light_fit(moments)
        else:
            notices.append(NONE_PASSED)
    if moments.pooled:
        notices.append(
            f"To learn importance, the rarest levels of {listing(moments.pooled)} were pooled. "
            "Matches still tell all levels apart."
        )
    loss = ridge_loss(moments, penalties.tuned_fit(moments, fit))
    warnings = (FAINT,) if chance >= FAINT_SIGNAL else ()
    return Importance(loss, "ridge", screened, tuple(notices), warnings)
