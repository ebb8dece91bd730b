"""The encoded data that every later stage works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from almostexact.reading.hints import fold
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Covariate:
    """Codes run from 0 to `size - 1`, and the code `size` is a missing value."""

    name: str
    levels: pl.Series  # the value, or the bin's label, of each code
    has_missing: bool
    numeric: bool  # the values are quantities, not labels
    cuts: Floats | None = None  # a bin runs from one cut up to, but without, the next
    values: Floats | None = None  # of a binned covariate: each row's own value, NaN if missing
    pivot: tuple[float, float] = (0.0, 1.0)  # a typical value, and the furthest distance from it

    @property
    def size(self) -> int:
        return len(self.levels)

    def rescaled(self) -> Floats:
        """The values near 1 and near their origin, so that squares neither overflow nor cancel."""
        assert self.values is not None
        return (self.values - self.pivot[0]) / self.pivot[1]

    def decode(self, codes: Ints) -> pl.Series:
        return self.levels.clone().extend_constant(None, 1).gather(codes).alias(self.name)


@dataclass(frozen=True)
class Sample:
    """The rows that are not excluded."""

    covariates: tuple[Covariate, ...]
    codes: Ints  # covariates by rows
    treated: Bools
    outcome: Floats | None

    @property
    def rows(self) -> int:
        return len(self.treated)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.covariates)

    def take(self, rows: Ints) -> "Sample":
        covariates = tuple(
            c if c.values is None else replace(c, values=c.values[rows]) for c in self.covariates
        )
        outcome = None if self.outcome is None else self.outcome[rows]
        return Sample(covariates, self.codes.take(rows, axis=1), self.treated[rows], outcome)

    def select(self, chosen: Bools) -> "Sample":
        """The same rows, with these covariates alone."""
        covariates = tuple(c for c, keep in zip(self.covariates, chosen, strict=True) if keep)
        return replace(self, covariates=covariates, codes=self.codes[chosen])


def name_order(names: Sequence[str]) -> list[int]:
    """Positions in alphabetical order. Case comes last, so that a header's capitals break no tie."""
    return sorted(range(len(names)), key=lambda j: (fold(names[j]), names[j]))
