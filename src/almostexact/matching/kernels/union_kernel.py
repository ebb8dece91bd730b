"""Each profile's first set on which enough units agree with it, one profile at a time: for wide tables.

That set is a union of the profile's disagreement sets with some of the other arm. A greedy choice
bounds its score, which leaves few candidates. The search then branches on a covariate on which they
disagree: keep it, and lose those that do; or drop it, and lose those whose union now scores too much.
"""

from typing import NamedTuple

import numpy as np

from almostexact.importance.ridge_kernel import RidgeModel, Workspace, lower_bound
from almostexact.matching.kernels.bits_kernel import HIGHEST, ZERO, Word, leading_zeros, signed
from almostexact.matching.kernels.search_kernel import (
    ABSENT,
    BEST,
    TOPS,
    TRIAL,
    ScoreTables,
    Scratch,
    fill_trial,
    keep_if_better,
    list_members,
    start_query,
    trial_score,
    word_floor,
)
from almostexact.matching.kernels.trie_kernel import CHILD, DEPTH, START, STOP, Trie, bit_at
from almostexact.runtime.arrays import Bools, Ints, Words
from almostexact.runtime.compiler import inlined, kernel, subroutine

_NEAR = 16  # keys for each unit needed, among which the first greedy choice is made
_SCANNED = 32  # keys, up to which a node is not branched on


class Lists(NamedTuple):
    """One thread's working memory. A branch's candidates are the first of its parent's."""

    candidates: Words  # rows of a disagreement set's words, and then its units, at most `needed`
    branches: Words  # the stack: rows of a dropped set's words, and then its number of candidates
    counters: Words  # [word, bit]: for each field, a binary count of the units that agree on it


@inlined
def _swap(candidates: Words, i: int, k: int) -> None:
    for w in range(candidates.shape[1]):
        candidates[i, w], candidates[k, w] = candidates[k, w], candidates[i, w]


@inlined
def _fill_union(tables: ScoreTables, sets: Words, branch: Words, other: Words, best: int) -> int:
    """Make the trial set the union of two. Return its floor, or some number above `best`."""
    floor = 0
    for w in range(sets.shape[1]):
        sets[TRIAL, w] = branch[w] | other[w]
        if floor <= best:
            floor += word_floor(tables.floors, w, sets[TRIAL, w])
    return floor


@subroutine
def _within(
    lists: Lists,
    top: int,
    size: int,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    best: int,
) -> int:
    """Move to the front the candidates whose union with the branch's set may score at most `best`."""
    candidates, sets, kept = lists.candidates, scratch.sets, 0
    for i in range(size):
        bound = _fill_union(tables, sets, lists.branches[top], candidates[i], best)
        if tables.learned and bound <= best:
            bound = lower_bound(model, space, scratch.members, list_members(tables, scratch), best)
        if bound <= best:
            _swap(candidates, i, kept)
            kept += 1
    return kept


@subroutine
def _shared(lists: Lists, size: int, w: int, needed: int) -> Word:
    """The fields of a word on which at least `needed` units agree: those whose counts overflow."""
    counters, bits, enough = lists.counters, lists.counters.size, ZERO
    for bit in range(bits):
        counters[bit] = ~ZERO if -needed >> bit & 1 else ZERO
    for i in range(size):
        agreed, units, carry = ~lists.candidates[i, w], lists.candidates[i, -1], ZERO
        for bit in range(bits):
            count, term = counters[bit], agreed * (units >> np.uint64(bit) & np.uint64(1))
            counters[bit], carry = count ^ term ^ carry, count & term | carry & (count ^ term)
        enough |= carry
    return enough


