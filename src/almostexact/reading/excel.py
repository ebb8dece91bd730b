"""Read a sheet of an Excel or OpenDocument workbook, through calamine."""

import io
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from almostexact import limits
from almostexact.errors import InputError
from almostexact.reading.header import HEAD
from almostexact.reading.raw import Raw
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.sheet import Span, choose_sheet, sheet_table
from almostexact.reading.sparse_sheets import Kept, compacted, too_many_cells

_MOST_BYTES = 4 << 30  # of a workbook's unpacked contents
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name == "content.xml" or name.startswith("xl/") for name in archive.namelist())


def read_excel(path: Path, reading: ReadOptions, name: str) -> Raw:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        content, kept = _content(path, name)
        # Read from bytes, so that the content, not the extension, tells the format.
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))

        def sheet(title: str) -> Any:
            found = book.get_sheet_by_name(title)
            if found.end and (found.end[0] + 1) * (found.end[1] + 1) > limits.CELLS:
                raise too_many_cells(name)
            return found

        title, notices = choose_sheet(
            book.sheet_names, lambda title: sheet(title).to_python(nrows=HEAD), reading, name
        )
        chosen = sheet(title)
        rows = chosen.to_python(skip_empty_area=False)
        merged = chosen.merged_cell_ranges or _open_document_spans(path, title)
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise InputError(
            f"Cannot read {name} as a workbook ({error}). Save it again, without a password."
        ) from None
    lines = None
    if title in kept:
        merged, lines = kept[title].spans(merged), kept[title].rows[: len(rows)] + 1
    return Raw(sheet_table(rows, merged, reading, name, lines).noting(*notices), "Excel")


def _content(path: Path, name: str) -> tuple[bytes, dict[str, Kept]]:
    if not zipfile.is_zipfile(path):
        return path.read_bytes(), {}
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise too_many_cells(name)
        return compacted(archive, name) or (path.read_bytes(), {})


def _open_document_spans(path: Path, title: str) -> list[Span]:
    """Calamine gives the merged cells of Excel's formats only."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"-spanned=" not in content:
        return []
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    rows = next(t for t in tables if t.get(f"{_TABLE}name") == title).iter(f"{_TABLE}table-row")

    def number(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    spans, top = [], 0
    for row in rows:
        starts = np.cumsum([0, *(number(cell, "columns-repeated") for cell in row)]).tolist()
        for cell, left in zip(row, starts, strict=False):
            height, width = number(cell, "rows-spanned"), number(cell, "columns-spanned")
            if height * width > 1:
                spans.append(((top, left), (top + height - 1, left + width - 1)))
        top += number(row, "rows-repeated")
    return spans
