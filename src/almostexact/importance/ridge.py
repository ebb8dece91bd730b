"""The learned ridge loss (Full-AME)."""

import numpy as np

from almostexact.importance.loss import MonotoneLoss, floors_from_overlaps
from almostexact.importance.moments import Moments
from almostexact.importance.penalties import Fit
from almostexact.importance.ridge_kernel import SURCHARGE, TICKS, RidgeModel, padded
from almostexact.runtime.arrays import Bools, Floats

_MOST_BASES = 9  # the kernel has room for 14
_WORK = 4e9  # a base costs the cube of the columns, so wide designs get fewer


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
    alone = np.maximum(overlaps.diagonal(), 1e-300)
    # The greater its loss, or the fewer units differ on it, the less often a covariate is dropped.
    variances = moments.block_sums(np.einsum("aii->i", moments.gram))
    tighter = floors_from_overlaps(overlaps, alone / np.maximum(variances, 1e-300)) * (1 - 1e-7)
    floors = max(floors, tighter, key=lambda own: (own / alone).sum())
    # The variance of a covariate's own term stays large where a twin makes it cheap to drop.
    priority = moments.block_sums(own * coefficients).sum(axis=0)

    block_of = np.argsort(moments.covariates)
    priority = priority / np.log2(np.maximum(moments.widths, 1) + 1)  # for each bit of a key
    bases = _bases(priority, int(moments.edges[-1]))
    swept = [
        _sweep(fit.matrix, moments.cross * unit, np.repeat(base, moments.widths))
        for base in bases[1:]
    ]
    matrices, vectors, base_losses = map(
        np.array, zip((inverse, coefficients, 0.0), *swept, strict=True)
    )
    model = RidgeModel(
        matrices=np.ascontiguousarray(np.moveaxis(matrices, 1, -1)),
        vectors=np.ascontiguousarray(np.moveaxis(vectors, 1, -1)),
        bases=bases,
        changes=padded(
            np.vstack([(np.where(bases, -1, 1) * moments.widths).T, bases @ moments.widths])
        ),
        base_losses=base_losses,
        edges=moments.edges,
        covariates=moments.covariates,
        overlaps=padded(overlaps[np.ix_(block_of, block_of)]),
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


def _bases(priority: Floats, columns: int) -> Bools:
    """Nothing, everything, and where factorising is slow, sets like those that units end up with."""
    between = 0 if columns < 48 else int(min(_WORK / columns**3, _MOST_BASES))
    sizes = np.unique(np.linspace(0, len(priority), between + 2).round())
    return np.argsort(np.argsort(priority, kind="stable")) < sizes[:, None]


def _sweep(matrix: Floats, cross: Floats, dropped: Bools) -> tuple[Floats, Floats, float]:
    """Minus the Gram matrix swept on the kept columns, the vector swept likewise, and the loss."""
    kept, gone = np.flatnonzero(~dropped), np.flatnonzero(dropped)
    inverse = np.linalg.inv(matrix[:, kept[:, None], kept])
    reach = matrix[:, kept[:, None], gone]
    slopes, swept, vector = inverse @ reach, np.empty_like(matrix), np.empty_like(cross)
    swept[:, kept[:, None], kept] = inverse
    swept[:, kept[:, None], gone] = -slopes
    swept[:, gone[:, None], kept] = -slopes.transpose(0, 2, 1)
    swept[:, gone[:, None], gone] = (
        reach.transpose(0, 2, 1) @ slopes - matrix[:, gone[:, None], gone]
    )
    vector[:, kept] = np.einsum("aij,aj->ai", inverse, cross[:, kept])
    vector[:, gone] = cross[:, gone] - np.einsum("aij,ai->aj", reach, vector[:, kept])
    return swept, vector, 1 - float((vector[:, kept] * cross[:, kept]).sum())
