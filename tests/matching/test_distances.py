import numpy as np
import pytest
from scipy.spatial import KDTree

from almostexact.matching import distances


@pytest.mark.parametrize("size", [12, 128, 129, 1000])
@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_the_kernel_finds_the_trees_neighbours_also_among_ties(monkeypatch, size, decimals):
    monkeypatch.setattr(distances, "FEWEST_POINTS", 0)
    points = np.random.default_rng(size).standard_normal((size + 200, 7)).round(decimals)
    nearest, squares = distances.Neighbours(points[:size]).of(points, 10)
    lengths, expected = KDTree(points[:size], leafsize=32).query(points, 10)
    np.testing.assert_array_equal(nearest, expected)
    np.testing.assert_allclose(squares, lengths**2, atol=1e-12)
