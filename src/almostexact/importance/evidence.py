"""Can the holdout tell the covariates from noise?"""

import numpy as np
from scipy.special import fdtrc

from almostexact.importance.moments import Moments
from almostexact.importance.penalties import Fit, fit_ridge
from almostexact.runtime.arrays import Bools, Floats

_SCREEN_LEVELS = (0.005, 0.05)  # the level of the screen is 0.15 / covariates, within these


def chance_of_noise(moments: Moments, fit: Fit) -> float:
    """A p-value for the claim that no covariate predicts the outcome.

    It is the smaller of two, doubled: an F test of all covariates together, and the best
    covariate's own, with one effect for both arms and Bonferroni's correction.
    """
    total, rows = moments.squares.sum(), moments.rows.sum() - 2
    if total <= 0 or fit.freedom.sum() < 1e-9:
        return 1.0

    def chance(explained: float, freedom: float) -> float:
        spare = max(rows - freedom, 0.5)
        ratio = max(explained, 0.0) / freedom / max((total - explained) / spare, 1e-300)
        return float(fdtrc(freedom, spare, ratio))

    least = chance(total - fit.residual.sum(), fit.freedom.sum())
    blocks = np.flatnonzero(moments.widths)
    for block in map(moments.block, blocks if least > 1e-6 else ()):
        inverse = np.linalg.inv(fit.matrix[:, block, block].sum(axis=0))
        cross = moments.cross[:, block].sum(axis=0)
        freedom = max((inverse * moments.gram[:, block, block]).sum(), 1e-9)
        least = min(least, len(blocks) * chance(cross @ inverse @ cross, freedom))
    return min(2 * least, 1.0)


def noise_covariates(moments: Moments, protected: Bools) -> Bools:
    """The covariates that add nothing detectable to the others, by least-squares F tests.

    Those that fail given all others are then tried again, best first, given only those kept. So
    one of two twins survives, although each looks idle beside the other.
    """
    level = float(np.clip(0.15 / len(protected), *_SCREEN_LEVELS))
    kept = protected[moments.covariates].copy()
    if moments.rows.min() > 2 * moments.edges[-1]:
        kept |= _chances_given_all(moments) < level
    while not kept.all():
        chances = _chances_given(moments, kept)
        if chances.min() >= level:
            break
        kept[chances.argmin()] = True
    return ~kept[np.argsort(moments.covariates)]


def _chance(gains: Floats, freedom: float, noise: Floats, spare: Floats) -> float:
    """The F test's p-value, with a noise variance for each arm."""
    if freedom < 0.5:
        return 1.0
    return float(fdtrc(freedom, spare.sum(), max((gains / noise).sum(), 0.0) / freedom))


def _noise(moments: Moments, residual: Floats, spare: Floats) -> Floats:
    # The floor keeps rounding error in noise-free data from passing as signal.
    return np.asarray(np.maximum(residual, 1e-6 * moments.squares.sum()) / spare)


def _chances_given_all(moments: Moments) -> Floats:
    fit = fit_ridge(moments, np.full((2, len(moments.widths)), 1e-7))
    spare = np.maximum(moments.rows - 1 - fit.freedom.sum(axis=1), 1)
    noise, chances = _noise(moments, fit.residual, spare), np.ones(len(moments.widths))
    for k in np.flatnonzero(moments.widths):
        block = moments.block(k)
        own = fit.coefficients[:, block]
        gains = np.einsum("ai,aij,aj->a", own, np.linalg.inv(fit.inverse[:, block, block]), own)
        chances[k] = _chance(gains, fit.freedom[:, k].sum(), noise, spare)
    return chances


def _chances_given(moments: Moments, kept: Bools) -> Floats:
    known = np.flatnonzero(np.repeat(kept, moments.widths))
    reach = moments.gram[:, :, known]
    inverse = np.linalg.pinv(reach[:, known], rcond=1e-10, hermitian=True)
    projection = reach @ inverse
    gram = moments.gram - projection @ reach.transpose(0, 2, 1)
    fitted = np.einsum("aij,aj->ai", projection, moments.cross[:, known])
    cross = moments.cross[:, known]
    residual = moments.squares - np.einsum("ai,aij,aj->a", cross, inverse, cross)
    chances = np.ones(len(kept))
    for k in np.flatnonzero(~kept & (moments.widths > 0)):
        block = moments.block(k)
        sizes, directions = np.linalg.eigh(gram[:, block, block])
        along = np.einsum("aij,ai->aj", directions, (moments.cross - fitted)[:, block])
        real = sizes > 1e-6
        gains = (along**2 / np.where(real, sizes, np.inf)).sum(axis=1)
        spare = np.maximum(moments.rows - 1 - len(known) - real.sum(axis=1), 1)
        chances[k] = _chance(gains, real.sum(), _noise(moments, residual - gains, spare), spare)
    return chances
