"""The ridge loss of a covariate set, from Gram matrices alone.

With A the penalised Gram matrix, c = X'y, H = inv(A) and b = Hc, dropping the columns S raises
the objective by b[S]' inv(H[S,S]) b[S]. The sweep operator gives the same form from any base set:
with N and v swept for that base, a set that differs from it in the columns T has the base's loss
plus v[T]' inv(N[T,T]) v[T]. The base that leaves the fewest columns to factorise is used.
"""

from typing import Any, NamedTuple

import numpy as np

from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.runtime.compiler import inlined, kernel, subroutine
from almostexact.runtime.parallel import private
from almostexact.runtime.vector_kernel import BYTES, filled, load, load_pair, store

TICKS = 10**11  # a learned loss is rounded to whole ticks, far above its rounding error
SURCHARGE = 2  # ticks for each covariate dropped: a set then scores below all its supersets
_PANEL = 8  # rows that are factorised side by side. With both arms they fill two vectors.
_DOUBLES, _SINGLES = BYTES // 8, BYTES // 4  # numbers in a vector
_COLUMN = 2 * _PANEL  # numbers in a column of a panel
_ROUNDING = 2.0**-23
_NIL, _TINY, _MOST_SCALE = np.float32(0), np.float32(1e-30), np.float32(4)


class RidgeModel(NamedTuple):
    """Both arms' fits, scaled so that the losses of the arms add up to 1 for the full set."""

    matrices: Floats  # [base, row, column, arm]: N
    vectors: Floats  # [base, column, arm]: v
    bases: Bools  # [base, block]: whether it is dropped; the first base drops nothing
    changes: (
        Floats  # [block, base]: what dropping it adds to the size of T; then that size for no set
    )
    base_losses: Floats
    edges: Ints  # block k has the columns edges[k] to edges[k + 1]
    covariates: Ints  # the covariate of each block
    overlaps: Floats  # v_j' H v_k over both arms, where v_j = inv(H[j,j]) b[j]; see `padded`


class Workspace(NamedTuple):
    """The last LDL' factors for each base, of which the next set reuses the common panels."""

    factors: Floats  # [base, panel, column, row, arm]: L
    solved: (
        Floats  # [base, column]: a vector of inv(L) v and one of 1 / D, in which the arms alternate
    )
    columns: Ints  # [base]: the number of columns factorised, and then those columns
    wanted: Ints  # the columns T of the set in hand
    numbers: Ints  # 0, 1, 2 and so on
    panel: Floats  # [column, row, arm]: the rows of LD in hand, and last what is left of their v
    sums: Floats  # of a set's rows of overlaps or changes
    scales: Floats  # of those rows


def padded(table: Floats) -> Floats:
    """In single precision, with rows of whole pairs of vectors."""
    height, width = table.shape
    rows = private((height, width + -width % (2 * _SINGLES)), np.float32)
    rows[:, :width] = np.where(np.abs(table) < 1e-25, 0, table)
    return rows


def workspace(model: RidgeModel) -> Workspace:
    bases, columns = len(model.bases), int(model.edges[-1])
    panels = columns // 2 // _PANEL + 1
    most = panels * _PANEL
    return Workspace(
        factors=private((bases, panels, most, _PANEL, 2), np.float64),
        solved=private((bases, most, 2, _DOUBLES), np.float64),
        columns=private((bases, most + 1), np.uint32),
        wanted=private(most + _SINGLES, np.uint32),
        numbers=np.arange(columns + _SINGLES, dtype=np.uint32),
        panel=private((most + 1, _PANEL, 2), np.float64),
        sums=private(model.overlaps.shape[1], np.float32),
        scales=private(model.overlaps.shape[1], np.float32),
    )


@inlined
def _settle(
    panel: Floats, lower: Floats, solved: Floats, start: int, k: int, top: Any, bottom: Any
) -> None:
    """Record the finished column k of LD, in the panel whose first row is `start`."""
    place, left = k * _COLUMN, panel.size - _COLUMN
    store(panel, place, top)
    store(panel, place + _DOUBLES, bottom)
    if k >= start:
        store(solved, place, load_pair(panel, left + 2 * (k - start)))
        store(solved, place + _DOUBLES, filled(1.0) / load_pair(panel, place + 2 * (k - start)))
    z, reciprocal = load(solved, place), load(solved, place + _DOUBLES)
    top, bottom = top * reciprocal, bottom * reciprocal
    store(lower, start * lower.shape[1] * 2 + place, top)
    store(lower, start * lower.shape[1] * 2 + place + _DOUBLES, bottom)
    store(panel, left, load(panel, left) - top * z)
    store(panel, left + _DOUBLES, load(panel, left + _DOUBLES) - bottom * z)


