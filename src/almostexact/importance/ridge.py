"""The learned ridge loss (Full-AME)."""

import numpy as np

from almostexact.importance.loss import MonotoneLoss
from almostexact.importance.moments import Moments
from almostexact.importance.penalties import Fit
from almostexact.importance.ridge_kernel import SURCHARGE, TICKS, RidgeModel
from almostexact.runtime.arrays import Floats


def ridge_loss(moments: Moments, fit: Fit) -> MonotoneLoss:
    """PE is each arm's penalised objective per row, summed over the arms."""
    worst = float((moments.squares / moments.rows).sum())
    gain = float(((fit.coefficients * moments.cross).sum(axis=1) / moments.rows).sum())
    unit = 1 / np.sqrt(moments.rows * gain)[:, None]
    coefficients = fit.coefficients * unit
    inverse = (fit.inverse + fit.inverse.transpose(0, 2, 1)) / 2

    # With H[j,j] = LL', `whiten` holds each inv(L), so that whiten H whiten' has unit blocks.
    whiten, own = np.zeros_like(inverse), np.zeros_like(coefficients)
    for block in map(moments.block, np.flatnonzero(moments.widths)):
        whiten[:, block, block] = np.linalg.inv(np.linalg.cholesky(inverse[:, block, block]))
        own[:, block] = np.einsum("aij,aj->ai", fit.matrix[:, block, block], coefficients[:, block])
    correlation = whiten @ inverse @ whiten.transpose(0, 2, 1)
    whitened = np.einsum("aij,aj->ai", whiten, coefficients)
    products = (whitened[:, :, None] * correlation * whitened[:, None, :]).sum(axis=0)
    overlaps = moments.block_sums(moments.block_sums(products).T)

    # H is at most its block diagonal times this eigenvalue, which makes the floors additive.
    stretch: Floats = np.linalg.eigvalsh(correlation)[:, -1:] * (1 + 1e-9)
    floors = (moments.block_sums(whitened**2) / stretch).sum(axis=0)
    # The variance of a covariate's own term stays large where a twin makes it cheap to drop.
    priority = moments.block_sums(own * coefficients).sum(axis=0)

    block_of = np.argsort(moments.covariates)
    model = RidgeModel(
        matrices=np.ascontiguousarray([inverse, fit.matrix]),
        vectors=np.ascontiguousarray([coefficients, moments.cross * unit]),
        edges=moments.edges,
        covariates=moments.covariates,
        overlaps=np.ascontiguousarray(overlaps[np.ix_(block_of, block_of)]),
    )
    square = moments.spread * moments.spread
    return MonotoneLoss(
        names=moments.names,
        scale=TICKS,
        errors=(max(worst - gain, 0.0) * square, worst * square),
        floors=np.maximum((floors[block_of] * TICKS).astype(np.int64) - 1, 0) + SURCHARGE,
        priority=priority[block_of],
        model=model,
    )
