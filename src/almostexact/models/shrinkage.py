"""Linear and logistic ridge, with penalties that maximise the marginal likelihood (MacKay, 1992)."""

import numpy as np
from scipy.special import expit, log_expit, logit

from almostexact.runtime.arrays import Bools, Floats, Ints

_STEPS = 15
_LEAST, _MOST = 1e-8, 1e8  # penalties, for columns whose mean square is 1
_LEAST_LOGISTIC = 0.01  # keeps the coefficients finite where the arms are apart


def ridge(design: Floats, target: Floats, groups: Ints) -> tuple[Floats, Floats]:
    """The coefficients and their posterior covariance. `design` is columns by rows.

    The columns of one group share a penalty, and those of group 0 have none.
    """
    gram, cross, squares = design @ design.T, design @ target, float(target @ target)
    penalties = np.ones(groups.max() + 1)
    for _ in range(_STEPS):
        penalties[0] = _LEAST
        own = penalties[groups]
        inverse = np.linalg.inv(gram + np.diag(own))
        coefficients = inverse @ cross
        determined = np.clip(1 - own * inverse.diagonal(), 0, 1)
        error = squares - coefficients @ (2 * cross - gram @ coefficients)
        noise = max(error, 1e-14 * squares) / max(len(target) - determined.sum(), 1)
        sizes = np.bincount(groups, coefficients**2) + 1e-300
        with np.errstate(over="ignore"):
            penalties = np.clip(noise * np.bincount(groups, determined) / sizes, _LEAST, _MOST)
    return coefficients, noise * inverse


def logistic_ridge(design: Floats, treated: Bools) -> Floats:
    """The coefficients. The first column is the intercept, and the others share one penalty."""
    coefficients, penalty = np.zeros(len(design)), 1.0
    coefficients[0] = logit(treated.mean())
    penalised, signs = np.arange(len(design)) > 0, np.where(treated, 1.0, -1.0)

    def misfit(own: Floats) -> float:
        return float(penalty * (own[1:] @ own[1:]) / 2 - log_expit(signs * (own @ design)).sum())

    for _ in range(_STEPS):
        chances = expit(coefficients @ design)
        rooted = design * np.sqrt(chances * (1 - chances))
        inverse = np.linalg.inv(rooted @ rooted.T + np.diag(penalty * penalised + _LEAST))
        step = inverse @ (design @ (treated - chances) - penalty * penalised * coefficients)
        before = misfit(coefficients)
        while misfit(coefficients + step) > before * (1 + 1e-12):
            step /= 2
        coefficients = coefficients + step
        determined = np.clip(1 - penalty * inverse.diagonal()[1:], 0, 1).sum()
        size = max(coefficients[1:] @ coefficients[1:], 1e-300)
        penalty = float(np.clip(determined / size, _LEAST_LOGISTIC, _MOST))
    return coefficients
