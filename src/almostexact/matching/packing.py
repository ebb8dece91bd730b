"""Pack each unit's codes into as many 64-bit words as they need, so keys never collide.

A covariate has a field of whole bits within one word; the most important come first. A set of
covariates has the same shape as a key, with the top bit of each member's field set.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from almostexact.encoding.data import Covariate
from almostexact.matching.kernels import bits_kernel
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints, Words

BYTE_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.int64).T


@dataclass(frozen=True)
class Layout:
    """Where each field lies. A covariate without one is given up: it is in every set."""

    count: int
    covariates: Ints  # of each field
    words: Ints
    shifts: Words
    widths: Words
    missing: Ints  # the code of a missing value, or -1 if none is missing

    @classmethod
    def plan(cls, covariates: Sequence[Covariate], order: Sequence[int]) -> "Layout":
        sizes = [covariates[j].size + covariates[j].has_missing for j in order]
        widths = [max(size - 1, 1).bit_length() for size in sizes]
        words, shifts = np.empty(len(widths), np.int64), np.empty(len(widths), np.uint64)
        word, free = 0, 64
        for k, width in enumerate(widths):
            if width > free:
                word, free = word + 1, 64
            free -= width
            words[k], shifts[k] = word, free
        missing = np.array([covariates[j].size if covariates[j].has_missing else -1 for j in order])
        return cls(
            len(covariates), np.array(order), words, shifts, np.array(widths, np.uint64), missing
        )

    @property
    def given_up(self) -> Bools:
        return np.bincount(self.covariates, minlength=self.count) == 0

    @property
    def length(self) -> int:
        """Words in a key."""
        return int(self.words.max()) + 1

    @property
    def positions(self) -> Ints:
        """Each field's top bit, counted from the start of the key."""
        return self.words * 64 + 64 - (self.shifts + self.widths).astype(np.int64)

    def place(self, values: Ints) -> Words:
        """One key, from a value for each field."""
        key = np.zeros(self.length, np.uint64)
        np.bitwise_or.at(key, self.words, values.astype(np.uint64) << self.shifts)
        return key

    def tops(self, chosen: Bools | bool = True) -> Words:
        """The set of the chosen fields."""
        return self.place((np.uint64(1) << self.widths - np.uint64(1)) * chosen)

    def lows(self) -> Words:
        """A mask of every field's bits but its top one."""
        return self.place((np.uint64(1) << self.widths - np.uint64(1)) - np.uint64(1))

    def missing_marks(self) -> tuple[Words, Words]:
        """A key of the missing codes, and the set of the covariates that have one."""
        return self.place(np.maximum(self.missing, 0)), self.tops(self.missing >= 0)

    def absent(self, keys: Words) -> Words:
        """For each key, the set of its missing covariates."""
        codes, can_miss, lows = (mask[:, None] for mask in (*self.missing_marks(), self.lows()))
        marked = keys ^ codes
        return can_miss & ~(((marked & lows) + lows) | marked)

    def kept_fields(self, sets: Words) -> Words:
        """For each set, a mask of every bit of the covariates outside it."""
        lows = self.lows()[:, None]
        dropped = sets.copy()
        for _ in range(int(self.widths.max()) - 1):
            dropped |= (dropped >> np.uint64(1)) & lows
        return ~dropped

    def members(self, sets: Words) -> Bools:
        """Sets as a table of sets by covariates."""
        octets = np.ascontiguousarray(sets.T).astype(">u8").view(np.uint8)
        bit_of = np.zeros(self.count, np.int64)
        bit_of[self.covariates] = self.positions
        return np.asarray(
            np.unpackbits(octets, axis=1).view(bool).take(bit_of, axis=1) | self.given_up
        )

    def totals(self, sets: Words, values: Floats) -> Floats:
        """`values @ members(sets)`, without that table."""
        octets = np.ascontiguousarray(sets, "<u8").view(np.uint8).reshape(self.length, -1, 8)
        found = np.full(self.count, values.sum(dtype=float))
        for byte in np.unique(self.positions >> 3).tolist():
            by_value = np.bincount(octets[byte >> 3, :, 7 - byte % 8], values, 256)
            fields = self.positions >> 3 == byte
            found[self.covariates[fields]] = (BYTE_BITS[self.positions[fields] % 8] * by_value).sum(
                axis=1
            )
        return found

    def sizes(self, sets: Words) -> Ints:
        """The number of covariates in each set."""
        return np.asarray(np.bitwise_count(sets).sum(axis=0, dtype=np.int64) + self.given_up.sum())

    def sets(self, members: Bools) -> Words:
        """The inverse of `members`."""
        bits = np.zeros((len(members), self.length * 64), bool)
        bits[:, self.positions] = members[:, self.covariates]
        return np.ascontiguousarray(np.packbits(bits, axis=1).view(">u8").T, np.uint64)

    def pack(self, codes: Ints) -> Words:
        """The key of every row."""
        keys = np.zeros((self.length, codes.shape[1]), np.uint64)

        def part(span: tuple[int, int]) -> None:
            bits_kernel.pack(codes, self.covariates, self.words, self.shifts, *span, keys)

        parallel.each(part, parallel.spans(codes.shape[1], 1 << 17), rows=codes.shape[1] // 4)
        return keys


def distinct(keys: Words) -> tuple[Ints, Ints]:
    """The number of each key's value, in order of appearance, and where each first appears."""
    size = keys.shape[1]
    bits = max(size + size // 2, 1).bit_length()
    numbers, firsts = np.empty(size, np.int32), np.empty(size, np.int32)
    table = np.zeros(1 << bits, np.int32)
    found = bits_kernel.number_distinct(
        np.ascontiguousarray(keys), table, np.uint64(64 - bits), numbers, firsts
    )
    return numbers, firsts[:found]


def sort_order(keys: Words) -> Ints:
    """The permutation that sorts keys.

    Sorting values is several times quicker than sorting indices, so each index rides in the low
    bits of its first word. Only keys that tie on the bits above need a second look.
    """
    size = keys.shape[1]
    low = np.uint64((1 << size.bit_length()) - 1)
    tagged = keys[0] & ~low
    tagged |= np.arange(size, dtype=np.uint64)
    tagged.sort()
    order = (tagged & low).view(np.int64)
    if len(keys) > 1 or np.bitwise_or.reduce(keys[0]) & low:
        same = (tagged[1:] ^ tagged[:-1]) <= low
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        order[tied] = order[tied][np.lexsort(keys[::-1, order[tied]])]
    return order
