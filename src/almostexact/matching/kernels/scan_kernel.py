"""Each profile's first set, where the trie alone rules out too few keys: on wide tables.

The sorted keys are cut into blocks. A query's own block most often has its best key, and is searched
first. Another block is passed over if the floors of the query's values that it lacks add up to more
than that key scores. Neighbouring queries need the same blocks, so they visit each together, while it
is in the processor's cache.

A block's keys pass through three tests, each dearer and tighter than the last: their floors, a bound
that allows for correlation, and for the lowest bounds, their scores.
"""

from typing import NamedTuple

import numpy as np

from almostexact.importance.ridge_kernel import RidgeModel, Workspace, lower_bound
from almostexact.matching.kernels.bitmap_kernel import (
    EMPTY,
    LANES,
    WORDS,
    Fields,
    Floors,
    lanes_within,
    list_lanes,
)
from almostexact.matching.kernels.bits_kernel import HIGHEST, ONE, ZERO, Word, signed
from almostexact.matching.kernels.search_kernel import (
    ABSENT,
    BEST,
    ScoreTables,
    Scratch,
    fill_trial,
    keep_if_better,
    list_members,
    start_query,
    trial_score,
)
from almostexact.runtime.arrays import Bools, Ints, Words
from almostexact.runtime.compiler import inlined, kernel, subroutine
from almostexact.runtime.vector_kernel import filled, load, nonzero_lanes, store

_FIRST_ROOM, _GROWTH = 0.7, 0.2  # as shares of the latest best scores, and of the room so far


class Bitmaps(NamedTuple):
    """As `bitmap_kernel` reads them."""

    fields: Fields
    of_keys: Words
    of_blocks: (
        Words  # here a lane is a whole block, and is marked if none of its keys has the value
    )
    key_floors: Floors
    block_floors: Floors


class Notes(NamedTuple):
    """One thread's working memory. A batch has a lane for each of its queries."""

    of_field: Ints  # where the bitmap of the query's value starts; and then END and EMPTY
    block_places: Ints  # the same for each term
    key_places: Ints  # by lane
    lacking: Ints  # by lane: the floor of the query's missing values
    rooms: Ints  # by lane: what the other floors of a better set may add up to
    visitors: Words  # by block: the lanes that need it
    listed: Ints  # blocks, or visitors
    keys: Ints  # those to try, of the block in hand
    waiting: Ints  # rows of a bound and a key
    carries: Words
    words: Words


class Task(NamedTuple):
    """What to search, and where the answers go. A score is -1 while no set is within the limit."""

    queries: Words
    keys: Words
    limit: int
    best_sets: Words
    best_scores: Ints


@inlined
def _nearest_block(keys: Words, word: Word) -> int:
    """Where a key with this first word would be."""
    low, high = 0, (keys.shape[1] - 1) // LANES
    while low < high:
        middle = (low + high + 1) >> 1
        if keys[0, middle * LANES] <= word:
            low = middle
        else:
            high = middle - 1
    return low


@subroutine
def _find_bitmaps(
    queries: Words, query: int, lane: int, sets: Words, bitmaps: Bitmaps, notes: Notes
) -> None:
    """A value that the query lacks is in every set already, so it adds nothing."""
    fields, of_field = bitmaps.fields, notes.of_field
    for f in range(fields.firsts.size):
        word, bit = np.uint64(fields.positions[f] >> 6), np.uint64(fields.positions[f] & 63)
        value = signed(queries[word, query] >> fields.shifts[f] & fields.masks[f])
        lacks = sets[ABSENT, word] & HIGHEST >> bit
        of_field[f] = EMPTY if lacks else (fields.firsts[f] + value) * WORDS
    for k in range(notes.key_places.shape[1]):
        notes.key_places[lane, k] = of_field[bitmaps.key_floors.fields[k]]
    for k in range(notes.block_places.size):
        notes.block_places[k] = of_field[bitmaps.block_floors.fields[k]]


@subroutine
def _ask_for_blocks(bitmaps: Bitmaps, notes: Notes, lane: int, home: int, best: int) -> None:
    """Note the lane as a visitor of every other block that may have a key as good as `best`."""
    size, blocks, floors = 0, bitmaps.of_keys.shape[0], bitmaps.block_floors
    for f in range(floors.values.size):
        best = max(best - floors.values[f] * (notes.of_field[f] == EMPTY), 0)
    for k in range(bitmaps.of_blocks.shape[0]):
        near = lanes_within(bitmaps.of_blocks[k], floors, notes.block_places, notes.carries, best)
        size = list_lanes(near, k * LANES, blocks, notes.words, notes.listed, size)
    for block in notes.listed[:size]:
        notes.visitors[block, lane >> 6] |= (block != home) * ONE << np.uint64(lane & 63)


