"""Encode rows that the study has not seen, with its levels and bins."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding.data import Covariate, EncodedData
from almostexact.encoding.encoder import Encoder, usable_column
from almostexact.encoding.levels import as_numbers, tidy, with_cuts
from almostexact.errors import InputError
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Ints


@dataclass(frozen=True)
class NewRows:
    data: EncodedData  # an unseen level has the missing code. The rows are in no arm.
    unseen: Bools  # covariates by rows

    @classmethod
    def of(cls, table: Table, encoder: Encoder, seen: Table) -> "NewRows":
        """`seen` has the study's columns."""
        covariates, codes, unseen = [], [], []
        for covariate in encoder.covariates[: len(encoder.inputs)]:
            column = tidy(usable_column(table, covariate.name))
            column = _comparable(column, covariate, seen.frame.schema[covariate.name], table.name)
            own, coded = (_by_level if covariate.cuts is None else _by_bin)(column, covariate)
            covariates.append(replace(own, has_missing=True))
            codes.append(coded.astype(np.uint32))
            unseen.append((coded == covariate.size) & column.is_not_null().to_numpy())
        arms = np.zeros(table.frame.height, bool)
        return cls(EncodedData(tuple(covariates), np.array(codes), arms), np.array(unseen))


def _kind(dtype: Any) -> str:
    if dtype in (pl.Date, pl.Datetime):
        return "dates"
    if dtype.is_temporal():
        return "durations" if dtype == pl.Duration else "times"
    return "numbers" if dtype.is_numeric() or dtype == pl.Boolean else "text"


def _comparable(column: pl.Series, covariate: Covariate, seen: Any, where: str) -> pl.Series:
    """In a type that compares with the study's. A file may give as numbers what that has as text."""
    ours, theirs = _kind(seen), _kind(column.dtype)
    if ours == "text":
        return column.cast(pl.String)
    if column.null_count() == len(column):
        return pl.Series(column.name, dtype=seen).clear(len(column))
    if ours != theirs:
        raise InputError(
            f"Covariate {covariate.name!r} holds {ours} in the study, but {theirs} in {where}. Give "
            "it the same type in both."
        )
    return column if ours == "numbers" else column.cast(seen)


def _by_bin(column: pl.Series, covariate: Covariate) -> tuple[Covariate, Ints]:
    assert covariate.cuts is not None
    own, codes = with_cuts(
        column.name, as_numbers(column), covariate.cuts, covariate.levels.to_list()
    )
    return replace(covariate, values=own.values), codes


def _by_level(column: pl.Series, covariate: Covariate) -> tuple[Covariate, Ints]:
    """A number that is no level of the study's can still be used as a quantity."""
    levels = covariate.levels
    if levels.dtype != column.dtype and _kind(levels.dtype) == "numbers":
        common = (
            pl.Int128 if levels.dtype.is_integer() and column.dtype.is_integer() else pl.Float64
        )
        levels, column = levels.cast(common), column.cast(common)
    numbered = pl.DataFrame({"value": levels}).with_row_index("code")
    found = pl.DataFrame({"value": column}).join(numbered, "value", "left", maintain_order="left")
    if covariate.numeric and covariate.size > 2:
        covariate = replace(covariate, values=as_numbers(column))
    return covariate, found["code"].fill_null(covariate.size).to_numpy()