@subroutine
def _branch(
    lists: Lists,
    size: int,
    needed: int,
    greedy: bool,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    best: int,
    found: bool,
    halt: Bools,
) -> tuple[int, bool]:
    """Improve on the best set. A greedy search keeps every covariate that it can, in their order."""
    candidates, branches, sets = lists.candidates, lists.branches, scratch.sets
    words, top, grown = sets.shape[1], 0, True
    for w in range(words):
        branches[0, w] = sets[ABSENT, w]
    while not halt[0]:
        alive = True
        if grown and not greedy:
            floor = _fill_union(tables, sets, branches[top], branches[top], best)
            alive = trial_score(tables, model, space, scratch, floor, best, True) <= best
            if alive:
                size = _within(lists, top, size, tables, model, space, scratch, best)
        total = inside = 0
        grown, position = False, 64 * words
        for i in range(size * alive):
            first = 64 * words
            for w in range(words - 1, -1, -1):
                left = candidates[i, w] & ~branches[top, w]
                if left:
                    first = 64 * w + leading_zeros(left)
            units, position = signed(candidates[i, words]), min(position, first)
            total, inside = total + units, inside + units * (first == 64 * words)
        if inside >= needed:
            floor = _fill_union(tables, sets, branches[top], branches[top], best)
            score = trial_score(tables, model, space, scratch, floor, best, True)
            if score <= best and keep_if_better(tables, sets, score, best + (not found)):
                best, found = score, True
        elif total >= needed:
            for w in range(words):
                lost = tables.masks[TOPS, w] & ~_shared(lists, size, w, needed) & ~branches[top, w]
                branches[top, w] |= lost
                grown |= lost != ZERO
            if not grown:
                word, bit, kept = position >> 6, HIGHEST >> np.uint64(position & 63), 0
                for w in range(words):
                    branches[top + 1, w] = branches[top, w]
                branches[top, word] |= bit
                branches[top, words] = size
                for i in range(size):
                    if not candidates[i, word] & bit:
                        _swap(candidates, i, kept)
                        kept += 1
                top, size = top + 1, kept
            continue
        if greedy or not top:
            break
        top, size, grown = top - 1, signed(branches[top - 1, words]), True
    return best, found


@subroutine
def _collect(
    queries: Words,
    query: int,
    trie: Trie,
    units: Ints,
    node: int,
    needed: int,
    tables: ScoreTables,
    scratch: Scratch,
    lists: Lists,
    best: int,
) -> int:
    """List the keys under a node whose floors are at most `best`, and give their number."""
    keys, nodes = trie
    stack, sets, words = scratch.stack, scratch.sets, keys.shape[0]
    stack[0], top, size = node, 1, 0
    while top:
        top -= 1
        node = stack[top]
        first, last = nodes[node, START], nodes[node, STOP]
        if last - first > _SCANNED:
            if (
                fill_trial(tables, sets, queries, query, keys, first, nodes[node, DEPTH], best)
                <= best
            ):
                stack[top], stack[top + 1] = nodes[node, CHILD], nodes[node, CHILD] + 1
                top += 2
            continue
        for key in range(first, last):
            if fill_trial(tables, sets, queries, query, keys, key, 64 * words, best) <= best:
                for w in range(words):
                    lists.candidates[size, w] = sets[TRIAL, w]
                lists.candidates[size, words] = min(units[key], needed)
                size += 1
    return size


@inlined
def _nearby(nodes: Ints, queries: Words, query: int, fewest: int) -> int:
    """The last node on the query's path that has at least `fewest` keys, or else the root."""
    node = 0
    while nodes[node, CHILD]:
        child = nodes[node, CHILD] + bit_at(queries, query, nodes[node, DEPTH])
        if nodes[child, STOP] - nodes[child, START] < fewest:
            break
        node = child
    return node


@kernel
def search(
    queries: Words,
    trie: Trie,
    units: Ints,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    lists: Lists,
    limit: int,
    needed: int,
    halt: Bools,
    best_sets: Words,
    best_scores: Ints,
) -> None:
    """Write each query's best set and score, or a score of -1 if none is within `limit`."""
    for query in range(queries.shape[1]):
        if halt[0]:
            return
        start_query(tables, scratch.sets, queries, query)
        best, found, size = limit, False, 0
        for turn in range(3 if trie.keys.shape[1] else 0):
            if turn < 2:
                node = 0 if turn else _nearby(trie.nodes, queries, query, _NEAR * needed)
                size = _collect(
                    queries, query, trie, units, node, needed, tables, scratch, lists, best
                )
            best, found = _branch(
                lists, size, needed, turn < 2, tables, model, space, scratch, best, found, halt
            )
        best_scores[query] = best if found else -1
        for w in range(queries.shape[0]):
            best_sets[w, query] = scratch.sets[BEST, w]
