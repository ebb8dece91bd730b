import numpy as np
import pytest

from almostexact.encoding.levels import with_cuts
from almostexact.importance.design_matrix import DesignMatrix, Slope

ROWS = 70_001  # more than one span of `predict`


@pytest.fixture(scope="module")
def design_and_matrix():
    """A covariate of three levels, and a binned one with gaps, a common slope and one in each bin."""
    rng = np.random.default_rng(0)
    values, levels = rng.standard_normal(ROWS), rng.integers(0, 3, ROWS)
    values[::11] = np.nan
    covariate, bins = with_cuts("x", values, np.array([0.0]), ["low", "high"])
    centres = np.array([0.2, 0.7, 0.0])
    slopes = [Slope(1, covariate, 0.4, 2.0), Slope(1, covariate, centres, 2.0)]
    codes = np.array([levels, bins], np.uint8)
    design = DesignMatrix.build(codes, [np.arange(3)] * 2, [3, 3], slopes, intercept=True)
    rescaled = np.where(np.isnan(values), np.nan, covariate.rescaled())
    columns = [levels == 1, levels == 2, bins == 1, bins == 2, (rescaled - 0.4) / 2]
    columns += [(bins == k) * (rescaled - centres[k]) / 2 for k in range(3)]
    return design, np.nan_to_num(np.column_stack([*columns, np.ones(ROWS)]))


@pytest.mark.parametrize("share", [0, 0.1, 0.9, 1])
def test_products_are_those_of_the_written_matrix(design_and_matrix, share):
    (design, matrix), rng = design_and_matrix, np.random.default_rng(1)
    values, coefficients = rng.random(ROWS) * (rng.random(ROWS) < share), rng.random(design.width)
    rows = np.flatnonzero(values)
    np.testing.assert_allclose(design.totals(values), values @ matrix, atol=1e-8)
    np.testing.assert_allclose(
        design.gram(rows, values[rows]), matrix.T * values @ matrix, atol=1e-8
    )
    np.testing.assert_allclose(design.predict(coefficients), matrix @ coefficients)
    np.testing.assert_allclose(design.predict(coefficients, rows), matrix[rows] @ coefficients)
