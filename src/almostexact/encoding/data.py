"""The encoded data that every later stage works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from almostexact.reading.read_options import fold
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

    def take(self, rows: Ints | slice) -> "Covariate":
        """With the values of these rows alone, if it has values."""
        return self if self.values is None else replace(self, values=self.values[rows])

    def decode(self, codes: Ints) -> pl.Series:
        return self.levels.clone().extend_constant(None, 1).gather(codes).alias(self.name)


@dataclass(frozen=True)
class EncodedData:
    """The covariates and arms of the rows that are not excluded."""

    covariates: tuple[Covariate, ...]
    codes: Ints  # covariates by rows
    treated: Bools

    @property
    def rows(self) -> int:
        return len(self.treated)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.covariates)

    def take(self, rows: Ints) -> "EncodedData":
        covariates = tuple(covariate.take(rows) for covariate in self.covariates)
        return EncodedData(covariates, self.codes.take(rows, axis=1), self.treated[rows])

    def select(self, chosen: Bools) -> Self:
        """The same rows, with these covariates alone."""
        covariates = tuple(c for c, keep in zip(self.covariates, chosen, strict=True) if keep)
        return replace(self, covariates=covariates, codes=self.codes[chosen])

    def first(self, count: int) -> Self:
        """The same rows, with the first few covariates alone."""
        return replace(self, covariates=self.covariates[:count], codes=self.codes[:count])

    def with_covariate(self, coded: tuple[Covariate, Ints]) -> Self:
        """The same rows, with one more covariate at the end."""
        covariates, codes = (*self.covariates, coded[0]), np.vstack([self.codes, coded[1]])
        return replace(self, covariates=covariates, codes=codes)


@dataclass(frozen=True)
class Observations(EncodedData):
    """Encoded rows with their outcomes, to learn from. Matching never sees these."""

    outcome: Floats | None

    @classmethod
    def of(
        cls, data: EncodedData, outcome: Floats | None, rows: Ints | None = None
    ) -> "Observations":
        if rows is not None:
            data, outcome = data.take(rows), None if outcome is None else outcome[rows]
        return cls(data.covariates, data.codes, data.treated, outcome)

    @classmethod
    def stack(cls, parts: Sequence["Observations"]) -> "Observations":
        if len(parts) == 1:
            return parts[0]

        def joined(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays, axis=-1)

        covariates = tuple(
            replace(covariate, values=joined([part.covariates[j].values for part in parts]))
            for j, covariate in enumerate(parts[0].covariates)
        )
        return cls(
            covariates,
            joined([part.codes for part in parts]),
            joined([part.treated for part in parts]),
            joined([part.outcome for part in parts]),
        )


@dataclass(frozen=True)
class EncodedRows:
    """The input rows of one partition, excluded ones too, in the order of the input."""

    data: EncodedData  # of those that are included
    treated: Bools
    known: Bools  # whether the arm is
    included: Bools
    given_numbers: Ints | None = None  # None if these are all of the input's rows

    @cached_property
    def numbers(self) -> Ints:
        """Their positions in the input."""
        return np.arange(len(self.known)) if self.given_numbers is None else self.given_numbers

    @cached_property
    def included_numbers(self) -> Ints:
        return self.numbers if self.data.rows == len(self.known) else self.numbers[self.included]

    def spread(self, values: np.ndarray, otherwise: object) -> np.ndarray:
        """From a value for each included row to one for each row."""
        if self.data.rows == len(self.included):
            return values
        full = np.full((len(self.included), *values.shape[1:]), otherwise, values.dtype)
        full[self.included] = values
        return full


def name_order(names: Sequence[str]) -> list[int]:
    """Positions in alphabetical order. Case comes last, so that a header's capitals break no tie."""
    return sorted(range(len(names)), key=lambda j: (fold(names[j]), names[j]))
