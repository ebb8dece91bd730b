"""Lay out sorted keys for the scan kernel."""

import numpy as np

from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.kernels import bitmap_kernel
from almostexact.matching.kernels.bitmap_kernel import EMPTY, END, LANES, WORDS, Fields, Floors
from almostexact.matching.kernels.scan_kernel import Bitmaps, Notes
from almostexact.matching.kernels.search_kernel import BARRIER
from almostexact.matching.packing import Layout
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Ints, Words

_MOST_BITS = 6  # of a field, by which its values are told apart
_POWERS = 2  # of two, that stand for a floor. More would rule out few more keys.


def bitmaps_of(keys: Words, layout: Layout, loss: MonotoneLoss, exact: Bools) -> Bitmaps:
    masks = (np.uint64(1) << np.minimum(layout.widths, np.uint64(_MOST_BITS))) - np.uint64(1)
    edges = np.cumsum([1, *(masks + 1).tolist()])
    fields = Fields(layout.positions, layout.shifts, masks, edges[:-1])
    blocks, values = -(-keys.shape[1] // LANES), int(edges[-1])
    of_keys = parallel.private((blocks, values, WORDS), np.uint64)
    bitmap_kernel.mark_values(keys, fields, of_keys)

    held = np.zeros((blocks + -blocks % LANES, values), bool)
    held[:blocks] = of_keys.any(axis=2)
    lanes = np.ascontiguousarray(held.reshape(-1, LANES, values).transpose(0, 2, 1))
    of_blocks = parallel.private((len(lanes), values, WORDS), np.uint64)
    of_blocks[:] = np.packbits(lanes, axis=2, bitorder="little").view("<u8")
    for own in (of_keys, of_blocks):
        np.invert(own[:, 1:], out=own[:, 1:])

    # Blocks lack values of the leading fields only, and floors among those alone are higher.
    leading = np.zeros(layout.count, bool)
    leading[layout.covariates] = layout.positions < 2 * blocks.bit_length() + 6
    key_floors, block_floors = (
        _as_terms(np.where(exact, BARRIER, own)[layout.covariates])
        for own in (loss.floors, loss.floors_among(leading))
    )
    return Bitmaps(fields, of_keys, of_blocks, key_floors, block_floors)


def _as_terms(floors: Ints) -> Floors:
    by_power: list[list[int]] = [[] for _ in range(64)]
    for field, floor in enumerate(floors.tolist()):
        for power in [k for k in range(64) if floor >> k & 1][-_POWERS:]:
            by_power[power].append(field)
    end, empty = len(floors), len(floors) + 1
    by_power = [[*own, *[empty] * (len(own) % 2), end] for own in by_power]
    starts, rising = np.cumsum([0, *map(len, by_power)]), np.argsort(floors)
    rising = rising[floors[rising] > 0]
    by_size = starts[-1] + np.searchsorted(floors[rising], 1 << np.arange(63))
    return Floors(floors, np.concatenate([*by_power, rising]).astype(np.uint32), starts, by_size)


def new_notes(bitmaps: Bitmaps) -> Notes:
    terms = len(bitmaps.key_floors.fields), len(bitmaps.block_floors.fields)
    of_field = parallel.private(len(bitmaps.fields.firsts) + 2, np.uint32)
    of_field[-2:] = END, EMPTY
    blocks = len(bitmaps.of_keys)
    return Notes(
        of_field,
        block_places=parallel.private(terms[1], np.uint32),
        key_places=parallel.private((LANES, terms[0]), np.uint32),
        lacking=parallel.private(LANES, np.int64),
        rooms=parallel.private(LANES, np.int64),
        visitors=parallel.private((blocks, WORDS), np.uint64),
        listed=parallel.private(max(blocks, LANES) + 1, np.int64),
        keys=parallel.private(LANES + 1, np.int64),
        waiting=parallel.private((LANES + 1, 2), np.int64),
        carries=parallel.private((2 * max(terms), WORDS), np.uint64),
        words=parallel.private(WORDS, np.uint64),
    )
