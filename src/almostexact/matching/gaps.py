"""Search for profiles that lack an important covariate in a trie that lacks it too.

A missing value agrees with nothing, so such a profile would have to visit the keys of every level.
Its answer does not depend on the keys' levels, and with those blanked it visits one branch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from almostexact.matching.kernels.trie_kernel import CHILD, DEPTH, Trie
from almostexact.matching.packing import Layout, sort_order
from almostexact.matching.profiles import build_trie
from almostexact.runtime.arrays import Ints, Words

_KEYS_PER_VISIT = 32  # that can be sorted in the time that a query takes to visit one more level


class Gap(NamedTuple):
    """The queries that lack a field."""

    field: int
    places: Ints


def split(layout: Layout, queries: Words, trie: Trie, first: int = 0) -> tuple[list[Gap], Ints]:
    """The gaps, from field `first` on, that repay a trie of their own; and the other queries."""
    rest, gaps = np.arange(queries.shape[1]), list[Gap]()
    if not (layout.missing[first:] >= 0).any():
        return gaps, rest
    leaves = trie.nodes[trie.nodes[:, CHILD] == 0]
    ends = layout.positions + layout.widths.astype(np.int64)
    branching = (layout.missing >= 0) & (ends < np.median(leaves[:, DEPTH]))
    for field in (np.flatnonzero(branching[first:]) + first).tolist():
        mask, code = _field(layout, field)
        lacks = queries[layout.words[field], rest] & mask == code
        if lacks.sum() * layout.missing[field] * _KEYS_PER_VISIT > trie.keys.shape[1]:
            gaps.append(Gap(field, rest[lacks]))
            rest = rest[~lacks]
    return gaps, rest


def searches(layout: Layout, queries: Words, trie: Trie, gap: Gap) -> Iterator[tuple[Ints, Trie]]:
    """The gap's queries, by their places, each with the trie in which it is soonest answered."""
    own, blanked = queries.take(gap.places, axis=1), _blanked(layout, trie, gap.field)
    gaps, rest = split(layout, own, blanked, gap.field + 1)
    yield gap.places[rest], blanked
    for further in gaps:
        for places, deeper in searches(layout, own, blanked, further):
            yield gap.places[places], deeper


def _field(layout: Layout, field: int) -> tuple[np.uint64, np.uint64]:
    """Its bits, and its missing code there."""
    shift = layout.shifts[field]
    mask = (np.uint64(1) << layout.widths[field]) - np.uint64(1)
    return mask << shift, np.uint64(layout.missing[field]) << shift


def _blanked(layout: Layout, trie: Trie, field: int) -> Trie:
    (mask, code), word, keys = _field(layout, field), layout.words[field], trie.keys.copy()
    keys[word] = keys[word] & ~mask | code
    keys = keys.take(sort_order(keys), axis=1)
    new = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0))
    return build_trie(keys.compress(new, axis=1))
