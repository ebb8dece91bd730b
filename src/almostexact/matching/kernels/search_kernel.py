"""Branch and bound for each profile's first set in the order.

A profile's set is the best of its disagreement sets with the other arm. All keys under a node
share a prefix, so the disagreements on that prefix are in the set of every one of them. Since the
loss is monotone, a node is pruned when those alone score worse than the best set so far. Equal
scores are never pruned, as names decide between them.
"""

from typing import NamedTuple

import numpy as np

from almostexact.importance import ridge_kernel
from almostexact.importance.ridge_kernel import RidgeModel, Workspace
from almostexact.matching.kernels.bits_kernel import (
    HIGHEST,
    ONE,
    ZERO,
    Word,
    leading_zeros,
    lowest_bit,
    mix,
    nonzero_fields,
    popcount,
    prefix,
    signed,
)
from almostexact.matching.kernels.trie_kernel import CHILD, DEPTH, START, STOP, Trie, bit_at
from almostexact.runtime.arrays import Bools, Ints, Words
from almostexact.runtime.compiler import inlined, kernel, subroutine

BARRIER = 2**58  # the floor of a covariate that may not be dropped; above every score
BLOCK = 32  # keys scanned at a time
TOPS, LOWS, MISSING_CODES, CAN_MISS = 0, 1, 2, 3  # rows of ScoreTables.masks
ABSENT, TRIAL, BEST = 0, 1, 2  # rows of Scratch.sets
_RUN = 8 * BLOCK
_PROBES = 4
# A stack entry has a node and, below it, one past the bit at which that leaves the query.
NODE_SHIFT = 24
NODE_BITS = (1 << NODE_SHIFT) - 1
_BYTE = np.uint64(255)


class ScoreTables(NamedTuple):
    """The loss, arranged by the bits of a key."""

    masks: Words
    floors: Ints  # [word, byte, value]: the sum of the floors of that byte's covariates
    alone: Ints  # by bit: the score of dropping its covariate alone
    covariates: Ints  # by top bit: its covariate
    name_ranks: Ints  # by top bit
    cheapest: Ints  # [k]: no set of k covariates scores less
    places: Ints  # like `floors`, with a power of two for each field; empty if there are too many
    leading: Ints  # masks of the first few places, for which the table is filled in advance
    learned: bool  # if not, the floors are the exact score


class Scratch(NamedTuple):
    """One thread's working memory."""

    stack: Ints
    sets: Words
    bounds: Ints
    members: Ints
    dropped: Bools  # between uses, true only for covariates that are given up
    cache: Words  # rows of a set's words and then 2 * (value + 1) + is_exact; 0 if empty
    table: Ints  # with few fields, instead: that entry for every set. All threads share it.


@inlined
def word_floor(floors: Ints, w: int, word: Word) -> int:
    total = 0
    for byte in range(4):
        total += floors[w, byte, (word >> np.uint64(56 - 8 * byte)) & _BYTE]
    if word << np.uint64(32):
        for byte in range(4, 8):
            total += floors[w, byte, (word >> np.uint64(56 - 8 * byte)) & _BYTE]
    return total


@inlined
def _cache_slot(cache: Words, sets: Words) -> tuple[int, Word]:
    """The trial set's slot and entry, or else a slot to overwrite and 0."""
    words, state = sets.shape[1], ZERO
    for w in range(words):
        state = mix(state, sets[TRIAL, w])
    home = signed(state >> np.uint64(40))
    spare = home & (cache.shape[0] - 1)
    for probe in range(_PROBES):
        slot = (home + probe) & (cache.shape[0] - 1)
        entry, difference = cache[slot, words], ZERO
        for w in range(words):
            difference |= cache[slot, w] ^ sets[TRIAL, w]
        if difference == ZERO or entry == ZERO:
            return slot, entry
        if not entry & ONE:
            spare = slot
    return spare, ZERO


@inlined
def list_members(tables: ScoreTables, scratch: Scratch) -> int:
    """Write the trial set's covariates to `members`, and give their number."""
    size = 0
    for w in range(scratch.sets.shape[1]):
        word = scratch.sets[TRIAL, w]
        while word:
            scratch.members[size] = tables.covariates[64 * w + 63 - lowest_bit(word)]
            word &= word - ONE
            size += 1
    return size


@subroutine
def _learn(
    tables: ScoreTables, model: RidgeModel, space: Workspace, scratch: Scratch, best: int
) -> int:
    """The trial set's entry: its score, or only a bound if that shows it worse than `best`."""
    size = list_members(tables, scratch)
    value, exact = ridge_kernel.lower_bound(model, space, scratch.members, size, best), 0
    if value <= best:
        for k in range(size):
            scratch.dropped[scratch.members[k]] = True
        value, exact = ridge_kernel.score(model, space, scratch.dropped), 1
        for k in range(size):
            scratch.dropped[scratch.members[k]] = False
    return 2 * (value + 1) + exact


