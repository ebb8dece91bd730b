"""The ridge loss of a covariate set, from Gram matrices alone.

With A the penalised Gram matrix, c = X'y, H = inv(A) and b = Hc, dropping the columns S raises
the objective by b[S]' inv(H[S,S]) b[S]. The sweep operator gives the same form from any base set:
with N and v swept for that base, a set that differs from it in the columns T has the base's loss
plus v[T]' inv(N[T,T]) v[T]. The base that leaves the fewest columns to factorise is used.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.runtime.compiler import kernel, subroutine

TICKS = 10**11  # a learned loss is rounded to whole ticks, far above its rounding error
SURCHARGE = 2  # ticks for each covariate dropped: a set then scores below all its supersets
PANEL = 8  # rows that are factorised side by side
_END = 2**32 - 1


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

    factors: Floats  # [base, arm]: L, below its diagonal
    solved: Floats  # [base, column]: each arm's inv(L) v, then each arm's reciprocal of D
    columns: Ints  # [base]: the columns factorised, ended by _END
    panel: Floats  # [column, arm, row]: the rows of LD in hand


def workspace(model: RidgeModel) -> Workspace:
    bases, most = len(model.bases), int(model.edges[-1]) // 2 + 1
    columns = np.full((bases, most + 1), _END, np.uint32)
    return Workspace(
        np.empty((bases, 2, most, most)),
        np.empty((bases, most, 4)),
        columns,
        np.empty((most, 2, PANEL)),
    )


@intrinsic  # type: ignore[untyped-decorator]
def _subtract_products(typing: Any, panel: Any, control: Any, treated: Any, k: Any) -> Any:
    """panel[k] -= the sum over m < k of panel[m] times each arm's factor m, as two SIMD vectors.

    Numba does not vectorise across a row, and sums along one are too short to gain from it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, *factors = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        vector, size = ir.VectorType(ir.DoubleType(), PANEL), arguments[3]
        rows = builder.bitcast(rows, vector.as_pointer())
        first = ir.Constant(ir.VectorType(ir.IntType(32), PANEL), None)

        def place(m: Any, arm: int) -> Any:
            return builder.gep(rows, [builder.add(builder.add(m, m), m.type(arm))])

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in factors]
        with cgutils.for_range(builder, size) as loop:
            for arm, (factor, total) in enumerate(zip(factors, sums, strict=True)):
                one = builder.insert_element(
                    vector(None), builder.load(builder.gep(factor, [loop.index])), ir.IntType(32)(0)
                )
                product = builder.fmul(
                    builder.load(place(loop.index, arm), align=8),
                    builder.shuffle_vector(one, one, first),
                )
                builder.store(builder.fadd(builder.load(total), product), total)
        for arm, total in enumerate(sums):
            builder.store(
                builder.fsub(builder.load(place(size, arm), align=8), builder.load(total)),
                place(size, arm),
                align=8,
            )

    return types.void(panel, control, treated, types.int64), generate


@subroutine
def _extend(
    matrix: Floats,
    vector: Floats,
    columns: Ints,
    start: int,
    stop: int,
    lower: Floats,
    z: Floats,
    panel: Floats,
) -> None:
    """Add the rows from start to stop, at most a panel's worth, to both arms' factors."""
    for lane in range(PANEL):
        column = columns[min(start + lane, stop - 1)]
        control, treated = matrix[0, column], matrix[1, column]
        for k in range(stop):
            panel[k, 0, lane], panel[k, 1, lane] = control[columns[k]], treated[columns[k]]
    for k in range(stop):
        if k >= start:
            own, control, treated = np.uint64(k - start), lower[0, k], lower[1, k]
            first, second = vector[0, columns[k]], vector[1, columns[k]]
            for m in range(np.uint64(k)):
                control[m] = one = panel[m, 0, own] * z[m, 2]
                treated[m] = other = panel[m, 1, own] * z[m, 3]
                first, second = first - one * z[m, 0], second - other * z[m, 1]
            z[k, 0], z[k, 1] = first, second
        _subtract_products(panel, lower[0, k], lower[1, k], k)
        if k >= start:
            z[k, 2], z[k, 3] = 1.0 / panel[k, 0, k - start], 1.0 / panel[k, 1, k - start]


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
    width, known, size = 0, 0, 0
    for block in range(dropped.size):
        size += dropped[model.covariates[block]]
        if dropped[model.covariates[block]] != model.bases[base, block]:
            for column in range(edges[block], edges[block + 1]):
                known += known == width and columns[width] == column
                columns[width] = column
                width += 1
    if known < width:
        columns[width] = _END
    for start in range(known, width, PANEL):
        _extend(
            model.matrices[base],
            model.vectors[base],
            columns,
            start,
            min(start + PANEL, width),
            lower,
            z,
            space.panel,
        )
    loss = model.base_losses[base]
    for i in range(width):
        loss += z[i, 0] * z[i, 0] * z[i, 2] + z[i, 1] * z[i, 1] * z[i, 3]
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
