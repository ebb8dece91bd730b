"""Apply `na` to columns that already have a type."""

from dataclasses import replace

import polars as pl

from almostexact.errors import listing
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.table import Table


def missing_codes(reading: ReadOptions) -> list[float]:
    """The values of `na` that are numbers."""
    return (
        pl.Series(reading.na, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
    )


def without_missing_codes(table: Table, reading: ReadOptions) -> Table:
    changed, notes = [], dict(table.notes)
    for column in table.frame if reading.na else ():
        if column.dtype.is_numeric():
            hit = column.cast(pl.Float64).is_in(missing_codes(reading)).fill_null(False)
        elif column.dtype in (pl.String, pl.Categorical, pl.Enum):
            hit = column.cast(pl.String).is_in(reading.na).fill_null(False)
        else:
            continue
        if hit.any():
            found = listing(
                repr(str(value).removesuffix(".0")) for value in column.filter(hit).unique().sort()
            )
            notes[column.name] = [*notes.get(column.name, ()), f"read {found} as missing"]
            changed.append(column.zip_with(~hit, column.clear(len(column))))
    return replace(table.with_columns(changed), notes=notes) if changed else table
