"""Columns whose type would mislead: long decimal codes, and periods that are really dates."""

from collections.abc import Collection
from dataclasses import replace

import polars as pl

from almostexact.reading.table import Table

_EXACT_DIGITS = 15  # that a float keeps
_FEWEST_ROWS = 20


def doubtful_columns(table: Table) -> list[str]:
    """Those whose values must be seen to settle their type."""
    return [c.name for c in table.frame if c.name in table.periods or _is_long_whole(c.dtype)]


def _is_long_whole(dtype: pl.DataType) -> bool:
    if isinstance(dtype, pl.Decimal):
        return dtype.scale == 0 and (dtype.precision or 38) > _EXACT_DIGITS
    return False


def needs_retyping(distinct: pl.Series, rows: int, binned: Collection[str]) -> bool:
    """Whether floats would confuse some of these codes, or these periods are to be cut into bins."""
    if distinct.dtype.is_decimal():
        return distinct.cast(pl.Float64).n_unique() < len(distinct)
    return distinct.name in binned or (rows >= _FEWEST_ROWS and len(distinct) > 0.9 * rows)


def retyped(table: Table, names: Collection[str]) -> Table:
    """Codes become text, and periods the moments at which they start."""
    columns = [
        _starts(column) if column.name in table.periods else column.cast(pl.String)
        for column in table.frame
        if column.name in names
    ]
    if not columns:
        return table
    return replace(table.with_columns(columns), categorical=table.categorical.difference(names))


def _starts(periods: pl.Series) -> pl.Series:
    """From pandas' labels: 2020, 2020Q1, 2020-01, 2020-01-06/2020-01-12, 2020-01-06 10:00."""
    texts = periods.cast(pl.String).str.replace("/.*", "")
    texts = texts.str.replace_many(["Q1", "Q2", "Q3", "Q4"], ["-01", "-04", "-07", "-10"])
    for short, rest in ((4, "-01"), (7, "-01"), (10, " 00:00"), (16, ":00")):
        texts = texts.str.replace(rf"^(.{{{short}}})$", "${1}" + rest)
    return texts.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us").alias(periods.name)


def retyped_as_in(table: Table, model: Table) -> list[str]:
    """The columns of a holdout whose namesakes in the data were retyped."""
    types, changed = model.frame.schema, []
    for name in filter(types.__contains__, doubtful_columns(table)):
        if types[name].is_temporal() if name in table.periods else types[name] == pl.String:
            changed.append(name)
    return changed
