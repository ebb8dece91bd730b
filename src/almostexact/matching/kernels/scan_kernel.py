"""Each profile's first set, where the trie alone rules out too few keys: on wide tables.

The trie leads to nodes of many keys, which pass through three tests, each dearer and tighter than the
last. Their floors are added up in bytes, for a block of keys at once. Those that are left get a bound
that allows for correlation. Only the few with the lowest bounds are then scored.

Scoring waits until the end, so keys are pruned against a guess at the best score: the lowest bound so
far, plus a margin. If the best score turns out to be above that guess, the search is run again without
one. So the margin affects the speed, and never the answer.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from almostexact.importance import ridge_kernel
from almostexact.importance.ridge_kernel import RidgeModel, Workspace
from almostexact.matching.kernels.bits_kernel import FULL, HIGHEST, ONE, popcount
from almostexact.matching.kernels.search_kernel import (
    ABSENT,
    BEST,
    NODE_BITS,
    NODE_SHIFT,
    TRIAL,
    ScoreTables,
    Scratch,
    descend,
    fill_trial,
    keep_if_better,
    list_members,
    start_query,
    trial_score,
)
from almostexact.matching.kernels.trie_kernel import DEPTH, START, STOP, Trie
from almostexact.runtime.arrays import Bools, Ints, Words
from almostexact.runtime.compiler import inlined, kernel, subroutine

LANES = 64  # keys in a block
STRIDE = 8  # fields between two looks at whether any key of a block is left
MOST_WAITING = 256  # keys whose scoring is put off
_FULL_SCALE = 240  # what the highest floor that could win is scaled to, in a byte
_FOUR_TIMES = 0x01010101


class Fields(NamedTuple):
    positions: Ints  # of each one's top bit in a key
    shifts: Words
    masks: Words  # of its lowest byte. Values that differ only above that pass for equal.
    floors: Ints
    at_bit: Ints  # the field that each bit of a key belongs to, or last follows


class Notes(NamedTuple):
    """One thread's working memory."""

    terms: Ints  # by field, and then zeros: the query's byte and its scaled floor, each four times over
    waiting: Ints  # rows of a bound and a key


