"""Close up the empty rows and columns of an .xlsx sheet that has a stray cell far from its table.

Calamine unpacks a sheet to a full rectangle, so one such cell could exhaust the memory.
"""

import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from xml.etree import ElementTree

import numpy as np

from almostexact import limits
from almostexact.errors import InputError
from almostexact.reading.sheet import Span
from almostexact.runtime.arrays import Ints

_CELL = re.compile(rb'(<(?:\w+:)?c\b[^>]*?\br=")([A-Z]{1,3})(\d+)(?=")')
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="[^"]*:([A-Z]{1,3})(\d+)"[^>]*/>')
_SMALL = 100_000  # cells that cost nothing to unpack


@dataclass(frozen=True)
class Kept:
    """The rows and columns that remain, by their places in the sheet, from 0."""

    rows: Ints
    columns: Ints

    def spans(self, spans: Sequence[Span]) -> list[Span]:
        """Merged cells, at their new places."""

        def place(cell: tuple[int, int], side: str) -> tuple[int, int]:
            row, column = (
                int(np.searchsorted(kept, k + (side == "last"))) - (side == "last")
                for kept, k in zip((self.rows, self.columns), cell, strict=True)
            )
            return row, column

        held = (s for s in spans if s[0][0] in self.rows and s[0][1] in self.columns)
        return [(place(first, "first"), place(last, "last")) for first, last in held]


def too_many_cells(name: str) -> InputError:
    return InputError(
        f"{name} has a sheet of over {limits.CELLS:,} cells, which is the limit. Delete stray "
        "cells far from the table, or save it as CSV."
    )


@cache
def _column(letters: bytes) -> int:
    return sum(26**k * (letter - 64) for k, letter in enumerate(letters[::-1])) - 1


def _letters(column: int) -> bytes:
    return (_letters(column // 26 - 1) if column >= 26 else b"") + bytes([65 + column % 26])


def compacted(archive: zipfile.ZipFile, name: str) -> tuple[bytes, dict[str, Kept]] | None:
    """The workbook with its sparse sheets closed up, and what they kept; None if it has none."""
    rewritten, kept = {}, {}
    for title, entry in _sheets(archive).items():
        with archive.open(entry) as sheet:
            extent = _EXTENT.search(sheet.read(4096))
        # A cell takes many bytes, so a sheet with more cells than bytes is nearly empty.
        most = max(archive.getinfo(entry).file_size, _SMALL)
        if extent and (_column(extent[1]) + 1) * int(extent[2]) <= most:
            continue
        content = archive.read(entry)
        places = np.array([(int(c[3]) - 1, _column(c[2])) for c in _CELL.finditer(content)])
        if len(places) and np.prod(places.max(axis=0) + 1) > most:
            own = kept[title] = Kept(np.unique(places[:, 0]), np.unique(places[:, 1]))
            if len(own.rows) * len(own.columns) > limits.CELLS:
                raise too_many_cells(name)
            rewritten[entry] = _closed_up(content, own)
    if not rewritten:
        return None
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
        for entry in archive.namelist():
            target.writestr(entry, rewritten.get(entry) or archive.read(entry))
    return copy.getvalue(), kept


def _closed_up(content: bytes, kept: Kept) -> bytes:
    rows = {b"%d" % (row + 1): b"%d" % (k + 1) for k, row in enumerate(kept.rows.tolist())}
    columns = {_letters(column): _letters(k) for k, column in enumerate(kept.columns.tolist())}
    content = _EXTENT.sub(b"", content, count=1)
    return _CELL.sub(lambda cell: cell[1] + columns[cell[2]] + rows[cell[3]], content)


def _sheets(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's title, and the entry that holds it."""
    entries = set(archive.namelist())
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= entries:
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    found = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        entry = "xl/" + targets.get(link, "").removeprefix("/").removeprefix("xl/")
        if entry in entries:
            found[sheet.get("name", "")] = entry
    return found
