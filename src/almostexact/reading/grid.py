"""Find the table in a grid of cells: below any titles, above any footnotes, without blanks."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.errors import InputError, count, listing
from almostexact.reading.hints import fold
from almostexact.reading.table import Table, check_names
from almostexact.runtime.arrays import Ints

HEAD = 200  # rows that are searched for the header
_NO_NAME = re.compile(r"(Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))
_MOST_FOOTNOTES = 10


@dataclass(frozen=True)
class Header:
    position: int  # among the rows given
    names: list[str]


def tidy_name(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())


def find_header(rows: Sequence[Sequence[str]], landmark: str | None, name: str) -> Header:
    """The first row that names the columns in use below it; an index may go unnamed."""
    filled = [{k for k, cell in enumerate(row) if cell.strip()} for row in rows]
    if not any(filled):
        raise InputError(f"There are no rows in {name}: the file is empty.")
    widest = max(map(len, filled))
    if max(map(len, rows)) > limits.COLUMNS:
        raise InputError(
            f"{name} has over {limits.COLUMNS:,} columns, which is the limit. Remove some."
        )
    width = Counter(
        len(row) for row, cells in zip(rows, filled, strict=True) if 2 * len(cells) > widest
    ).most_common(1)[0][0]
    wide = [i for i, cells in enumerate(filled) if 2 * len(cells) > widest]
    named = [
        i
        for i in wide
        if landmark and fold(landmark) in (fold(tidy_name(cell)) for cell in rows[i])
    ]
    whole = [i for i in wide[:10] if len(rows[i]) == width and len(filled[i]) >= widest - 1]
    position = (named or wide)[0]
    if not named and whole and not _is_data(rows[whole[0]]):
        position = (
            whole[0]
            if len(rows[position]) != width - 1 or not _is_data(rows[position + 1])
            else position
        )
    names = [tidy_name(cell) for cell in rows[position]]
    below = [
        row
        for row, cells in zip(rows[position + 1 :], filled[position + 1 :], strict=True)
        if cells
    ]
    if (
        below
        and all(len(row) == len(names) + 1 for row in below)
        and any(row[-1].strip() for row in below)
    ):
        names.insert(0, "")  # R's write.table gives row names no heading at all
    return Header(position, names)


def _is_data(row: Sequence[str]) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+", cell.strip()) for cell in row)


def assemble(
    header: Header, body: pl.DataFrame, lines: Ints, titles: int, name: str, unit: str
) -> Table:
    """Name the columns of `body`, whose rows are at `lines` of the file, and trim it."""
    notices = [
        f"{count(titles, unit)} above the header {'was' if titles == 1 else 'were'} skipped."
    ] * bool(titles)
    if all(column.has_nulls() for column in body):
        filled = body.select(pl.sum_horizontal(pl.all().is_not_null())).to_series().to_numpy()
        keep = filled > 0
        notices += [f"{count(int((~keep).sum()), 'empty row')} skipped."] * (not keep.all())
        body, lines = body.filter(keep), lines[keep]
    if footnotes := _footnotes(body):
        notices.append(
            f"{count(footnotes, unit)} of notes below the table skipped, from {unit} "
            f"{lines[-footnotes]}."
        )
        body, lines = body[:-footnotes], lines[:-footnotes]
    frame, unnamed, said = name_columns(header.names, body, name)
    return Table(
        frame, name=name, unnamed=unnamed, lines=lines, line_word=unit, notices=(*notices, *said)
    )


def _footnotes(body: pl.DataFrame) -> int:
    """Last rows with nothing but words in the first column in use."""
    first = next((k for k, column in enumerate(body) if column.null_count() < len(column)), 0)
    found = 0
    for row in body.tail(_MOST_FOOTNOTES).rows()[::-1] if body.width > 2 else ():
        if not (is_footnote(row[first]) and sum(cell is not None for cell in row) == 1):
            break
        found += 1
    return found


def is_footnote(cell: object) -> bool:
    return isinstance(cell, str) and bool(re.search(r"^\s*[#*(]|[^\W\d]\S* \S", cell))


def name_columns(
    names: Sequence[str], body: pl.DataFrame, name: str
) -> tuple[pl.DataFrame, frozenset[str], list[str]]:
    """Columns without a name are dropped if empty or a mere count, and else set apart."""
    check_names([label for label in names if not _NO_NAME.fullmatch(label)], name)
    columns, unnamed, notices = [], [], []
    for k, (label, column) in enumerate(zip(names, body, strict=True)):
        if not _NO_NAME.fullmatch(label):
            columns.append(column.alias(label))
        elif column.null_count() == len(column):
            notices.append("Empty columns without a name were skipped.")
        elif _counts_rows(column):
            notices.append("A column of row numbers without a name was skipped.")
        else:
            label = f"column_{k + 1}"
            while label in names:
                label += "_"
            columns.append(column.alias(label))
            unnamed.append(label)
    notices += [f"Columns without a name are called {listing(unnamed)}."] * bool(unnamed)
    return pl.DataFrame(columns), frozenset(unnamed), list(dict.fromkeys(notices))


def _counts_rows(column: pl.Series) -> bool:
    if column.dtype != pl.String and not column.dtype.is_numeric():
        return False
    numbers = column.cast(pl.Float64, strict=False).to_numpy()
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())
