"""Each profile's first set on which enough units agree with it.

That set need not be its disagreement set with any one unit, so this is no neighbour search. It
branches on covariates instead, in the order of the key: keep one, and split the profiles by its
value; or drop it. A branch holds the profiles that agree on all kept so far. It is pruned when it
has too few units, or when its dropped set already scores worse than the best of every query in it.
"""

import numpy as np

from almostexact.importance.ridge_kernel import RidgeModel, Workspace
from almostexact.matching.kernels.bits_kernel import HIGHEST, ZERO, prefix
from almostexact.matching.kernels.grouping_kernel import Candidates
from almostexact.matching.kernels.search_kernel import (
    BEST,
    TRIAL,
    ScoreTables,
    Scratch,
    keep_if_better,
    trial_score,
    word_floor,
)
from almostexact.matching.kernels.trie_kernel import bit_at
from almostexact.runtime.arrays import Bools, Ints, Words
from almostexact.runtime.compiler import inlined, kernel

_DROP = -1  # in place of a frame's count of bits done: drop the field


@inlined
def _push(stack: Ints, top: int, start: int, stop: int, field: int, done: int) -> int:
    stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = start, stop, field, done
    return top + 1


@inlined
def _partition(words: Words, order: Ints, start: int, stop: int, bit: int) -> int:
    """Move the profiles without the bit to the front. Return where the others start."""
    for i in range(start, stop):
        profile = order[i]
        order[i], order[start] = order[start], profile
        start += 1 - bit_at(words, profile, bit)
    return start


@kernel
def search(
    pool: Candidates,
    positions: Ints,
    widths: Ints,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    limit: int,
    others: int,
    own: int,
    first: int,
    last: int,
    order: Ints,
    stack: Ints,
    halt: Bools,
    best_sets: Words,
    best_scores: Ints,
) -> None:
    """Answer the waiting profiles from `first` to `last`, whose scores start at -1."""
    keys, absent, arms, units, waiting = pool
    sets, words = scratch.sets, keys.shape[0]
    top = _push(stack, 0, 0, order.size, 0, 0)
    while top and not halt[0]:
        top -= 1
        start, stop, field, done = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        at = positions[field]
        if done > 0:
            if done < widths[field]:
                middle = _partition(keys, order, start, stop, at + done)
                if middle > start:
                    top = _push(stack, top, start, middle, field, done + 1)
                if stop > middle:
                    top = _push(stack, top, middle, stop, field, done + 1)
                continue
            for w in range(words):  # the field is kept; forget what other branches dropped
                sets[TRIAL, w] &= prefix(max(at - 64 * w, 0))
        elif done == _DROP:
            for w in range(words):
                sets[TRIAL, w] &= prefix(max(at - 64 * w, 0))
            sets[TRIAL, at >> 6] |= HIGHEST >> np.uint64(at & 63)
        else:
            for w in range(words):
                sets[TRIAL, w] = ZERO
        field += done != 0

        controls = treated = 0
        worst_control = worst_treated = -1
        for i in range(start, stop):
            profile = order[i]
            best = -1
            if first <= profile < last and waiting[profile]:
                best = best_scores[profile] if best_scores[profile] >= 0 else limit
            if arms[profile]:
                treated, worst_treated = treated + units[profile], max(worst_treated, best)
            else:
                controls, worst_control = controls + units[profile], max(worst_control, best)
        serves_controls = treated >= others and controls >= own
        serves_treated = controls >= others and treated >= own
        worst = max(
            worst_control if serves_controls else -1, worst_treated if serves_treated else -1
        )
        floor = 0
        for w in range(words):
            if floor <= worst:
                floor += word_floor(tables.floors, w, sets[TRIAL, w])
        score = trial_score(tables, model, space, scratch, floor, worst, True)
        if score > worst:
            continue

        if field == positions.size - 1:
            for i in range(start, stop):
                profile = order[i]
                served = serves_treated if arms[profile] else serves_controls
                best = best_scores[profile] if best_scores[profile] >= 0 else limit + 1
                if served and first <= profile < last and waiting[profile] and score <= best:
                    for w in range(words):
                        sets[BEST, w] = best_sets[w, profile]
                    if keep_if_better(tables, sets, score, best):
                        best_scores[profile] = score
                        for w in range(words):
                            best_sets[w, profile] = sets[BEST, w]
            continue

        # Split on the field's first bit. To drop a field on which all agree could gain nothing.
        at = positions[field]
        known = _partition(absent, order, start, stop, at)
        differing = ZERO
        for i in range(start, known):
            differing |= keys[at >> 6, order[i]] ^ keys[at >> 6, order[start]]
        if known < stop or (differing << np.uint64(at & 63)) & prefix(widths[field]):
            top = _push(stack, top, start, stop, field, _DROP)
        middle = _partition(keys, order, start, known, at)
        if middle > start:
            top = _push(stack, top, start, middle, field, 1)
        if known > middle:
            top = _push(stack, top, middle, known, field, 1)
