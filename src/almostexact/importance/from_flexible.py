"""A weight for each covariate, from one fit of the flexible model.

Nothing in that fit is random, so the seed moves no match.
"""

import numpy as np

from almostexact.encoding.data import Observations
from almostexact.encoding.encode import by_arm
from almostexact.encoding.sampling import drawn
from almostexact.importance import evidence, penalties
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.importance import (
    FAINT,
    FAINT_SIGNAL,
    IN_HOLDOUT,
    NO_SIGNAL,
    NONE_PASSED,
    Importance,
    equal_weights,
)
from almostexact.importance.moments import holdout_moments
from almostexact.models.factors import Factors
from almostexact.models.flexible import MOST_ROWS, Flexible
from almostexact.options import Options
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats

_DECIMALS = 7  # of a weight, so that rounding error cannot change the order of sets


def from_flexible(training: Observations, options: Options) -> Importance:
    rows = drawn(np.arange(training.rows), training.treated, by_arm(training.treated), MOST_ROWS)
    sample, names = Observations.of(training, training.outcome, rows), training.names
    assert sample.outcome is not None
    where = "" if options.holdout == "none" else IN_HOLDOUT
    used = np.ones(len(names), bool)
    used[-1] = options.propensity is None  # the stratum would take importance from the covariates
    with parallel.one_blas_thread():
        model = Flexible.fit(Factors.of(sample, used), sample, sample.outcome)
        weights, errors = model.importances(sample), _errors(model, sample, sample.outcome)
    chance = 0.0
    if weights.any() and not model.chosen:
        moments = holdout_moments(sample.select(used))
        chance = evidence.chance_of_noise(moments, penalties.light_fit(moments))
    if chance >= NO_SIGNAL or not weights.any():
        return equal_weights(names, where)

    screened, notices = np.zeros(len(names), bool), []
    if options.screen:
        noise = _noise(model, sample, used, options)
        if weights[~noise].any():
            screened = noise
        else:
            notices.append(NONE_PASSED)
    weights[screened] = 0
    loss = fixed_loss(names, np.round(weights / weights.sum(), _DECIMALS).tolist(), errors)
    warnings = (FAINT.replace(IN_HOLDOUT, where),) if chance >= FAINT_SIGNAL else ()
    return Importance(loss, "flexible", screened, tuple(notices), warnings)


def _errors(model: Flexible, sample: Observations, outcome: Floats) -> tuple[float, float] | None:
    """PE with every covariate, and with none."""
    residuals, arms = outcome - model.predict(sample), (~sample.treated, sample.treated)
    best = sum(float(np.square(own[arm]).mean()) for own, arm in zip(residuals, arms, strict=True))
    worst = sum(float(outcome[arm].var()) for arm in arms)
    return (best, worst) if best < worst else None


def _noise(model: Flexible, sample: Observations, used: Bools, options: Options) -> Bools:
    """The covariates that fail ridge's screen, and are in no chosen term either."""
    kept = np.isin(sample.names, options.exact)
    kept[model.factors.covariates[[f for term in model.chosen for f in term.factors]]] = True
    noise = np.zeros(len(used), bool)
    noise[used] = evidence.noise_covariates(holdout_moments(sample.select(used)), kept[used])
    return noise & ~kept
