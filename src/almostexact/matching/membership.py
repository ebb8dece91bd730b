"""Who is in each group, as sums over members and their transpose.

With replacement, member lists can be quadratic in the rows. They are kept only while they fit a
budget that is linear in the rows, and otherwise looked up again, a block at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from almostexact.matching.kernels import trie_kernel
from almostexact.matching.profiles import Profiles, new_stack
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats, Ints, Words

_GROUPS_PER_SPAN = 1 << 15
_BLOCK_ENTRIES = 1 << 21
_KEPT_PER_PROFILE = 16


class Block(NamedTuple):
    """The members of consecutive groups: a list of controls, then of treated, for each."""

    first: int  # group
    bounds: Ints
    cells: Ints

    @property
    def slots(self) -> slice:
        return slice(2 * self.first, 2 * self.first + len(self.bounds) - 1)


class Membership(ABC):
    """Members are listed as cells: sets of units of one arm that are always together."""

    groups: int

    @property
    @abstractmethod
    def cells(self) -> int:
        """Their number."""

    @property
    @abstractmethod
    def cell_of_row(self) -> Ints:
        """Rows outside the pool point one past the last cell."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """All groups' members, in order of group."""

    @abstractmethod
    def cells_of(self, group: int) -> Ints:
        """One group's members."""

    def rows_of(self, group: int) -> Ints:
        (rows, starts), cells = self._rows_by_cell, self.cells_of(group).astype(np.int64)
        sizes = starts[cells + 1] - starts[cells]
        return np.sort(
            rows[np.repeat(starts[cells + 1] - sizes.cumsum(), sizes) + np.arange(sizes.sum())]
        )

    @cached_property
    def _rows_by_cell(self) -> tuple[Ints, Ints]:
        sizes = np.bincount(self.cell_of_row, minlength=self.cells)
        return np.argsort(self.cell_of_row), np.append(0, sizes.cumsum())

    def gather(self, values: Floats | None = None) -> Floats:
        """Sum a value for each row (by default 1) over members: groups by arms."""
        by_cell = np.bincount(self.cell_of_row, values, self.cells + 1)
        return self.gather_cells(by_cell.astype(float, copy=False))

    def gather_cells(self, values: Floats) -> Floats:
        sums = np.empty(2 * self.groups)
        for block in self.blocks():
            trie_kernel.gather(block.bounds, block.cells, values, sums[block.slots])
        return sums.reshape(-1, 2)

    def scatter(self, shares: Floats) -> Floats:
        """Give each row the sum of `shares`, groups by arms, over the groups that it is in."""
        return self.scatter_cells(shares).take(self.cell_of_row)

    def scatter_cells(self, shares: Floats) -> Floats:
        totals, flat = np.zeros(self.cells + 1), np.ascontiguousarray(shares).ravel()
        for block in self.blocks():
            trie_kernel.scatter(block.bounds, block.cells, flat[block.slots], totals)
        return totals


class Listed(Membership):
    """Groups whose members are few enough to write down."""

    def __init__(self, cells: int, cell_of_row: Ints, block: Block) -> None:
        self.groups, self.block = len(block.bounds) // 2, block
        self._cells, self._cell_of_row = cells, cell_of_row

    @property
    def cells(self) -> int:
        return self._cells

    @property
    def cell_of_row(self) -> Ints:
        return self._cell_of_row

    @classmethod
    def from_pairs(
        cls, groups: int, cells: int, cell_of_row: Ints, slots: Ints, members: Ints
    ) -> "Listed":
        """Each member is in the slot 2 * group + its arm."""
        bounds = np.append(0, np.bincount(slots, minlength=2 * groups).cumsum()).astype(np.uint32)
        listed = members[np.argsort(slots, kind="stable")].astype(np.uint32)
        return cls(cells, cell_of_row, Block(0, bounds, listed))

    def blocks(self) -> Iterator[Block]:
        yield self.block

    def cells_of(self, group: int) -> Ints:
        return self.block.cells[self.block.bounds[2 * group] : self.block.bounds[2 * group + 2]]


class Agreement(Membership):
    """Each group is every profile that has its `values` on its `kept` bits."""

    def __init__(
        self, profiles: Profiles | Callable[[], Profiles], values: Words, kept: Words
    ) -> None:
        """`profiles` may be a function that finds them, which is called when members are needed."""
        self.groups, self._source = values.shape[1], profiles
        self.values, self.kept = np.ascontiguousarray(values), np.ascontiguousarray(kept)
        self._spans = parallel.spans(self.groups, _GROUPS_PER_SPAN)

    @cached_property
    def _profiles(self) -> Profiles:
        return self._source if isinstance(self._source, Profiles) else self._source()

    @property
    def cells(self) -> int:
        return self._profiles.size

    @property
    def cell_of_row(self) -> Ints:
        return self._profiles.of_row

    @cached_property
    def _stored(self) -> list[list[Block]]:
        self._budget = _KEPT_PER_PROFILE * self.cells + _BLOCK_ENTRIES
        return parallel.each(self._store, self._spans, rows=self.groups, task="Grouping")

    def blocks(self) -> Iterator[Block]:
        for stored, (start, stop) in zip(self._stored, self._spans, strict=True):
            yield from stored
            yield from self._look_up(stored[-1].slots.stop // 2 if stored else start, stop)

    def cells_of(self, group: int) -> Ints:
        return next(self._look_up(group, group + 1)).cells

    def _store(self, span: tuple[int, int]) -> list[Block]:
        stored: list[Block] = []
        for block in self._look_up(*span) if self._budget > 0 else ():
            self._budget -= len(block.cells)  # a race here only changes what is looked up again
            stored.append(block._replace(cells=block.cells.copy()))
            if self._budget <= 0:
                break
        return stored

    def _look_up(self, start: int, stop: int) -> Iterator[Block]:
        """Each block is valid until the next is asked for."""
        if start == stop:
            return
        found = np.empty(self.cells + 1 + _BLOCK_ENTRIES, np.uint32)
        stack, paths = new_stack(len(self.values)), parallel.private((2, 68), np.int64)
        while start < stop:
            bounds = np.empty(2 * (stop - start) + 1, np.uint32)
            end = trie_kernel.list_members(
                *self._profiles.tries,
                self.values,
                self.kept,
                start,
                stop,
                stack,
                paths,
                bounds,
                found,
            )
            bounds = bounds[: 2 * (end - start) + 1]
            yield Block(start, bounds, found[: bounds[-1]])
            start = end
