"""The ridge loss of a covariate set, from Gram matrices alone.

With A the penalised Gram matrix, c = X'y, H = inv(A) and b = Hc, dropping the columns S raises
the objective by b[S]' inv(H[S,S]) b[S]. The sweep operator gives the same form from any base set:
with N and v swept for that base, a set that differs from it in the columns T has the base's loss
plus v[T]' inv(N[T,T]) v[T]. The base that leaves the fewest columns to factorise is used.
"""

from typing import NamedTuple

import numpy as np

from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.runtime.compiler import kernel, subroutine, vectorised

TICKS = 10**11  # a learned loss is rounded to whole ticks, far above its rounding error
SURCHARGE = 2  # ticks for each covariate dropped: a set then scores below all its supersets


class RidgeModel(NamedTuple):
    """Both arms' fits, scaled so that the losses of the arms add up to 1 for the full set."""

    matrices: Floats  # [base, arm]: N
    vectors: Floats  # [base, arm]: v
    bases: Bools  # [base, block]: whether it is dropped; the first base drops nothing
    base_losses: Floats
    edges: Ints  # block k has the columns edges[k] to edges[k + 1]
    covariates: Ints  # the covariate of each block
    overlaps: Floats  # v_j' H v_k over both arms, where v_j = inv(H[j,j]) b[j]


class Workspace(NamedTuple):
    """The last LDL' factors for each base, of which the next set reuses the common rows."""

    factors: Floats  # [base, arm]: L, with the reciprocal of D on its diagonal
    solved: Floats  # [base, arm]: inv(L) v
    columns: Ints  # [base]: the columns factorised, ended by -1
    row: Floats  # [arm]: the row of LD in hand


def workspace(model: RidgeModel) -> Workspace:
    bases, most = len(model.bases), int(model.edges[-1]) // 2 + 1
    columns = np.full((bases, most + 1), -1, np.int64)
    return Workspace(np.empty((bases, 2, most, most)), np.empty((bases, 2, most)), columns, np.empty((2, most)))


@vectorised
def _two_dots(a: Floats, b: Floats, c: Floats, d: Floats, size: int) -> tuple[float, float]:
    first = second = 0.0
    for k in range(size):
        first += a[k] * b[k]
        second += c[k] * d[k]
    return first, second


@subroutine
def _extend(matrix: Floats, vector: Floats, columns: Ints, i: int, lower: Floats, z: Floats, row: Floats) -> None:
    """Add row i to both arms' factors. The arms go together, to overlap their latencies."""
    column = columns[i]
    for k in range(i):
        first, second = _two_dots(row[0], lower[0, k], row[1], lower[1, k], k)
        row[0, k] = matrix[0, column, columns[k]] - first
        row[1, k] = matrix[1, column, columns[k]] - second
    for arm in range(2):
        pivot, left = matrix[arm, column, column], vector[arm, column]
        for k in range(i):
            lower[arm, i, k] = entry = row[arm, k] * lower[arm, k, k]
            pivot -= entry * row[arm, k]
            left -= entry * z[arm, k]
        lower[arm, i, i], z[arm, i] = 1.0 / pivot, left


@subroutine
def score(model: RidgeModel, space: Workspace, dropped: Bools) -> int:
    """The set's loss in ticks, plus its surcharge. It depends on the set alone."""
    edges, base, fewest = model.edges, 0, 2**62
    for candidate in range(model.bases.shape[0]):
        width = 0
        for block in range(dropped.size):
            differs = dropped[model.covariates[block]] != model.bases[candidate, block]
            width += differs * (edges[block + 1] - edges[block])
        if width < fewest:
            base, fewest = candidate, width
    columns, lower, z = space.columns[base], space.factors[base], space.solved[base]
    i, size, loss = 0, 0, model.base_losses[base]
    for block in range(dropped.size):
        size += dropped[model.covariates[block]]
        if dropped[model.covariates[block]] != model.bases[base, block]:
            for column in range(edges[block], edges[block + 1]):
                if columns[i] != column:
                    columns[i], columns[i + 1] = column, -1
                    _extend(model.matrices[base], model.vectors[base], columns, i, lower, z, space.row)
                loss += z[0, i] * z[0, i] * lower[0, i, i] + z[1, i] * z[1, i] * lower[1, i, i]
                i += 1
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
