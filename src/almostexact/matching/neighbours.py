"""MALTS: nearest neighbours in a stretched space, alone or within almost-exact groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from almostexact.encoding.data import EncodedData, name_order
from almostexact.matching.distances import Neighbours
from almostexact.matching.groups import Groups
from almostexact.matching.membership import Listed
from almostexact.matching.packing import Layout
from almostexact.matching.rules import Rules
from almostexact.runtime import parallel, progress
from almostexact.runtime.arrays import Bools, Floats, Ints

_QUERIES = 4_096  # at a time, which bounds memory and the wait for Ctrl-C
_BRUTE_FORCE = 200_000  # differences that are quicker to take than a tree is to build


@dataclass(frozen=True)
class _Cells:
    """Units of one arm with the same covariates. They are neighbours together or not at all."""

    of_row: Ints
    rows: Ints  # one of each
    units: Ints
    treated: Bools
    points: Floats

    @classmethod
    def of(cls, data: EncodedData, offered: Bools, points: Floats) -> "_Cells":
        rows = np.flatnonzero(offered)
        by_name = name_order(data.names)
        columns = [_values(data, j)[rows] for j in by_name[::-1]] + [data.treated[rows]]
        order = np.lexsort(columns)
        new = np.append(True, np.any([c[order][1:] != c[order][:-1] for c in columns], axis=0))
        of_row = np.full(data.rows, np.count_nonzero(new), np.int32)
        of_row[rows[order]] = new.cumsum() - 1
        firsts = rows[order][new]
        return cls(of_row, firsts, np.bincount(of_row[rows]), data.treated[firsts], points[firsts])


def _values(data: EncodedData, j: int) -> Floats:
    values = data.covariates[j].values
    return data.codes[j] if values is None else values


def neighbour_groups(
    data: EncodedData,
    offered: Bools,
    points: Floats,
    strata: Groups | None,
    neighbors: int,
    rules: Rules,
) -> Groups:
    """A unit's group is its nearest `neighbors` of each arm, among the members of its stratum.

    Its loss is its mean squared distance to those of the other arm, where 1 is that of two random
    units; or its stratum's loss, if that is more.
    """
    cells = _Cells.of(data, offered, points if points.shape[1] else np.zeros((data.rows, 1)))
    size, done = len(cells.rows), 0
    pairs = [np.empty((2, 0), np.int64)]
    losses, others = np.full(size, np.nan), np.zeros(size)
    for owners, members, least in _strata(cells, strata):
        for arm in (False, True):
            candidates = members[cells.treated[members] == arm]
            for asked, nearest, squares in _nearest(cells, owners, candidates, neighbors):
                units = cells.units[nearest]
                units = units * (units.cumsum(axis=1) - units < neighbors)
                pairs.append(
                    np.array([np.repeat(asked, (units > 0).sum(axis=1)), nearest[units > 0]])
                )
                across = cells.treated[asked] != arm
                others[asked[across]] = units[across].sum(axis=1)
                mean = (units * squares)[across].sum(axis=1) / others[asked[across]]
                losses[asked[across]] = np.clip(mean, least, 1.0)
                progress.advance("Matching", done := done + len(asked), 2 * size + 1)
    progress.advance("Matching", 1, 1)

    matched = np.flatnonzero(rules.allows(losses) & (others >= rules.min_matches))
    of_cell = np.full(size + 1, -1, np.int32)
    of_cell[matched] = np.arange(len(matched))
    owner, member = (joined := np.concatenate(pairs, axis=1))[:, of_cell[joined[0]] >= 0]
    dropped = np.zeros((len(matched), len(data.names)), bool)
    for j in range(len(data.names)):
        values = _values(data, j)[cells.rows]
        dropped[of_cell[owner[values[owner] != values[member]]], j] = True
    layout = Layout.plan(data.covariates, range(len(data.names)))
    slots = 2 * of_cell[owner].astype(np.int64) + cells.treated[member]
    return Groups(
        of_row=of_cell[cells.of_row],
        set_of_group=np.arange(len(matched)),
        sets=layout.sets(dropped),
        losses=losses[matched],
        scores=np.arange(len(matched)),
        stop=None,
        layout=layout,
        membership=Listed.from_pairs(len(matched), size, cells.of_row, slots, member),
    )


def _strata(cells: _Cells, strata: Groups | None) -> Iterator[tuple[Ints, Ints, float]]:
    """For each stratum: the cells that it is the main group of, all its cells, and its loss."""
    if strata is None:
        yield (everyone := np.arange(len(cells.rows))), everyone, 0.0
        return
    owned = _lists(strata.of_row[cells.rows] + 1, strata.size + 1)[1:]
    in_profile = _lists(strata.membership.cell_of_row[cells.rows], strata.membership.cells)
    for block in strata.membership.blocks():
        for k in range(len(block.bounds) // 2):
            profiles = block.cells[block.bounds[2 * k] : block.bounds[2 * k + 2]]
            members = np.sort(np.concatenate([in_profile[profile] for profile in profiles]))
            group = block.first + k
            yield owned[group], members, float(strata.losses[strata.set_of_group[group]])


def _lists(labels: Ints, size: int) -> list[Ints]:
    """The positions of each label."""
    return np.split(
        np.argsort(labels, kind="stable"), np.bincount(labels, minlength=size).cumsum()[:-1]
    )


def _nearest(
    cells: _Cells, asked: Ints, candidates: Ints, most: int
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """In pieces: cells, their nearest candidates in order, and the squared distances to those."""
    most, points = min(most, len(candidates)), cells.points[candidates]
    if len(asked) * points.size <= _BRUTE_FORCE:
        squares = np.square(cells.points[asked, None] - points).sum(axis=2)
        order = np.argsort(squares, axis=1, kind="stable")[:, :most]
        yield (
            asked,
            *_itself_first(
                asked, candidates, candidates[order], np.take_along_axis(squares, order, 1)
            ),
        )
        return
    neighbours = Neighbours(points)
    for span in parallel.spans(len(asked), _QUERIES):
        own = asked[slice(*span)]
        order, squares = neighbours.of(cells.points[own], most)
        yield own, *_itself_first(own, candidates, candidates[order], squares)


def _itself_first(
    asked: Ints, candidates: Ints, nearest: Ints, squares: Floats
) -> tuple[Ints, Floats]:
    """A unit is in its own group, even where others tie with it at a distance of zero."""
    own = candidates[np.minimum(np.searchsorted(candidates, asked), len(candidates) - 1)] == asked
    nearest = np.where(own[:, None] & (nearest == asked[:, None]), nearest[:, :1], nearest)
    nearest[own, 0] = asked[own]
    return nearest, squares
