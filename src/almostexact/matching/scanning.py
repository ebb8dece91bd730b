"""Lay out a trie's keys for the scan kernel."""

import numpy as np

from almostexact.matching.kernels import scan_kernel
from almostexact.matching.kernels.scan_kernel import LANES, MOST_WAITING, STRIDE, Fields, Notes
from almostexact.matching.packing import Layout
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Ints, Words


def fields_of(layout: Layout, floors: Ints) -> Fields:
    masks = (np.uint64(1) << np.minimum(layout.widths, np.uint64(8))) - np.uint64(1)
    at_bit = np.searchsorted(layout.positions, np.arange(64 * layout.length + 1), "right") - 1
    return Fields(layout.positions, layout.shifts, masks, floors, at_bit)


def columns_of(keys: Words, fields: Fields) -> Ints:
    """Each row is one cache line. A scan may read a stride past the last field, for nothing."""
    rows = -(-keys.shape[1] // LANES) * len(fields.floors) + STRIDE
    room = np.zeros((rows + 1) * LANES, np.uint8)
    start = -room.ctypes.data % LANES
    columns = room[start : start + rows * LANES].reshape(rows, LANES)
    scan_kernel.fill_columns(keys, fields, columns)
    return columns


def new_notes(fields: Fields) -> Notes:
    terms = parallel.private((len(fields.floors) + STRIDE, 2), np.uint32)
    return Notes(terms, parallel.private((MOST_WAITING, 2), np.int64))
