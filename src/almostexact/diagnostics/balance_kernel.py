"""LevelTotals a covariate's levels for the balance table."""

from almostexact.runtime.arrays import Floats, Ints
from almostexact.runtime.compiler import kernel


@kernel
def tally(codes: Ints, kinds: Ints, weights: Floats, totals: Floats) -> None:
    """Add each row to `totals[kind, code]`: 1 to its count, and its weight to its weight."""
    for i in range(codes.size):
        cell = totals[kinds[i], codes[i]]
        cell[0] += 1.0
        cell[1] += weights[i]