@subroutine
def _search_block(
    task: Task,
    query: int,
    lane: int,
    block: int,
    room: int,
    bitmaps: Bitmaps,
    notes: Notes,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
) -> None:
    """Improve the query's answer. Keys are tried in order of their floors, by raising `room`.

    Scoring waits until no key that is still to be tried can have a lower bound than the lowest so far.
    """
    queries, keys, sets, waiting = task.queries, task.keys, scratch.sets, notes.waiting
    start_query(tables, sets, queries, query)
    for w in range(keys.shape[0]):
        sets[BEST, w] = task.best_sets[w, query]
    lacking, found, depth = notes.lacking[lane], task.best_scores[query] >= 0, 64 * keys.shape[0]
    lowest = best = lacking + notes.rooms[lane]
    size, seen, growth, places = 0, filled(ZERO), _GROWTH, notes.key_places[lane]
    while True:
        room = min(room, lowest - lacking)
        lanes = seen | lanes_within(
            bitmaps.of_keys[block], bitmaps.key_floors, places, notes.carries, room
        )
        for k in range(
            list_lanes(lanes ^ seen, block * LANES, keys.shape[1], notes.words, notes.keys, 0)
        ):
            bound = fill_trial(tables, sets, queries, query, keys, notes.keys[k], depth, best)
            if tables.learned and bound <= lowest:
                count = list_members(tables, scratch)
                bound = max(bound, lower_bound(model, space, scratch.members, count, lowest))
            waiting[size, 0], waiting[size, 1] = bound, notes.keys[k]
            size, lowest = size + (bound <= best), min(lowest, bound)
        seen = lanes
        if room < lowest - lacking:
            room += int(min(room * growth + 1, best))
            growth = _GROWTH if size else 2 * growth
            continue
        while size:
            first, kept = 0, 0
            for k in range(size):
                waiting[kept, 0], waiting[kept, 1] = waiting[k, 0], waiting[k, 1]
                first = kept if waiting[kept, 0] < waiting[first, 0] else first
                kept += waiting[kept, 0] <= best
            if not kept:
                break
            key, size = waiting[first, 1], kept - 1
            waiting[first, 0], waiting[first, 1] = waiting[size, 0], waiting[size, 1]
            floor = fill_trial(tables, sets, queries, query, keys, key, depth, best)
            score = trial_score(tables, model, space, scratch, floor, best, True)
            if score <= best and keep_if_better(tables, sets, score, best + (not found)):
                best, found = score, True
        if room >= best - lacking:
            break
        size, lowest, room = 0, best, best
    notes.rooms[lane], task.best_scores[query] = best - lacking, best if found else -1
    for w in range(keys.shape[0]):
        task.best_sets[w, query] = sets[BEST, w]


@kernel
def search(
    task: Task,
    bitmaps: Bitmaps,
    notes: Notes,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    start: int,
    stop: int,
    halt: Bools,
) -> None:
    """Answer the queries from `start` to `stop`, in batches."""
    queries, floors, usual = task.queries, bitmaps.key_floors, 0
    for first in range(start, stop, LANES):
        for lane in range(min(LANES, stop - first)):
            if halt[0]:
                return
            query = first + lane
            start_query(tables, scratch.sets, queries, query)
            lacking = fill_trial(
                tables, scratch.sets, queries, query, queries, query, 0, task.limit
            )
            task.best_scores[query], notes.lacking[lane] = -1, lacking
            notes.rooms[lane] = task.limit - lacking
            if lacking > task.limit or not task.keys.shape[1]:
                continue
            _find_bitmaps(queries, query, lane, scratch.sets, bitmaps, notes)
            home, room = _nearest_block(task.keys, queries[0, query]), int(_FIRST_ROOM * usual)
            _search_block(
                task, query, lane, home, room, bitmaps, notes, tables, model, space, scratch
            )
            _ask_for_blocks(bitmaps, notes, lane, home, lacking + notes.rooms[lane])
            usual += (notes.rooms[lane] - usual) >> 2 if task.best_scores[query] >= 0 else 0

        for block in range(bitmaps.of_keys.shape[0]):
            visitors, own = load(notes.visitors, block * WORDS), bitmaps.of_keys[block]
            store(notes.visitors, block * WORDS, filled(ZERO))
            for k in range(list_lanes(visitors, 0, LANES, notes.words, notes.listed, 0)):
                lane = notes.listed[k]
                room = notes.rooms[lane]
                lanes = lanes_within(own, floors, notes.key_places[lane], notes.carries, room)
                if nonzero_lanes(lanes) and not halt[0]:
                    _search_block(
                        task,
                        first + lane,
                        lane,
                        block,
                        room,
                        bitmaps,
                        notes,
                        tables,
                        model,
                        space,
                        scratch,
                    )
