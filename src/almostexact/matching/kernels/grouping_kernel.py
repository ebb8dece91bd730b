"""Group bit-packed profiles on a set of covariates: the paper's Algorithm 2."""

from typing import NamedTuple

import numpy as np

from almostexact.matching.kernels.bits_kernel import ZERO, Word, mix, signed
from almostexact.runtime.arrays import Bools, Floats, Ints, Words
from almostexact.runtime.compiler import kernel

_BLOCK = 1024  # keys; their hash table then stays in the first-level cache


class Candidates(NamedTuple):
    """Profiles of both arms, in order of key."""

    keys: Words
    absent: Words  # the set of each one's missing covariates
    arms: Ints
    units: Ints
    waiting: Bools  # not matched yet


@kernel
def find_new_matches(
    pool: Candidates,
    kept: Words,
    leading: Word,
    others: int,
    own: int,
    table: Ints,
    leaders: Ints,
    totals: Ints,
    newly: Bools,
    gained: Floats,
) -> None:
    """Mark the waiting profiles whose group has `others` units of the other arm and `own` of theirs.

    `leading` masks the first bits of a key up to the first that is dropped. Keys that differ there
    are in different groups, so the sorted keys can be hashed a small block at a time.
    """
    keys, absent, arms, units, waiting = pool
    start = control_units = treated_units = 0
    while start < arms.size:
        stop = min(start + _BLOCK, arms.size)
        while stop < arms.size and not (keys[0, stop] ^ keys[0, stop - 1]) & leading:
            stop += 1
        bits = 4
        while 1 << bits < 3 * (stop - start):
            bits += 1
        for slot in range(1 << bits):
            table[slot] = -1
        for i in range(start, stop):
            state = lacking = ZERO
            for w in range(kept.size):
                state = mix(state, keys[w, i] & kept[w])
                lacking |= absent[w, i] & kept[w]
            leader, slot = i, signed(state >> np.uint64(64 - bits))
            while not lacking:  # a profile that lacks a kept value stays in a group of its own
                if table[slot] < 0:
                    table[slot] = i
                other, difference = table[slot], ZERO
                for w in range(kept.size):
                    difference |= (keys[w, other] ^ keys[w, i]) & kept[w]
                if not difference:
                    leader = other
                    break
                slot = (slot + 1) & ((1 << bits) - 1)
            leaders[i - start] = leader - start
            totals[i - start, 0] = totals[i - start, 1] = 0
            totals[leader - start, arms[i]] += units[i]
        for i in range(start, stop):
            sizes, arm = totals[leaders[i - start]], arms[i]
            newly[i] = new = waiting[i] & (sizes[1 - arm] >= others) & (sizes[arm] >= own)
            control_units += units[i] * new * (1 - arm)
            treated_units += units[i] * new * arm
        start = stop
    gained[0], gained[1] = control_units, treated_units
