"""Products with a sparse design matrix that is never built."""

from typing import NamedTuple

from almostexact.runtime.arrays import Floats, Ints
from almostexact.runtime.compiler import inlined, kernel


class Sparse(NamedTuple):
    """A row has a 1 in at most one column for each covariate, and then one entry for each number."""

    codes: Ints  # covariates by rows
    starts: Ints  # where each covariate's part of `columns` starts
    columns: Ints  # by code; -1 for a level without a column
    numbers: Floats  # numbers by rows
    firsts: Ints  # each number's first column
    owners: Ints  # the covariate whose code is added to that column, or -1


@inlined
def _fill_row(design: Sparse, row: int, active: Ints, values: Floats) -> tuple[int, int]:
    """List the row's columns in rising order. Return the count of its ones, and of all."""
    ones = 0
    for j in range(design.codes.shape[0]):
        column = design.columns[design.starts[j] + design.codes[j, row]]
        active[ones], values[ones] = column, 1.0
        ones += column >= 0
    for a in range(design.owners.size):
        owner = design.owners[a]
        active[ones + a] = design.firsts[a] + (design.codes[owner, row] if owner >= 0 else 0)
        values[ones + a] = design.numbers[a, row]
    return ones, ones + design.owners.size


@kernel
def add_gram(design: Sparse, weights: Floats, active: Ints, values: Floats, gram: Floats) -> None:
    """Add the lower triangle of X'WX to `gram`."""
    for i in range(weights.size):
        ones, size = _fill_row(design, i, active, values)
        for a in range(ones):
            line, weight = gram[active[a]], weights[i]
            for b in range(a + 1):
                line[active[b]] += weight
        for a in range(ones, size):
            line, weight = gram[active[a]], weights[i] * values[a]
            for b in range(a + 1):
                line[active[b]] += weight * values[b]


@kernel
def quadratic_forms(
    design: Sparse, matrix: Floats, active: Ints, values: Floats, forms: Floats
) -> None:
    """x'Mx for each row."""
    for i in range(forms.size):
        size, total = _fill_row(design, i, active, values)[1], 0.0
        for a in range(size):
            for b in range(size):
                total += values[a] * values[b] * matrix[active[a], active[b]]
        forms[i] = total


@kernel
def add_level_totals(codes: Ints, values: Floats, totals: Floats) -> None:
    """Sum `values` by level. The four rows of `totals` keep runs of one level from stalling."""
    for i in range(codes.size):
        totals[i & 3, codes[i]] += values[i]


@kernel
def add_level_effects(codes: Ints, effects: Floats, predictions: Floats) -> None:
    if effects.size == 2:  # arithmetic vectorises, and a look-up does not
        first, second = effects[0], effects[1]
        for i in range(codes.size):
            predictions[i] += second if codes[i] else first
    else:
        for i in range(codes.size):
            predictions[i] += effects[codes[i]]


@kernel
def add_level_moments(
    codes: Ints, values: Floats, origin: float, unit: float, weights: Floats, totals: Floats
) -> None:
    """As `add_level_totals`, for the weights times the powers 0 to 2 of the known, rescaled values."""
    for i in range(codes.size):
        scaled, cell = (values[i] - origin) / unit, totals[i & 3, codes[i]]
        if scaled == scaled:
            cell[0] += weights[i]
            cell[1] += weights[i] * scaled
            cell[2] += weights[i] * scaled * scaled


@kernel
def add_level_lines(
    codes: Ints, values: Floats, origin: float, unit: float, lines: Floats, predictions: Floats
) -> None:
    """`lines` has a centre and a slope for each level. A missing value adds nothing."""
    for i in range(codes.size):
        scaled = (values[i] - origin) / unit
        if scaled == scaled:
            predictions[i] += (scaled - lines[codes[i], 0]) * lines[codes[i], 1]
