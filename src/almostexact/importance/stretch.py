"""Learn the stretch of each covariate for MALTS (Parikh, Rudin and Volfovsky)."""

import numpy as np

from almostexact.encoding.data import Observations
from almostexact.encoding.embedding import Embedding
from almostexact.runtime import progress
from almostexact.runtime.arrays import Bools, Floats

_MOST_ROWS = 1_200  # of each arm: the objective is quadratic in them
_PENALTY = 2e-4  # on the squared stretches, against the outcome's variance
_ROUNDS = 40


def learn_stretch(holdout: Observations, used: Bools, seed: int) -> Floats:
    """Each covariate's squared stretch.

    It minimises the error of predicting each unit's outcome from the others of its arm, weighted
    by exp(-squared distance): the smooth stand-in for nearest neighbours that MALTS uses.
    """
    from scipy.optimize import minimize

    assert holdout.outcome is not None
    embedding, generator, arms = Embedding.of(holdout, used), np.random.default_rng(seed), []
    order = np.lexsort((*embedding.points.T, holdout.outcome))
    for arm in (False, True):
        rows = generator.permutation(order[holdout.treated[order] == arm])[:_MOST_ROWS]
        if len(rows) > 1:
            arms.append(
                (embedding.points[rows], holdout.outcome[rows] - holdout.outcome[rows].mean())
            )
    variance = sum(np.mean(outcome**2) for _, outcome in arms)
    if not variance > 1e-24 * np.abs(holdout.outcome).max() ** 2:
        return np.zeros(len(used))
    covariates, of_dimension = np.unique(embedding.covariates, return_inverse=True)
    calls = iter(range(10**9))

    def objective(stretch: Floats) -> tuple[float, Floats]:
        progress.advance("Learning to stretch", min(next(calls), _ROUNDS - 1), _ROUNDS)
        parts = [
            neighbour_error(points, outcome, stretch[of_dimension] ** 2) for points, outcome in arms
        ]
        slopes = np.bincount(of_dimension, np.sum([slope for _, slope in parts], axis=0))
        value = sum(error for error, _ in parts) / variance + _PENALTY * stretch @ stretch
        return float(value), 2 * stretch * (slopes / variance + _PENALTY)

    start = np.full(len(covariates), min(1.0, 3 / np.sqrt(len(covariates))))
    fitted = minimize(
        objective, start, jac=True, method="L-BFGS-B", options={"maxfun": _ROUNDS, "ftol": 1e-5}
    )
    progress.advance("Learning to stretch", _ROUNDS, _ROUNDS)
    squares = np.zeros(len(used))
    squares[covariates] = fitted.x**2
    return squares


def neighbour_error(points: Floats, outcome: Floats, scales: Floats) -> tuple[float, Floats]:
    """The leave-one-out mean squared error, and its slope in each dimension's squared stretch."""
    weights = (2 * scales * points) @ points.T - points**2 @ scales
    np.fill_diagonal(weights, -np.inf)
    weights -= weights.max(axis=1, keepdims=True)
    np.exp(np.maximum(weights, -300, out=weights), out=weights)
    weights /= weights.sum(axis=1, keepdims=True)
    fitted = weights @ outcome
    residuals = outcome - fitted
    # The error's slope in each pair's squared distance. Each row of it sums to zero.
    weights *= outcome - fitted[:, None]
    weights *= (2 / len(outcome) * residuals)[:, None]
    slopes = weights.sum(axis=0) @ points**2 - 2 * (points * (weights @ points)).sum(axis=0)
    return float(np.mean(residuals**2)), slopes
