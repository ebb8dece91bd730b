import numpy as np
import pytest

from almostexact.encoding.levels import with_cuts
from almostexact.importance import by_level


@pytest.mark.parametrize("rows", [3, 4, 1001])
def test_sums_by_level_agree_with_a_loop_over_the_levels(rows):
    rng = np.random.default_rng(rows)
    values, weights = 50 + rng.standard_normal(rows), rng.random(rows)
    values[::7] = np.nan
    covariate, codes = with_cuts("x", values, np.array([49.5, 50.5]), ["a", "b", "c"])
    rescaled = covariate.rescaled()
    assert by_level.level_totals(codes, weights, 4) == pytest.approx(np.bincount(codes, weights, 4))
    expected = [
        [(weights * rescaled**power)[codes == level].sum() for level in range(3)]
        for power in range(3)
    ]
    found = by_level.level_moments(codes, covariate, weights, 4)
    assert found[:, :3] == pytest.approx(np.array(expected))

    centres, slopes, sums = rng.random(3), rng.random(3), np.ones(rows)
    by_level.add_lines(codes, covariate, centres, slopes, slice(0, rows - 1), sums)
    terms = [
        0 if code == 3 else slopes[code] * (value - centres[code])
        for code, value in zip(codes[:-1], rescaled, strict=False)
    ]
    assert sums == pytest.approx(1 + np.array([*terms, 0]))