@intrinsic  # type: ignore[untyped-decorator]
def _lanes_within(
    typing: Any, columns: Any, block: Any, terms: Any, first: Any, stop: Any, most: Any
) -> Any:
    """A bit for each key of a block whose scaled floors, over these fields, add up to at most `most`.

    Numba has no sum that stops at 255, and no way from a comparison of vectors to bits.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, whole = ir.VectorType(ir.IntType(8), LANES), ir.IntType(64)
        rows, pairs = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 2)
        )
        rows = builder.gep(builder.bitcast(rows, vector.as_pointer()), [arguments[1]])
        name = f"llvm.uadd.sat.v{LANES}i8"
        add = builder.module.globals.get(name) or ir.Function(
            builder.module, ir.FunctionType(vector, [vector] * 2), name
        )

        def in_every_lane(value: Any) -> Any:
            kind = ir.VectorType(value.type, 8 * LANES // value.type.width)
            one = builder.insert_element(kind(None), value, ir.IntType(32)(0))
            zeros = ir.VectorType(ir.IntType(32), kind.count)(None)
            return builder.bitcast(builder.shuffle_vector(one, one, zeros), vector)

        limit = in_every_lane(builder.trunc(arguments[5], ir.IntType(8)))
        before, loop, after = (
            builder.block,
            builder.append_basic_block(),
            builder.append_basic_block(),
        )
        builder.branch(loop)
        builder.position_at_end(loop)
        field, sums = builder.phi(whole), builder.phi(vector)
        total = sums
        for step in range(STRIDE):
            own = builder.add(field, whole(step))
            value, floor = (
                in_every_lane(
                    builder.load(builder.gep(pairs, [builder.add(builder.add(own, own), whole(k))]))
                )
                for k in (0, 1)
            )
            differs = builder.icmp_unsigned(
                "!=", builder.load(builder.gep(rows, [own]), align=1), value
            )
            total = builder.call(add, [total, builder.select(differs, floor, vector(None))])
        left = builder.bitcast(builder.icmp_unsigned("<=", total, limit), whole)
        following = builder.add(field, whole(STRIDE))
        for node, first_value, next_value in (
            (field, arguments[3], following),
            (sums, vector(None), total),
        ):
            node.add_incoming(first_value, before)
            node.add_incoming(next_value, loop)
        more = builder.icmp_signed("<", following, arguments[4])
        builder.cbranch(
            builder.and_(more, builder.icmp_unsigned("!=", left, whole(0))), loop, after
        )
        builder.position_at_end(after)
        return left

    number = types.int64
    return types.uint64(columns, number, terms, number, number, number), generate


@kernel
def fill_columns(keys: Words, fields: Fields, columns: Ints) -> None:
    """`columns` has a row of lanes for each field of each block."""
    count = fields.floors.size
    for first in range(0, keys.shape[1], LANES):
        for f in range(count):
            source, row = (
                keys[fields.positions[f] >> 6, first : first + LANES],
                first // LANES * count + f,
            )
            for lane in range(source.size):
                columns[row, lane] = source[lane] >> fields.shifts[f] & fields.masks[f]


@inlined
def _has(sets: Words, row: int, position: int) -> bool:
    return bool(sets[row, position >> 6] & HIGHEST >> np.uint64(position & 63))


@subroutine
def _rescale(fields: Fields, sets: Words, terms: Ints, room: int) -> float:
    """Floors round down. One that the query lacks is in every set already, so it adds nothing."""
    scale = _FULL_SCALE / (room + 1)
    for f in range(fields.floors.size):
        floor = int(min(fields.floors[f] * scale, 255.0))
        terms[f, 1] = 0 if _has(sets, ABSENT, fields.positions[f]) else floor * _FOUR_TIMES
    return scale


@subroutine
def _score_waiting(
    queries: Words,
    query: int,
    keys: Words,
    waiting: Ints,
    size: int,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    best: int,
    found: bool,
) -> tuple[int, bool]:
    """In order of their bounds, until none can beat the best."""
    while size:
        lowest = 0
        for k in range(size):
            if waiting[k, 0] < waiting[lowest, 0]:
                lowest = k
        if waiting[lowest, 0] > best:
            break
        key, size = waiting[lowest, 1], size - 1
        waiting[lowest, 0], waiting[lowest, 1] = waiting[size, 0], waiting[size, 1]
        floor = fill_trial(tables, scratch.sets, queries, query, keys, key, 64 * len(keys), best)
        score = trial_score(tables, model, space, scratch, floor, best, True)
        if score <= best and keep_if_better(tables, scratch.sets, score, best + (not found)):
            best, found = score, True
    return best, found


@inlined
def _next_lanes(
    columns: Ints, terms: Ints, count: int, field: int, first: int, last: int, most: int
) -> tuple[int, Any]:
    """The start of the next block in which keys from `first` to `last` are left, and their lanes."""
    start, lanes = first - first % LANES, np.uint64(0)
    while start < last:
        lanes = _lanes_within(columns, start // LANES * count, terms, field, count, most)
        if start < first:
            lanes &= FULL << np.uint64(first - start)
        if last - start < LANES:
            lanes &= ~(FULL << np.uint64(last - start))
        if lanes:
            break
        start += LANES
    return start, lanes


@subroutine
def _search_one(
    queries: Words,
    query: int,
    trie: Trie,
    columns: Ints,
    fields: Fields,
    notes: Notes,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    scan: int,
    margin: float,
    best: int,
    found: bool,
) -> tuple[int, bool, bool]:
    """The best score, whether a set has it, and whether that is sure. Below 0, `margin` is unused."""
    (keys, nodes), (terms, waiting), stack, sets = trie, notes, scratch.stack, scratch.sets
    lacking = fill_trial(tables, sets, queries, query, keys, 0, 0, best)
    guess, size, scale, width = best, 0, 0.0, 0
    stack[0], top = 0, 1
    while top:
        top -= 1
        node, left_at = stack[top] >> NODE_SHIFT, stack[top] & NODE_BITS
        if left_at and tables.alone[left_at - 1] > guess:
            continue
        first, depth = nodes[node, START], nodes[node, DEPTH]
        shared = fill_trial(tables, sets, queries, query, keys, first, depth, guess)
        if shared > guess:
            continue
        field = fields.at_bit[depth]
        field += _has(sets, TRIAL, fields.positions[field])
        node, top = descend(nodes, stack, top, node, queries, query, width)
        if node < 0:
            continue
        first, last, width = nodes[node, START], nodes[node, STOP], scan
        while first < last and shared <= guess:
            if (guess - lacking + 1) * scale < 0.75 * _FULL_SCALE:
                scale = _rescale(fields, sets, terms, guess - lacking)
            most = int((guess - shared) * scale) + 1
            start, lanes = _next_lanes(columns, terms, fields.floors.size, field, first, last, most)
            first = start + LANES
            while lanes:
                key = start + popcount(~lanes & (lanes - ONE))
                lanes &= lanes - ONE
                bound = fill_trial(tables, sets, queries, query, keys, key, 64 * len(keys), guess)
                if tables.learned and bound <= guess:
                    members = list_members(tables, scratch)
                    bound = max(bound, ridge_kernel.lower_bound(model, scratch.members, members))
                if bound > guess:
                    continue
                waiting[size, 0], waiting[size, 1] = bound, key
                size += 1
                if margin >= 0:
                    guess = min(guess, bound + int(min(bound * margin, guess)))
                if margin < 0 or size == len(waiting):
                    best, found = _score_waiting(
                        queries,
                        query,
                        keys,
                        waiting,
                        size,
                        tables,
                        model,
                        space,
                        scratch,
                        best,
                        found,
                    )
                    guess, size = min(guess, best), 0
    best, found = _score_waiting(
        queries, query, keys, waiting, size, tables, model, space, scratch, best, found
    )
    return best, found, best <= guess


@kernel
def search(
    columns: Ints,
    fields: Fields,
    notes: Notes,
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
    """As `search_kernel.search`. The margin settles where about one query in thirty is run again."""
    margin = 0.05 if tables.learned else 0.0
    for query in range(start, stop):
        if halt[0]:
            return
        start_query(tables, scratch.sets, queries, query)
        for f in range(fields.floors.size):
            value = queries[fields.positions[f] >> 6, query] >> fields.shifts[f] & fields.masks[f]
            notes.terms[f, 0] = value * np.uint64(_FOUR_TIMES)
        best, found, sure, own = limit, False, False, margin
        while not sure:
            best, found, sure = _search_one(
                queries,
                query,
                trie,
                columns,
                fields,
                notes,
                tables,
                model,
                space,
                scratch,
                scan,
                own,
                best,
                found,
            )
            margin, own = min(margin * (0.995 if sure else 1.15), 100.0), -1.0
        best_scores[query] = best if found else -1
        for w in range(queries.shape[0]):
            best_sets[w, query] = scratch.sets[BEST, w]
