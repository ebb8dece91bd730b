"""Exact nearest neighbours in many dimensions, where a k-d tree would visit much of itself.

The points are in leaves of equal size, each with its bounding box. A leaf is skipped when its box is no
nearer than the last neighbour so far. Every inner loop runs along points or boxes, so it vectorises.
"""

from typing import NamedTuple

import numpy as np

from almostexact.runtime.arrays import Floats, Ints
from almostexact.runtime.compiler import inlined, kernel


class Leaves(NamedTuple):
    points: Floats  # [leaf, dimension, lane]; infinite past the last point
    numbers: Ints  # [leaf, lane]
    lows: Floats  # [dimension, leaf]
    highs: Floats


@inlined
def _visit(
    point: Floats, leaves: Leaves, leaf: int, lanes: Floats, squares: Floats, nearest: Ints
) -> None:
    for lane in range(lanes.size):
        lanes[lane] = 0.0
    for d in range(point.size):
        values, own = leaves.points[leaf, d], point[d]
        for lane in range(lanes.size):
            lanes[lane] += (values[lane] - own) * (values[lane] - own)
    last, nearer = squares[squares.size - 1], 0
    for lane in range(lanes.size):
        nearer += lanes[lane] < last
    for lane in range(lanes.size if nearer else 0):
        place = squares.size - 1
        if lanes[lane] < squares[place]:
            while place and squares[place - 1] > lanes[lane]:
                squares[place], nearest[place] = squares[place - 1], nearest[place - 1]
                place -= 1
            squares[place], nearest[place] = lanes[lane], leaves.numbers[leaf, lane]


@kernel
def search(
    queries: Floats, leaves: Leaves, boxes: Floats, lanes: Floats, squares: Floats, nearest: Ints
) -> None:
    """Fill each query's row of `squares`, which starts infinite, and of `nearest`, in rising order."""
    for query in range(len(queries)):
        point, own = queries[query], squares[query]
        for leaf in range(boxes.size):
            boxes[leaf] = 0.0
        for d in range(point.size):
            lows, highs, value = leaves.lows[d], leaves.highs[d], point[d]
            for leaf in range(boxes.size):
                outside = max(max(lows[leaf] - value, value - highs[leaf]), 0.0)
                boxes[leaf] += outside * outside
        first = 0
        for leaf in range(boxes.size):
            if boxes[leaf] < boxes[first]:
                first = leaf
        # The nearest box, then those well within reach, and then all others that still are.
        for share in (0.0, 0.2, 1.0):
            for leaf in range(boxes.size) if share else range(first, first + 1):
                if not share or boxes[leaf] < share * own[own.size - 1]:
                    boxes[leaf] = np.inf
                    _visit(point, leaves, leaf, lanes, own, nearest[query])
