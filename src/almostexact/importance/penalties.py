"""Choose a ridge penalty for each covariate from the holdout.

One penalty for all would either let a many-level noise column look important or flatten a real
one. So each covariate's level effects get a variance of their own, estimated by MacKay's
fixed-point rule for the marginal likelihood, and the penalty is noise variance over that.
"""

from dataclasses import dataclass

import numpy as np

from almostexact.importance.design_matrix import one_hot_penalty
from almostexact.importance.moments import Moments
from almostexact.runtime.arrays import Floats

# Penalties are in units of an arm's rows per level.
_START = 0.02
_LEAST = 1e-4  # keeps duplicated covariates well conditioned
_MOST = 4.0  # times the block's width: noise keeps a small loss, the same for any number of levels
_MARGIN = 3.0  # standard deviations by which a many-level covariate must beat noise
_ROUNDS = 50
_WORK = 3e10  # a round costs the cube of the columns, so wide designs get fewer


@dataclass(frozen=True)
class Fit:
    """Both arms' ridge fits. Arrays have the arm as first axis."""

    penalties: Floats  # by block
    matrix: Floats  # the penalised Gram matrix
    inverse: Floats
    coefficients: Floats
    norms: Floats  # by block: the squared length of the one-hot coefficients
    freedom: Floats  # by block: effective number of parameters
    residual: Floats  # sum of squares

    def noise(self, moments: Moments) -> Floats:
        spare = np.maximum(moments.rows - 1 - self.freedom.sum(axis=1), 0.5)
        return np.asarray(np.maximum(self.residual / spare, 1e-30))


def fit_ridge(moments: Moments, penalties: Floats) -> Fit:
    block = np.repeat(np.arange(len(moments.widths)), moments.widths)
    shape = one_hot_penalty(moments.widths)
    matrix = moments.gram + penalties[:, block, None] * shape
    inverse = np.linalg.inv(matrix)
    coefficients = np.einsum("aij,aj->ai", inverse, moments.cross)
    norms = moments.block_sums(coefficients * (coefficients @ shape))
    freedom = moments.block_sums(np.einsum("aij,aij->ai", inverse, moments.gram))
    explained = (coefficients * moments.cross).sum(axis=1) + (penalties * norms).sum(axis=1)
    residual = np.maximum(moments.squares - explained, 0.0)
    return Fit(penalties, matrix, inverse, coefficients, norms, freedom, residual)


def light_fit(moments: Moments) -> Fit:
    """A fit close to least squares, with penalties that owe nothing to the outcome."""
    return fit_ridge(moments, _START * _rows_per_level(moments))


def tuned_fit(moments: Moments, fit: Fit) -> Fit:
    """Improve the penalties of `fit` until they settle."""
    widths, unit = np.maximum(moments.widths, 1), _rows_per_level(moments)
    # A covariate escapes the largest penalty only if its F statistic exceeds this.
    hurdle = 1 + _MARGIN * (np.sqrt(widths) - 1) / widths
    for _ in range(int(np.clip(_WORK / moments.edges[-1] ** 3, 8, _ROUNDS))):
        variance = fit.norms.sum(axis=0) / np.maximum(hurdle * fit.freedom.sum(axis=0), 1e-12)
        wanted = fit.noise(moments)[:, None] / np.maximum(variance, 1e-60)
        penalties = np.clip(wanted, _LEAST * unit, _MOST * widths * unit)
        if np.allclose(penalties, fit.penalties, rtol=0.02, atol=0):
            break
        fit = fit_ridge(moments, penalties)
    return fit


def _rows_per_level(moments: Moments) -> Floats:
    return np.asarray(moments.rows[:, None] / (moments.widths + 1))
