"""Divide the profiles into shards, and find the shards that a profile or a group must visit.

The first word of a key holds the most important covariates. Its range is cut into cells, each the
keys that share a prefix. A cell with too many rows is cut again, so a skewed one ends up deeper;
a single value with too many rows is dealt out among several shards.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from almostexact.matching.kernels.search_kernel import ScoreTables
from almostexact.matching.packing import BYTE_BITS, Layout
from almostexact.runtime.arrays import Bools, Ints, Words

_ALL = 2**64 - 1


@dataclass(frozen=True)
class Shards:
    starts: Words  # each cell's first key
    masks: Words  # the bits that its keys share
    first_shard: Ints
    copies: Ints  # the number of shards that it is dealt out among

    @classmethod
    def plan(cls, keys: Words, capacity: float) -> "Shards":
        """From the first words of a sample, of which a shard may hold `capacity`."""
        keys, cells = np.sort(keys), []
        waiting = [(0, 0)]
        while waiting:
            start, depth = waiting.pop()
            end = start | _ALL >> depth
            size = np.searchsorted(keys, np.uint64(end), "right") - np.searchsorted(
                keys, np.uint64(start)
            )
            if size <= capacity or depth == 64:
                cells.append((start, _ALL ^ _ALL >> depth, int(size)))
            else:
                waiting += [(start | 1 << 63 - depth, depth + 1), (start, depth + 1)]
        firsts, copies, shard, room = [], [], -1, -1.0
        for *_, rows in cells:
            if rows > room:
                shard, room = shard + 1, capacity
            firsts.append(shard)
            copies.append(max(int(np.ceil(rows / capacity)), 1))
            shard, room = shard + copies[-1] - 1, max(room - rows, 0)
        starts, masks = (np.array([cell[k] for cell in cells], np.uint64) for k in (0, 1))
        return cls(starts, masks, np.array(firsts), np.array(copies))

    @property
    def count(self) -> int:
        return int((self.first_shard + self.copies).max())

    def _cells(self, words: Words) -> Ints:
        return np.searchsorted(self.starts, words, "right") - 1

    def of_rows(self, words: Words, positions: Ints) -> Ints:
        cells = self._cells(words)
        return self.first_shard[cells] + positions % self.copies[cells]

    def _others(self, own: int) -> Iterator[tuple[int, Ints]]:
        for shard in range(self.count):
            if shard != own:
                yield (
                    shard,
                    np.flatnonzero(
                        (self.first_shard <= shard) & (shard < self.first_shard + self.copies)
                    ),
                )

    def for_queries(
        self, own: int, keys: Words, bounds: Ints, layout: Layout, tables: ScoreTables
    ) -> Iterator[tuple[int, Ints]]:
        """For each other shard, the profiles that might find there a set that scores within `bounds`.

        A partner in another cell disagrees somewhere on the profile's own prefix. So a local
        answer is final if it beats dropping any one covariate of that prefix.
        """
        cells, depths = self._cells(keys[0]), np.bitwise_count(self.masks)
        least = np.append(np.iinfo(np.int64).max, np.minimum.accumulate(tables.alone[:64]))[depths]
        open_ = np.flatnonzero(
            (bounds >= np.where(self.copies > 1, 1, least)[cells]) & (bounds > 0)
        )
        words, absent = keys[0, open_], layout.absent(keys[:, open_])[0]
        tops, lows = layout.tops()[0], layout.lows()[0]
        most_alone = (tables.alone[:64].reshape(8, 1, 8) * BYTE_BITS.T).max(axis=2)

        def within_reach(cell: int) -> Bools:
            differing = (words ^ self.starts[cell]) & self.masks[cell]
            dropped = ((((differing & lows) + lows) | differing) & tops) | absent
            octets = dropped.astype(">u8").view(np.uint8).reshape(-1, 8).T
            used = [byte for byte in range(8) if octets[byte].any()]
            floor = sum(tables.floors[0, byte, octets[byte]] for byte in used)
            for byte in used:
                floor = np.maximum(floor, most_alone[byte, octets[byte]])
            return floor <= bounds[open_]

        for shard, its_cells in self._others(own) if len(open_) else ():
            if len(
                chosen := open_[np.logical_or.reduce([within_reach(cell) for cell in its_cells])]
            ):
                yield shard, chosen

    def for_groups(self, own: int, values: Words, kept: Words) -> Iterator[tuple[int, Ints]]:
        """For each other shard, the groups that may have members there."""
        cells = self._cells(values[0])
        open_ = np.flatnonzero(((self.masks[cells] & ~kept[0]) != 0) | (self.copies[cells] > 1))
        words, known = values[0, open_], kept[0, open_]
        for shard, its_cells in self._others(own) if len(open_) else ():
            fits = [
                ((words ^ self.starts[cell]) & self.masks[cell] & known) == 0 for cell in its_cells
            ]
            if len(chosen := open_[np.logical_or.reduce(fits)]):
                yield shard, chosen
