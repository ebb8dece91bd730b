"""Operations on bit-packed profiles. Keys are stored word by word: `keys[word, profile]`."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from almostexact.runtime.arrays import Ints, Words
from almostexact.runtime.compiler import inlined, kernel

Word = Any  # an unsigned 64-bit integer inside a kernel

ZERO, ONE, FULL = np.uint64(0), np.uint64(1), np.uint64(2**64 - 1)
HIGHEST = np.uint64(2**63)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@intrinsic  # type: ignore[untyped-decorator]
def popcount(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@intrinsic  # type: ignore[untyped-decorator]
def leading_zeros(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.uint64), generate


@inlined
def lowest_bit(word: Word) -> int:
    """Its place, counted from the right."""
    return int(popcount(~word & (word - ONE)))


@inlined
def signed(word: Word) -> int:
    """Numba would turn a sum of signed and unsigned integers into a float."""
    return np.int64(word)  # type: ignore[return-value]


@inlined
def nonzero_fields(word: Word, tops: Word, lows: Word) -> Word:
    """The top bit of each field that is not zero: adding all ones to its low bits carries."""
    return (((word & lows) + lows) | word) & tops


@inlined
def prefix(bits: int) -> Word:
    """A mask of the first `bits` bits, for any `bits` from 0 up."""
    return FULL if bits >= 64 else ~(FULL >> np.uint64(bits))


@inlined
def mix(state: Word, word: Word) -> Word:
    """One step of a hash. It only picks a slot: keys are always compared in full."""
    state = (state ^ word) * _GOLDEN
    return (state ^ (state >> np.uint64(32))) * _GOLDEN


@kernel
def pack(
    codes: Ints, covariates: Ints, words: Ints, shifts: Words, start: int, stop: int, keys: Words
) -> None:
    """Write the rows from start to stop into zeroed keys."""
    for first in range(start, stop, 2048):
        last = min(first + 2048, stop)
        for k in range(covariates.size):
            source, target = codes[covariates[k], first:last], keys[words[k], first:last]
            shift = shifts[k]
            for i in range(source.size):
                target[i] |= np.uint64(source[i]) << shift


@kernel
def number_distinct(keys: Words, table: Ints, shift: Word, numbers: Ints, firsts: Ints) -> int:
    """Number distinct keys in order of appearance, through a zeroed open-addressing table."""
    found = 0
    for i in range(keys.shape[1]):
        state = ZERO
        for w in range(keys.shape[0]):
            state = mix(state, keys[w, i])
        slot = np.int64(state >> shift)
        while True:
            if table[slot] == 0:
                table[slot], firsts[found], numbers[i] = i + 1, i, found
                found += 1
                break
            other, difference = table[slot] - 1, ZERO
            for w in range(keys.shape[0]):
                difference |= keys[w, other] ^ keys[w, i]
            if difference == ZERO:
                numbers[i] = numbers[other]
                break
            slot = (slot + 1) & (table.size - 1)
    return found
