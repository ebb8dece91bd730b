"""The ridge loss of a covariate set, from Gram matrices alone.

With A the penalised Gram matrix, c = X'y, H = inv(A) and b = Hc, dropping the columns S raises
the objective by b[S]' inv(H[S,S]) b[S]. That also equals c'b - c[K]' inv(A[K,K]) c[K] for the
kept columns K. Whichever side has fewer columns is factorised.
"""

from typing import NamedTuple

import numpy as np

from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.runtime.compiler import kernel, subroutine, vectorised

TICKS = 10**11  # a learned loss is rounded to whole ticks, far above its rounding error
SURCHARGE = 2  # ticks for each covariate dropped: a set then scores below all its supersets


class RidgeModel(NamedTuple):
    """Both arms' fits, scaled so that the losses of the arms add up to 1 for the full set."""

    matrices: Floats  # [side, arm]: H for side 0 (dropped), A for side 1 (kept)
    vectors: Floats  # [side, arm]: b for side 0, c for side 1
    edges: Ints  # block k has the columns edges[k] to edges[k + 1]
    covariates: Ints  # the covariate of each block
    overlaps: Floats  # v_j' H v_k over both arms, where v_j = inv(H[j,j]) b[j]


class Workspace(NamedTuple):
    """The last Cholesky factor of each side, of which the next set reuses the common rows."""

    factors: Floats  # [side, arm]; the diagonal holds reciprocals
    solved: Floats  # [side, arm]: the vector after forward substitution
    columns: Ints  # [side]: the columns factorised, ended by -1


def workspace(model: RidgeModel) -> Workspace:
    most = int(model.edges[-1]) // 2 + 1
    columns = np.full((2, most + 1), -1, np.int64)
    return Workspace(np.empty((2, 2, most, most)), np.empty((2, 2, most)), columns)


@vectorised
def _two_dots(a: Floats, b: Floats, c: Floats, d: Floats, size: int) -> tuple[float, float]:
    first = second = 0.0
    for k in range(size):
        first += a[k] * b[k]
        second += c[k] * d[k]
    return first, second


@subroutine
def _extend(
    matrix: Floats, vector: Floats, columns: Ints, i: int, lower: Floats, z: Floats
) -> None:
    """Add row i to both arms' factors. The arms go together, to overlap their latencies."""
    column = columns[i]
    control, treated = lower[0, i], lower[1, i]
    for k in range(i):
        first, second = _two_dots(control, lower[0, k], treated, lower[1, k], k)
        control[k] = (matrix[0, column, columns[k]] - first) * lower[0, k, k]
        treated[k] = (matrix[1, column, columns[k]] - second) * lower[1, k, k]
    for arm in range(2):
        row = lower[arm, i]
        square, known = _two_dots(row, row, row, z[arm], i)
        row[i] = 1.0 / np.sqrt(matrix[arm, column, column] - square)
        z[arm, i] = (vector[arm, column] - known) * row[i]


@subroutine
def score(model: RidgeModel, space: Workspace, dropped: Bools) -> int:
    """The set's loss in ticks, plus its surcharge. It depends on the set alone."""
    edges, size, width = model.edges, 0, 0
    for block in range(dropped.size):
        if dropped[model.covariates[block]]:
            size += 1
            width += edges[block + 1] - edges[block]
    side = 1 if 2 * width > edges[dropped.size] else 0
    columns, z = space.columns[side], space.solved[side]
    i, total = 0, 0.0
    for block in range(dropped.size):
        if dropped[model.covariates[block]] == (side == 0):
            for column in range(edges[block], edges[block + 1]):
                if columns[i] != column:
                    columns[i], columns[i + 1] = column, -1
                    _extend(
                        model.matrices[side],
                        model.vectors[side],
                        columns,
                        i,
                        space.factors[side],
                        z,
                    )
                total += z[0, i] * z[0, i] + z[1, i] * z[1, i]
                i += 1
    loss = 1.0 - total if side else total
    return int(min(max(loss, 0.0), 1.0) * TICKS + 0.5) + SURCHARGE * size


@subroutine
def lower_bound(model: RidgeModel, members: Ints, size: int) -> int:
    """At most the score of the first `size` of `members`, in time quadratic in the covariates.

    By Cauchy-Schwarz, b' inv(H) b >= (v'b)^2 / v'Hv for any v. Take each block's own best v.
    """
    along = across = 0.0
    for a in range(size):
        row = model.overlaps[members[a]]
        along += row[members[a]]
        shared = 0.0
        for b in range(a):
            shared += row[members[b]]
        across += shared
    # The added term covers cancellation in the denominator.
    loss = along * along / (along * (1 + 1e-9) + 2 * across) if along > 0 else 0.0
    return max(int(loss * TICKS) - 2, 0) + SURCHARGE * size


@kernel
def score_all(model: RidgeModel, space: Workspace, dropped: Bools, scores: Ints) -> None:
    for i in range(scores.size):
        scores[i] = score(model, space, dropped[i])
