"""Entropy balancing (Hainmueller, 2012), to a tolerance if need be (Wang and Zubizarreta, 2020)."""

import numpy as np
from scipy.special import logsumexp, softmax

from almostexact.runtime.arrays import Floats

_TOLERANCES = (
    2,
    1.5,
    1,
    0.75,
    0.5,
    0.35,
    0.25,
    0.15,
    0.09,
    0.05,
    0.02,
    0.01,
)  # in standard deviations
_LEAST_KEPT = 0.5  # of the effective sample
_STEPS = 40
_ROUNDING = 0.01  # of the absolute value's corner, so that Newton's method applies
_RIDGE = 1e-8  # keeps the coefficients finite where no weights can give balance


def effective_size(weights: Floats) -> float:
    """Kish's: the number of equally weighted units that would be as precise."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


@np.errstate(
    under="ignore"
)  # of a trial step's weights, even if the caller has numpy raise on that
def balancing_coefficients(lines: Floats, weights: Floats) -> Floats:
    """The b for which the weights times exp(b'x) give each line a mean of zero.

    `lines` is lines by donors. If that is impossible or would cost most of the effective sample, the
    means come within the least tolerance that does not.
    """
    logs, least = np.log(weights / weights.sum()), _LEAST_KEPT * effective_size(weights)

    def affordable(tolerance: float, start: Floats) -> Floats | None:
        found = _minimise(lines, logs, tolerance, start)
        if found is None or effective_size(softmax(logs + found @ lines)) < least:
            return None
        return found

    coefficients = np.zeros(len(lines))
    if (exact := affordable(0.0, coefficients)) is not None:
        return exact
    worst = np.abs(lines @ np.exp(logs)).max()
    for tolerance in (own for own in _TOLERANCES if own < worst):
        if (closer := affordable(tolerance, coefficients)) is None:
            break
        coefficients = closer
    return coefficients


def _minimise(lines: Floats, logs: Floats, tolerance: float, start: Floats) -> Floats | None:
    """The dual problem, or None if no weights reach the tolerance.

    At its minimum, each mean is minus the slope of the penalty.
    """

    def objective(b: Floats) -> float:
        penalty = tolerance * np.hypot(b, _ROUNDING).sum() + _RIDGE * (b @ b) / 2
        return float(logsumexp(logs + b @ lines) + penalty)

    b, value = start, objective(start)
    for _ in range(_STEPS):
        shares = softmax(logs + b @ lines)
        means, sizes = lines @ shares, np.hypot(b, _ROUNDING)
        slope = means + tolerance * b / sizes + _RIDGE * b
        # Minus the value is at most the entropy lost, and to put all weight on one donor loses most.
        if value < logs.min():
            return None
        if np.abs(slope).max(initial=0) < 1e-10:
            break
        rooted = (lines - means[:, None]) * np.sqrt(shares)
        curvature = rooted @ rooted.T + np.diag(tolerance * _ROUNDING**2 / sizes**3 + _RIDGE)
        step = np.linalg.solve(curvature, slope)
        for length in 0.5 ** np.arange(40):
            if (lower := objective(b - length * step)) < value - 1e-4 * length * (slope @ step):
                break
        else:
            break
        b, value = b - length * step, lower
    return b
