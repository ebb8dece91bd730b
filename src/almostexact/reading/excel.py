"""Read a sheet of an Excel or OpenDocument workbook, through calamine."""

import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.errors import InputError, listing, option, suggestion
from almostexact.reading import grid
from almostexact.reading.cells import interpret
from almostexact.reading.hints import Hints, fold
from almostexact.reading.table import Table

_MOST_BYTES = 4 << 30  # of a workbook's unpacked contents


def read_excel(path: Path, hints: Hints, name: str) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(path, name)
        with path.open("rb") as stream:  # so that the content, not the extension, tells the format
            book = CalamineWorkbook.from_filelike(stream)
        title, notices = _choose_sheet(book, hints, name)
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {name} as a workbook ({error}). If it is a zip archive, unpack it; if it "
            "has a password, remove that."
        ) from None
    head = [[_text(cell) for cell in row] for row in rows[: grid.HEAD]]
    header = grid.find_header(head, hints.landmark, name)
    first = header.position + 1
    cells = zip(*rows[first:], strict=True) if rows[first:] else [()] * len(header.names)
    columns = [
        _column(own, hints.verbatim(label), hints)
        for label, own in zip(header.names, cells, strict=True)
    ]
    body = pl.DataFrame([column.alias(str(k)) for k, column in enumerate(columns)])
    titles = sum(any(map(str.strip, row)) for row in head[: header.position])
    table = grid.assemble(header, body, np.arange(first, len(rows)) + 1, titles, name, "sheet row")
    return interpret(replace(table, notices=(*notices, *table.notices)), hints)


def _check_size(path: Path, name: str) -> None:
    """A sheet is unpacked to a full rectangle, so one far-off cell could exhaust the memory."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        too_large = sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES
        for entry in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
            with archive.open(entry) as sheet:
                corner = re.search(rb'<dimension ref="[^"]*:([A-Z]+)(\d+)"', sheet.read(4096))
            if corner:
                width = sum(26**k * (letter - 64) for k, letter in enumerate(corner[1][::-1]))
                too_large |= width * int(corner[2]) > limits.CELLS
    if too_large:
        raise InputError(
            f"{name} has a sheet of over {limits.CELLS:,} cells, which is the limit. Delete stray "
            "cells far from the table, or save it as CSV."
        )


def _choose_sheet(book: Any, hints: Hints, name: str) -> tuple[str, list[str]]:
    titles = book.sheet_names
    if hints.sheet is not None and (not hints.borrowed or hints.sheet in titles):
        if named := [t for t in titles if t == hints.sheet] or [
            t for t in titles if fold(t) == fold(hints.sheet)
        ]:
            return named[0], []
        if hints.sheet.isdecimal() and 1 <= int(hints.sheet) <= len(titles):
            return titles[int(hints.sheet) - 1], [
                f"Read the sheet {titles[int(hints.sheet) - 1]!r}."
            ]
        raise InputError(
            f"{name} has no sheet {hints.sheet!r}. {suggestion(hints.sheet, titles, 'sheets')}"
        )
    if len(titles) == 1:
        return titles[0], []
    heads = {title: book.get_sheet_by_name(title).to_python(nrows=grid.HEAD) for title in titles}
    used = [title for title in titles if heads[title]] or titles[:1]
    wanted = fold(hints.landmark) if hints.landmark else "\0"
    marked = [t for t in used if any(wanted in map(fold, map(str, row)) for row in heads[t])]
    if len(marked or used) > 1:
        raise InputError(
            f"{name} has several sheets: {listing(used)}. Choose one, as in "
            f"{option('sheet', (marked or used)[0])}."
        )
    return (marked or used)[0], [f"Read the sheet {(marked or used)[0]!r}."]


def _text(cell: object) -> str:
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)


def _column(cells: tuple[Any, ...], verbatim: bool, hints: Hints) -> pl.Series:
    """Number cells are numbers as they stand. With text among them, all is read as in a CSV file."""
    values = [None if isinstance(cell, str) and not cell.strip() else cell for cell in cells]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds == {bool}:
        return pl.Series(values, dtype=pl.Boolean)
    if kinds and kinds <= {int, float} and not verbatim:
        numbers = pl.Series(values, dtype=pl.Float64, strict=False)
        whole = ((numbers == numbers.round()) & (numbers.abs() < 2**53)).all()
        return numbers.cast(pl.Int64) if whole else numbers

    def spelled(value: object) -> str:
        text = _text(value)
        if not isinstance(value, float) or verbatim:
            return text
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        text += "0" * bool(re.search(r"\.\d{3}$", text))
        return text.replace(".", hints.decimal or ".")

    return pl.Series(
        [None if value is None else spelled(value) for value in values], dtype=pl.String
    )
