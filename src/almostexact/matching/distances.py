"""The points that are nearest to each of some others."""

from functools import cached_property
from typing import Any

import numpy as np

from almostexact.matching.kernels import neighbour_kernel
from almostexact.matching.kernels.neighbour_kernel import Leaves
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats, Ints

FEWEST_POINTS, FEWEST_DIMENSIONS = 5_000, 6  # for which the kernel is quicker than a k-d tree
_LANES = 128
_TIED = 1e-9


class Neighbours:
    def __init__(self, points: Floats) -> None:
        self._points = points

    def of(self, queries: Floats, most: int) -> tuple[Ints, Floats]:
        """In order, with their squared distances. The k-d tree alone decides between equal ones."""
        size, dimensions = self._points.shape
        if size < max(FEWEST_POINTS, most + 1) or dimensions < FEWEST_DIMENSIONS:
            return self._by_tree(queries, most)
        nearest, squares = self._by_kernel(np.ascontiguousarray(queries), most + 1)
        tied = (np.diff(squares) <= _TIED * squares[:, 1:]).any(axis=1)
        nearest, squares = nearest[:, :most], squares[:, :most]
        if tied.any():
            nearest[tied], squares[tied] = self._by_tree(queries[tied], most)
        return nearest, squares

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._points, leafsize=32)

    def _by_tree(self, queries: Floats, most: int) -> tuple[Ints, Floats]:
        ranks = list(range(1, most + 1))
        distances, nearest = self._tree.query(queries, ranks, workers=parallel.thread_count())
        return nearest, distances**2

    @cached_property
    def _leaves(self) -> Leaves:
        parts = _split(self._points, np.arange(len(self._points)))
        points = np.full((len(parts), self._points.shape[1], _LANES), np.inf)
        numbers = np.zeros((len(parts), _LANES), np.int64)
        for leaf, rows in enumerate(parts):
            points[leaf, :, : len(rows)], numbers[leaf, : len(rows)] = self._points[rows].T, rows
        highs = points.max(axis=2, where=np.isfinite(points), initial=-np.inf)
        return Leaves(points, numbers, points.min(axis=2).T.copy(), highs.T.copy())

    def _by_kernel(self, queries: Floats, most: int) -> tuple[Ints, Floats]:
        leaves, shape = self._leaves, (len(queries), most)
        nearest, squares = np.zeros(shape, np.int64), np.full(shape, np.inf)

        def part(span: tuple[int, int]) -> None:
            own, room = slice(*span), (np.empty(len(leaves.points)), np.empty(_LANES))
            neighbour_kernel.search(queries[own], leaves, *room, squares[own], nearest[own])

        parallel.each(part, parallel.spans(len(queries), 256), rows=100 * len(queries))
        return nearest, squares


def _split(points: Floats, rows: Ints) -> list[Ints]:
    """Into full leaves, but for the last, by halving along the dimension that varies most."""
    if len(rows) <= _LANES:
        return [rows]
    own, half = points[rows], -(-len(rows) // (2 * _LANES)) * _LANES
    rows = rows[np.argpartition(own[:, own.var(axis=0).argmax()], half)]
    return _split(points, rows[:half]) + _split(points, rows[half:])
