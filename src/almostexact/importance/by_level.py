"""Sums over each level's rows, and their transposes: a term for each row, from its level."""

import numpy as np

from almostexact.encoding.data import Covariate
from almostexact.importance import design_kernel
from almostexact.runtime.arrays import Floats, Ints


def level_totals(codes: Ints, values: Floats, levels: int) -> Floats:
    """The sum of `values` at each code. All codes must be below `levels`."""
    totals = np.zeros((4, levels))
    design_kernel.add_level_totals(codes, values, totals)
    return np.asarray(totals.sum(axis=0))


def level_moments(codes: Ints, covariate: Covariate, weights: Floats, levels: int) -> Floats:
    """Powers 0 to 2 by codes: the weighted sums of a binned covariate's known, rescaled values."""
    assert covariate.values is not None
    totals, (origin, unit) = np.zeros((4, levels, 3)), map(float, covariate.pivot)
    design_kernel.add_level_moments(codes, covariate.values, origin, unit, weights, totals)
    return np.asarray(totals.sum(axis=0).T)


def add_lines(
    codes: Ints,
    covariate: Covariate,
    centres: Floats | float,
    slopes: Floats | float,
    rows: slice,
    sums: Floats,
) -> None:
    """To these rows of `sums`, add their level's slope times their rescaled value less its centre."""
    assert covariate.values is not None
    lines, (origin, unit) = np.zeros((covariate.size + 1, 2)), map(float, covariate.pivot)
    for column, own in zip(lines.T, (centres, slopes), strict=True):
        column[: np.size(own) if np.ndim(own) else None] = own
    design_kernel.add_level_lines(
        codes[rows], covariate.values[rows], origin, unit, lines, sums[rows]
    )
