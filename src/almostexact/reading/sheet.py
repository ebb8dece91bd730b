"""From a sheet's cells, some of them merged, to a table."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from almostexact.errors import InputError, count, listing, option, suggestion
from almostexact.reading import grid
from almostexact.reading.header import HEAD, find_header
from almostexact.reading.read_options import ReadOptions, fold
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Ints

Cells = list[list[Any]]
Span = tuple[tuple[int, int], tuple[int, int]]  # the row and column of its first and last cell


def choose_sheet(
    titles: list[str], head: Callable[[str], Cells], reading: ReadOptions, name: str
) -> tuple[str, list[str]]:
    """The sheet's title, and notices. `head` gives a sheet's first rows."""
    if reading.sheet is not None and (not reading.borrowed or reading.sheet in titles):
        alike = [title for title in titles if fold(title) == fold(reading.sheet)]
        if alike:
            return reading.sheet if reading.sheet in alike else alike[0], []
        if reading.sheet.isdecimal() and 1 <= int(reading.sheet) <= len(titles):
            title = titles[int(reading.sheet) - 1]
            return title, [f"Read the sheet {title!r}."]
        raise InputError(
            f"{name} has no sheet {reading.sheet!r}. {suggestion(reading.sheet, titles, 'sheets')}"
        )
    if len(titles) == 1:
        return titles[0], []
    heads = {title: head(title) for title in titles}
    used = [title for title in titles if heads[title]] or titles[:1]
    wanted = fold(reading.treatment) if reading.treatment else "\0"
    marked = [t for t in used if any(wanted in map(fold, map(str, row)) for row in heads[t])]
    if len(marked or used) > 1:
        raise InputError(
            f"{name} has several sheets: {listing(used)}. Choose one, as in "
            f"{option('sheet', (marked or used)[0])}."
        )
    return (marked or used)[0], [f"Read the sheet {(marked or used)[0]!r}."]


def sheet_table(
    rows: Cells, merged: Sequence[Span], reading: ReadOptions, name: str, lines: Ints | None = None
) -> Table:
    """`rows` are of one length. `lines` are their numbers, if some rows were left out."""
    merged = [span for span in merged if span[0][0] < len(rows) and span[0][1] < len(rows[0])]
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            if top < HEAD or any(map(_filled, row)):
                row[left] = rows[top][left]
    head = [[_text(cell) for cell in row] for row in rows[:HEAD]]
    header = find_header(head, reading, name, "sheet row")
    first = header.last + 1
    within = [span for span in merged if span[0][0] >= first]
    for (top, left), (bottom, right) in within:
        for row in rows[top : bottom + 1]:
            if sum(map(_filled, row)) > 1:  # alone in its row, it is a note or a heading
                row[left : right + 1] = [row[left]] * len(row[left : right + 1])
    cells = zip(*rows[first:], strict=True) if rows[first:] else [()] * len(header.names)
    body = pl.DataFrame(
        [
            cell_column(own, reading.verbatim(label), reading).alias(str(k))
            for k, (label, own) in enumerate(zip(header.names, cells, strict=True))
        ]
    )
    lines = np.arange(len(rows)) + 1 if lines is None else lines
    (table,) = grid.assemble(header, [(body, lines[first:])], reading, name, "sheet row")
    if within:
        return table.noting(
            f"Each row took the value of its merged cell: {count(len(within), 'cell')}."
        )
    return table


def _filled(cell: object) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.0f}"
    return "" if cell is None else str(cell)


def cell_column(cells: Sequence[Any], verbatim: bool, reading: ReadOptions) -> pl.Series:
    """Number cells are numbers as they stand. With text among them, all is read as in a CSV file."""
    values = [cell if _filled(cell) else None for cell in cells]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds == {bool}:
        return pl.Series(values, dtype=pl.Boolean)
    if dt.timedelta in kinds and kinds <= {dt.timedelta, dt.time} and not verbatim:
        return pl.Series(list(map(_duration, values)), dtype=pl.Duration("us"))
    too_long = int in kinds and any(isinstance(v, int) and abs(v) >= 2**53 for v in values)
    if kinds and kinds <= {int, float} and not verbatim and not too_long:
        numbers = pl.Series(values, dtype=pl.Float64, strict=False).fill_nan(None)
        whole = ((numbers == numbers.round()) & (numbers.abs() < 2**53)).all()
        return numbers.cast(pl.Int64) if whole else numbers

    def spelled(value: object) -> str:
        text = _text(value)
        if not isinstance(value, float) or verbatim:
            return text
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        text = re.sub(r"(\.\d{3})$", r"\g<1>0", text)
        return text.replace(".", reading.decimal or ".")

    return pl.Series(
        [None if value is None else spelled(value) for value in values], dtype=pl.String
    )


def _duration(value: dt.timedelta | dt.time | None) -> dt.timedelta | None:
    if isinstance(value, dt.time):
        return dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    return value
