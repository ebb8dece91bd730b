"""Keep the rows of a table that are units: no blanks, totals, repeated headers or footnotes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from almostexact.errors import count, listing
from almostexact.reading.header import Header, tidy_name
from almostexact.reading.naming import named_table
from almostexact.reading.read_options import ReadOptions, fold
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Ints

_MOST_FOOTNOTES = 10
_SUMMARY = (
    r"(?i)^\W*(grand |sub[- ]?)?(totals?|totale|totaal|gesamt|summe|sum|mean|average|avg|median"
    r"|count|overall|all|min|max|minimum|maximum|sd|std|stdev)\b|\b(sub)?totals?\W*$"
)

Body = tuple[pl.DataFrame, Ints]  # cells, and the line of the file that each row is on


def assemble(
    header: Header, bodies: Iterable[Body], reading: ReadOptions, name: str, unit: str
) -> Iterator[Table]:
    """Name and trim each block of a table's rows. The last one says what was skipped."""
    skipped: dict[str, list[int]] = defaultdict(list)
    empty, waiting = 0, None

    def table(body: pl.DataFrame, lines: Ints) -> Table:
        named = named_table(header.names, body.get_columns(), name)
        return replace(named, lines=lines, line_word=unit)

    for body, lines in bodies:
        if all(column.has_nulls() for column in body):
            keep = body.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
            empty += int(np.count_nonzero(~keep))
            body, lines = body.filter(keep), lines[keep]
        if waiting is not None:
            # The rows that may prove to be footnotes move on to the next block.
            ready = max(len(waiting[1]) - _MOST_FOOTNOTES, 0)
            yield table(*_units(header, waiting[0][:ready], waiting[1][:ready], reading, skipped))
            body, lines = pl.concat([waiting[0][ready:], body]), np.r_[waiting[1][ready:], lines]
        waiting = body, lines
    assert waiting is not None
    body, lines = _units(header, *waiting, reading, skipped)
    notices = list(header.notices)
    if empty:
        notices.append(f"{count(empty, 'empty row')} skipped.")
    for what, places in skipped.items():
        notices.append(f"Skipped as {what}: {unit} {listing(places, 5)}.")
    if footnotes := _footnotes(body):
        notices.append(
            f"{count(footnotes, unit)} of notes below the table skipped, from {unit} "
            f"{lines[-footnotes]}."
        )
        body, lines = body[:-footnotes], lines[:-footnotes]
    yield table(body, lines).noting(*notices)


def _units(
    header: Header,
    body: pl.DataFrame,
    lines: Ints,
    reading: ReadOptions,
    skipped: dict[str, list[int]],
) -> Body:
    """Without the rows that are in neither arm, and that say what else they are."""
    folded = [fold(name) for name in header.names]
    if reading.treatment is None or fold(reading.treatment) not in folded:
        return body, lines
    treatment = body.to_series(folded.index(fold(reading.treatment)))
    if not any(column.dtype == pl.String for column in body):
        return body, lines
    usual = treatment.drop_nulls().alias("value").value_counts().sort("count", "value")["value"]
    odd = (~treatment.is_in(usual.tail(2).implode())).fill_null(True).arg_true().to_numpy()
    keep = np.ones(len(lines), bool)
    tests = {"a repeated header": _repeats_header, "totals": _holds_totals}
    for what, test in tests.items() if len(odd) else ():
        if len(rows := odd[test(header, body, treatment, odd)]):
            skipped[what] += lines[rows].tolist()
            keep[rows] = False
    return (body, lines) if keep.all() else (body.filter(keep), lines[keep])


def _repeats_header(header: Header, body: pl.DataFrame, treatment: pl.Series, odd: Ints) -> Bools:
    if treatment.dtype != pl.String:
        return np.zeros(len(odd), bool)
    same = np.zeros(len(odd))
    for name, column in zip(header.names, body[odd].cast(pl.String), strict=True):
        spellings = [cell for cell in column.drop_nulls().unique() if tidy_name(cell) == name]
        same += (
            column.is_in(pl.Series(spellings, dtype=pl.String).implode())
            .fill_null(False)
            .to_numpy()
        )
    return np.asarray(2 * same > len(header.names))


def _holds_totals(_: Header, body: pl.DataFrame, treatment: pl.Series, odd: Ints) -> Bools:
    """A word such as Total opens the row, and is no label that units have too."""
    opening = body[odd].select(pl.coalesce(pl.all().cast(pl.String))).to_series()
    found = opening.str.contains(_SUMMARY).fill_null(False)
    if not found.any():
        return found.to_numpy()
    others = np.ones(body.height, bool)
    others[odd[found.to_numpy()]] = False
    for column in body.filter(others).select(pl.col(pl.String)):
        found &= ~opening.is_in(column.drop_nulls().unique().implode()).fill_null(False)
    return found.to_numpy()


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
