"""Add up floors for a block of 512 keys at once, with one bit for each key.

A block has a bitmap for each value of each field, which marks the keys that have another value. A floor
is taken as a sum of a few powers of two. The query's bitmaps are then added as binary digits are, from
the lowest power up, by carry-save adders (Muła, Kurz and Lemire, 2018).
"""

from typing import Any, NamedTuple

import numpy as np

from almostexact.matching.kernels.bits_kernel import FULL, ONE, ZERO, leading_zeros, lowest_bit
from almostexact.runtime.arrays import Ints, Words
from almostexact.runtime.compiler import inlined, kernel
from almostexact.runtime.vector_kernel import filled, load, nonzero_lanes, store

WORDS = 8  # of a bitmap
LANES = 64 * WORDS
EMPTY, END = 0, 1  # among the places of terms: the bitmap that marks no key, and the end of a power
_DIGITS = 7  # of a sum; lower powers are left out of it
_TWO = np.uint64(2)


class Fields(NamedTuple):
    positions: Ints  # of each one's top bit in a key
    shifts: Words
    masks: Words  # of its lowest bits. Values that differ only above those pass for equal.
    firsts: Ints  # its first bitmap in a block


class Floors(NamedTuple):
    """As terms: first those of each power of two, in pairs, and then one for each field, by size."""

    values: Ints  # by field
    fields: Ints  # of each term. The two numbers after the last field stand for END and EMPTY.
    by_power: Ints  # where the terms of each power start
    by_size: Ints  # [k]: where the fields start whose floors are at least 2^k


@kernel
def mark_values(keys: Words, fields: Fields, bitmaps: Words) -> None:
    """In zeroed bitmaps, blocks by values by words, mark the keys that have each value."""
    for first in range(0, keys.shape[1], 64):
        block, word = bitmaps[first // LANES], first % LANES // 64
        for f in range(fields.firsts.size):
            source = keys[fields.positions[f] >> 6, first : first + 64]
            shift, mask, start = fields.shifts[f], fields.masks[f], np.uint64(fields.firsts[f])
            if mask == ONE:  # arithmetic vectorises, and a look-up does not
                ones = zeros = ZERO
                for lane in range(source.size):
                    ones |= (source[lane] >> shift & ONE) << np.uint64(lane)
                    zeros |= (~source[lane] >> shift & ONE) << np.uint64(lane)
                block[start, word], block[start + ONE, word] = zeros, ones
            else:
                for lane in range(source.size):
                    block[start + (source[lane] >> shift & mask), word] |= ONE << np.uint64(lane)


@inlined
def _add(digit: Any, one: Any, other: Any, carries: Words, place: int) -> Any:
    store(carries, place, (one & other) | (digit & (one | other)))
    return digit ^ one ^ other


@inlined
def lanes_within(block: Words, floors: Floors, places: Ints, carries: Words, room: int) -> Any:
    """A superset of the lanes whose floors add up to at most `room`.

    `places` says where each term's bitmap starts. A sum starts so high that it overflows past `room`.
    """
    top = 64 - leading_zeros(np.uint64(room))
    lowest = max(top - _DIGITS, 0)
    k, read, written = np.uint64(floors.by_power[lowest]), 0, 0  # the carries form a queue
    for power in range(lowest, top):
        digit = filled(np.uint64((room >> power & 1) - 1))
        store(carries, written, filled(ZERO))  # a partner for an odd carry
        written += (written - read) & WORDS
        following = written
        while places[k] != END:
            one, other = load(block, places[k]), load(block, places[k + ONE])
            digit, written, k = _add(digit, one, other, carries, written), written + WORDS, k + _TWO
        while read != following:
            one, other = load(carries, read), load(carries, read + WORDS)
            digit, written = _add(digit, one, other, carries, written), written + WORDS
            read += 2 * WORDS
        k += ONE
    over = filled(ZERO)
    while read != written:
        over, read = over | load(carries, read), read + WORDS
    for place in places[floors.by_size[top] :]:
        over = over | load(block, place)
    return over ^ filled(FULL)


@inlined
def list_lanes(lanes: Any, first: int, stop: int, words: Words, found: Ints, size: int) -> int:
    """Append to `found` those below `stop`, counted from `first`. Give its new size."""
    store(words, 0, lanes)
    used = nonzero_lanes(lanes)
    while used:
        w = lowest_bit(used)
        bits, used = words[w], used & (used - ONE)
        while bits:
            found[size] = number = first + 64 * w + lowest_bit(bits)
            size, bits = size + (number < stop), bits & (bits - ONE)
    return size