@inlined
def _undecided(entry: int, best: int) -> bool:
    return not entry & 1 and (entry >> 1) - 1 <= best


@subroutine
def _inherited(table: Ints, slot: int) -> int:
    """An entry that bounds a set by what is known of the sets with one covariate fewer."""
    entry, left = table[slot], slot
    while left:
        entry = max(entry, table[slot ^ (left & -left)] & -2)
        left &= left - 1
    return entry


@inlined
def trial_score(
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    floor: int,
    best: int,
    needed: bool,
) -> int:
    """The trial set's score if that is at most `best`; otherwise some number above `best`.

    Unless the score is `needed`, the answer may be any lower bound that is at hand.
    """
    if floor > best or not tables.learned:
        return floor
    sets, words, slot = scratch.sets, scratch.sets.shape[1], 0
    if tables.places.size:
        for w in range(words):
            slot += word_floor(tables.places, w, sets[TRIAL, w])
        # Scores of a set's leading covariates are few and soon known, and often rule it out.
        for mask in tables.leading:
            if (scratch.table[slot & mask] >> 1) - 1 > best:
                return best + 1
        entry = scratch.table[slot]
        if tables.leading.size and not needed:
            return (entry >> 1) - 1
        if _undecided(entry, best):
            entry = _inherited(scratch.table, slot)
            scratch.table[slot] = entry
    else:
        slot, stored = _cache_slot(scratch.cache, sets)
        entry = signed(stored)
    if _undecided(entry, best):
        entry = _learn(tables, model, space, scratch, best)
        if tables.places.size:
            scratch.table[slot] = entry  # one aligned write of a true value, so a race is harmless
        else:
            for w in range(words):
                scratch.cache[slot, w] = sets[TRIAL, w]
            scratch.cache[slot, words] = entry
    return (entry >> 1) - 1


@inlined
def fill_trial(
    tables: ScoreTables,
    sets: Words,
    queries: Words,
    query: int,
    keys: Words,
    key: int,
    depth: int,
    best: int,
) -> int:
    """Make the trial set the disagreements on `depth` bits. Return its floor, or past `best`."""
    floor = 0
    for w in range(keys.shape[0]):
        differing = (queries[w, query] ^ keys[w, key]) & prefix(max(depth - 64 * w, 0))
        word = nonzero_fields(differing, tables.masks[TOPS, w], tables.masks[LOWS, w])
        sets[TRIAL, w] = word = word | sets[ABSENT, w]
        floor += word_floor(tables.floors, w, word)
        if floor > best:
            break
    return floor


@inlined
def keep_if_better(tables: ScoreTables, sets: Words, score: int, best: int) -> bool:
    """Make the trial set the best if it precedes it and leaves something to match on."""
    kept, last_name, wins = ZERO, -1, score < best
    for w in range(sets.shape[1]):
        kept |= sets[TRIAL, w] ^ tables.masks[TOPS, w]
        differing = sets[TRIAL, w] ^ sets[BEST, w] if score == best else ZERO
        while differing:
            position = leading_zeros(differing)
            bit = HIGHEST >> np.uint64(position)
            differing ^= bit
            if tables.name_ranks[64 * w + position] > last_name:
                last_name = tables.name_ranks[64 * w + position]
                wins = (sets[TRIAL, w] & bit) != ZERO
    if not (wins and kept):
        return False
    for w in range(sets.shape[1]):
        sets[BEST, w] = sets[TRIAL, w]
    return True


@inlined
def start_query(tables: ScoreTables, sets: Words, queries: Words, query: int) -> None:
    """A missing value agrees with nothing, so its covariate is in every set of its profile."""
    masks = tables.masks
    for w in range(sets.shape[1]):
        marked = queries[w, query] ^ masks[MISSING_CODES, w]
        present = nonzero_fields(marked, masks[TOPS, w], masks[LOWS, w])
        sets[ABSENT, w], sets[BEST, w] = masks[CAN_MISS, w] & ~present, ZERO


@inlined
def _any_within(block: Words, word: Word, absent: Word, tops: Word, lows: Word, most: int) -> bool:
    """Whether a key has at most `most` disagreements. An OR of signs is quicker than a minimum."""
    signs = 0
    if lows | absent:
        for i in range(block.size):
            signs |= popcount(nonzero_fields(block[i] ^ word, tops, lows) | absent) - most - 1
    else:
        for i in range(block.size):
            signs |= popcount(block[i] ^ word) - most - 1
    return signs < 0