@subroutine
def _factorise_panel(model: RidgeModel, space: Workspace, base: int, start: int, stop: int) -> None:
    """Add the rows from start to stop to both arms' factors, two columns at a time.

    Lanes past `stop` repeat the last row, and nothing reads what they come to.
    """
    columns, panel, lower, solved = (
        space.wanted,
        space.panel,
        space.factors[base],
        space.solved[base],
    )
    for lane in range(_PANEL):
        column = columns[min(start + lane, stop - 1)]
        row, vector = model.matrices[base, column], model.vectors[base, column]
        for k in range(stop):
            panel[k, lane, 0], panel[k, lane, 1] = row[columns[k], 0], row[columns[k], 1]
        panel[-1, lane, 0], panel[-1, lane, 1] = vector[0], vector[1]
    for k in range(0, stop, 2):
        place = k * _COLUMN
        top, bottom = load(panel, place), load(panel, place + _DOUBLES)
        next_top, next_bottom = (
            load(panel, place + _COLUMN),
            load(panel, place + _COLUMN + _DOUBLES),
        )
        own = (k >> 3) * lower.shape[1] * _COLUMN + 2 * (k & 7)  # where row k of L starts
        for m in range(0, place, _COLUMN):
            high, low = load(panel, m), load(panel, m + _DOUBLES)
            one, other = load_pair(lower, own + m), load_pair(lower, own + m + 2)
            top, bottom = top - high * one, bottom - low * one
            next_top, next_bottom = next_top - high * other, next_bottom - low * other
        _settle(panel, lower, solved, start, k, top, bottom)
        if k + 1 < stop:
            other = load_pair(lower, own + place + 2)
            _settle(
                panel,
                lower,
                solved,
                start,
                k + 1,
                next_top - top * other,
                next_bottom - bottom * other,
            )


@subroutine
def score(model: RidgeModel, space: Workspace, dropped: Bools) -> int:
    """The set's loss in ticks, plus its surcharge. It depends on the set alone."""
    edges, wanted, stride = model.edges, space.wanted, model.changes.shape[1]
    widths, size = load(model.changes, dropped.size * stride), 0
    for block in range(dropped.size):
        gone = dropped[model.covariates[block]]
        widths = widths + filled(np.float32(gone)) * load(model.changes, block * stride)
        size += gone
    store(space.sums, 0, widths)
    base = width = known = 0
    for candidate in range(model.bases.shape[0]):
        base = candidate if space.sums[candidate] < space.sums[base] else base
    for block in range(dropped.size):
        first = edges[block]
        count = (edges[block + 1] - first) * (
            dropped[model.covariates[block]] != model.bases[base, block]
        )
        store(wanted, width, load(space.numbers, first))  # what is too much is written over
        for k in range(_SINGLES, count):
            wanted[width + k] = first + k
        width += count

    columns = space.columns[base]
    while known < min(width, columns[0]) and columns[known + 1] == wanted[known]:
        known += 1
    if known < width:
        columns[0] = width
        for k in range(known, width):
            columns[k + 1] = wanted[k]
        for start in range(known - known % _PANEL, width, _PANEL):
            _factorise_panel(model, space, base, start, min(start + _PANEL, width))
    loss, z = model.base_losses[base], space.solved[base]
    for k in range(width):
        loss += z[k, 0, 0] * z[k, 0, 0] * z[k, 1, 0] + z[k, 0, 1] * z[k, 0, 1] * z[k, 1, 1]
    return int(min(max(loss, 0.0), 1.0) * TICKS + 0.5) + SURCHARGE * size


@subroutine
def lower_bound(model: RidgeModel, space: Workspace, members: Ints, size: int, enough: int) -> int:
    """At most the score of the first `size` of `members`. It stops at a bound above `enough`.

    By Cauchy-Schwarz, b' inv(H) b >= (v'b)^2 / v'Hv for any v. First take each block's own best v.
    Then scale each by one of Jacobi's steps, which brings the bound within about 1% of the loss.
    """
    overlaps, sums, scales, width = model.overlaps, space.sums, space.scales, space.sums.size
    for k in range(size):
        scales[k] = 1
    bound = 0
    for _ in range(2):
        for first in range(0, width, 2 * _SINGLES):
            low = high = filled(np.float32(0))
            for k in range(size):
                place, scale = members[k] * width + first, filled(scales[k])
                low = low + scale * load(overlaps, place)
                high = high + scale * load(overlaps, place + _SINGLES)
            store(sums, first, low)
            store(sums, first + _SINGLES, high)
        along = across = squares = 0.0
        for k in range(size):
            j, own = members[k], np.float64(scales[k])
            alone = np.float64(overlaps[j, j])
            along, across, squares = (
                along + own * alone,
                across + own * sums[j],
                squares + own * own * alone,
            )
            scales[k] = min(
                max(np.float32(2) - sums[j] / (overlaps[j, j] + _TINY), _NIL), _MOST_SCALE
            )
        # The overlaps' sizes add up to at most `size * squares`, which bounds the rounding error.
        loss = along * along / (across + (size + 6) * size * squares * _ROUNDING + 1e-30)
        bound = max(bound, int(loss * TICKS) - 2)
        if bound + SURCHARGE * size > enough:
            break
    return bound + SURCHARGE * size


@kernel
def score_all(model: RidgeModel, space: Workspace, dropped: Bools, scores: Ints) -> None:
    for i in range(scores.size):
        scores[i] = score(model, space, dropped[i])
