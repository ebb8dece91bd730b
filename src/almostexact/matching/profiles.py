"""Collapse each arm's units to distinct profiles, sorted into a trie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.matching.kernels import trie_kernel
from almostexact.matching.kernels.trie_kernel import Trie
from almostexact.matching.packing import Layout, sort_order
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Ints, Words


@dataclass(frozen=True)
class Profiles:
    """Profiles are numbered in key order, controls first."""

    layout: Layout
    tries: tuple[Trie, Trie]
    of_row: Ints  # rows outside the pool point one past the last profile
    weights: Ints | None = None  # the units of each profile, where rows are not units

    @property
    def controls(self) -> int:
        return int(self.tries[0].keys.shape[1])

    @property
    def size(self) -> int:
        return self.controls + int(self.tries[1].keys.shape[1])

    @cached_property
    def treated(self) -> Bools:
        return np.arange(self.size) >= self.controls

    @property
    def units(self) -> Ints:
        return self._units if self.weights is None else self.weights

    @cached_property
    def _units(self) -> Ints:
        return np.bincount(self.of_row, minlength=self.size + 1)[:-1]

    def keys(self) -> Words:
        return np.concatenate([trie.keys for trie in self.tries], axis=1)

    def subset(self, chosen: Bools) -> "Profiles":
        """These profiles alone, with one row for each."""
        arms = zip(self.tries, np.split(chosen, [self.controls]), strict=True)
        control, treated = (build_trie(trie.keys.compress(own, axis=1)) for trie, own in arms)
        rows = np.arange(np.count_nonzero(chosen), dtype=np.int32)
        return Profiles(self.layout, (control, treated), rows, self.units[chosen])


def collapse(data: EncodedData, pool: Bools, layout: Layout) -> Profiles:
    """The profiles of the rows in `pool`."""
    keys, arms = layout.pack(data.codes), data.treated

    def one_arm(arm: int) -> tuple[Trie, Ints, Ints]:
        rows = np.flatnonzero(pool & (arms == bool(arm)))
        own = keys.take(rows, axis=1)
        order = sort_order(own)
        own = own.take(order, axis=1)
        new = np.ones(len(rows), bool)
        new[1:] = (own[:, 1:] != own[:, :-1]).any(axis=0)
        return build_trie(own.compress(new, axis=1)), rows[order], new.cumsum(dtype=np.int32) - 1

    control, treated = parallel.each(one_arm, (0, 1), rows=len(pool))
    controls = control[0].keys.shape[1]
    of_row = np.full(len(pool), controls + treated[0].keys.shape[1], np.int32)
    of_row[control[1]] = control[2]
    of_row[treated[1]] = treated[2] + controls
    return Profiles(layout, (control[0], treated[0]), of_row)


def build_trie(keys: Words) -> Trie:
    """The trie of sorted, distinct keys."""
    keys = np.ascontiguousarray(keys)
    nodes = np.empty((2 * keys.shape[1] + 1, 4), np.int32)
    used = trie_kernel.build(keys, nodes, new_stack(len(keys)))
    return Trie(keys, nodes[:used].copy())


def new_stack(words: int) -> Ints:
    """Room for a depth-first walk: at most one waiting node for each bit of a key."""
    return parallel.private(64 * words + 2, np.int64)