@inlined
def descend(
    nodes: Ints, stack: Ints, top: int, node: int, queries: Words, query: int, scan: int
) -> tuple[int, int]:
    """Follow the query down to a node of at most `scan` keys, and stack the branches it leaves.

    Gives that node and the stack's new top. The node is -1 if its prefix must be scored first.
    """
    depth = nodes[node, DEPTH]
    while nodes[node, CHILD] and nodes[node, STOP] - nodes[node, START] > scan:
        side, child = bit_at(queries, query, depth), nodes[node, CHILD]
        stack[top] = np.int64(child + 1 - side) << NODE_SHIFT | depth + 1
        top += 1
        node, depth = child + side, depth + 1
        if nodes[node, DEPTH] > depth and nodes[node, CHILD]:
            stack[top] = np.int64(node) << NODE_SHIFT
            return -1, top + 1
    return node, top


@inlined
def _try_block(
    queries: Words,
    query: int,
    keys: Words,
    first: int,
    size: int,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    best: int,
    found: bool,
) -> tuple[int, bool]:
    """Score up to BLOCK keys, the most promising first, since it rules out most of the others."""
    sets, bounds, word = scratch.sets, scratch.bounds, queries[0, query]
    tops, lows, absent = tables.masks[TOPS, 0], tables.masks[LOWS, 0], sets[ABSENT, 0]
    block, lowest = keys[0, first : first + size], 2**62
    for i in range(size):
        differing = nonzero_fields(block[i] ^ word, tops, lows) | absent
        bounds[i] = floor = word_floor(tables.floors, 0, differing)
        lowest = min(lowest, (min(floor, BARRIER) >> 5) << 5 | i)  # the low bits say which key
    if lowest >> 5 > best >> 5:
        return best, found
    pick = lowest & 31
    for turn in range(size):
        i = pick if turn == 0 else turn - (turn <= pick)
        if bounds[i] <= best:
            floor = fill_trial(tables, sets, queries, query, keys, first + i, 64 * len(keys), best)
            score = trial_score(tables, model, space, scratch, floor, best, True)
            if score <= best and keep_if_better(tables, sets, score, best + (not found)):
                best, found = score, True
    return best, found


@inlined
def _next_block(
    tables: ScoreTables,
    keys: Words,
    word: Word,
    absent: Word,
    first: int,
    last: int,
    doubtful: int,
    most: int,
) -> tuple[int, int, int]:
    """The start and size of the next block in which a key has at most `most` disagreements.

    A long run is ruled out at once, or else looked at again block by block, up to `doubtful`.
    """
    tops, lows = tables.masks[TOPS, 0], tables.masks[LOWS, 0]
    while first < last:
        size = min(BLOCK if first < doubtful else _RUN, last - first)
        if size >= BLOCK and not _any_within(
            keys[0, first : first + size], word, absent, tops, lows, most
        ):
            first += size
        elif size > BLOCK:
            doubtful = first + size
        else:
            return first, size, doubtful
    return first, 0, doubtful


@kernel
def search(
    queries: Words,
    trie: Trie,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    limit: int,
    scan: int,
    start: int,
    stop: int,
    halt: Bools,
    best_sets: Words,
    best_scores: Ints,
) -> None:
    """Write each query's best set and score, or a score of -1 if none is within `limit`.

    Nodes of at most `scan` keys are scanned instead of branched on.
    """
    keys, nodes = trie
    stack, sets = scratch.stack, scratch.sets
    for query in range(start, stop):
        if halt[0]:
            return
        start_query(tables, sets, queries, query)
        word, absent = queries[0, query], sets[ABSENT, 0]
        best, found, most = limit, False, 64
        stack[0], top = 0, 1 if keys.shape[1] else 0
        while top:
            top -= 1
            node, left_at = stack[top] >> NODE_SHIFT, stack[top] & NODE_BITS
            if left_at and tables.alone[left_at - 1] > best:
                continue
            floor = fill_trial(
                tables, sets, queries, query, keys, nodes[node, START], nodes[node, DEPTH], best
            )
            if floor <= best and nodes[node, CHILD]:
                floor = trial_score(tables, model, space, scratch, floor, best, False)
            if floor > best:
                continue
            node, top = descend(nodes, stack, top, node, queries, query, scan if found else 0)
            if node < 0:
                continue
            first, last, doubtful = nodes[node, START], nodes[node, STOP], 0
            while first < last:
                while last - first >= BLOCK and most and tables.cheapest[most] > best:
                    most -= 1
                first, size, doubtful = _next_block(
                    tables, keys, word, absent, first, last, doubtful, most
                )
                best, found = _try_block(
                    queries, query, keys, first, size, tables, model, space, scratch, best, found
                )
                first += size
        best_scores[query] = best if found else -1
        for w in range(keys.shape[0]):
            best_sets[w, query] = sets[BEST, w]
