"""Read an HTML table, or a sheet of Excel's XML format. Web sites export both under the name .xls."""

import re
from dataclasses import dataclass, field
from html.parser import HTMLParser

from almostexact import limits
from almostexact.errors import InputError
from almostexact.reading.header import HEAD
from almostexact.reading.raw import Raw
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.sheet import Cells, Span, choose_sheet, sheet_table
from almostexact.reading.sparse_sheets import too_many_cells

START = re.compile(rb"\s*<(!doctype|!--|\?xml|html|head|body|meta|table|div|style|h\d)\b", re.I)
_HIDDEN = ("script", "style", "comment")


@dataclass
class _Grid:
    cells: dict[tuple[int, int], str] = field(default_factory=dict)
    merged: list[Span] = field(default_factory=list)
    taken_to: dict[int, int] = field(
        default_factory=dict
    )  # by column: the last row of a merged cell
    row: int = -1
    column: int = 0
    open_cell: tuple[int, int] | None = None

    def add_cell(self, height: int, width: int) -> None:
        while self.taken_to.get(self.column, -1) >= self.row >= 0:
            self.column += 1
        self.row = max(self.row, 0)
        self.open_cell = first = self.row, self.column
        self.cells[first] = ""
        self.column += width
        if height * width > 1:
            self.merged.append((first, (self.row + height - 1, self.column - 1)))
            self.taken_to |= dict.fromkeys(range(first[1], self.column), self.row + height - 1)

    def rows(self, name: str) -> Cells:
        filled = {place: text for place, text in self.cells.items() if text.strip()}
        height, width = (max((place[k] + 1 for place in filled), default=0) for k in (0, 1))
        if height * width > limits.CELLS:
            raise too_many_cells(name)
        rows: Cells = [[""] * width for _ in range(height)]
        for (row, column), text in filled.items():
            rows[row][column] = " ".join(text.split())
        return rows


class _Tables(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.grids: dict[str, _Grid] = {}
        self._open: list[_Grid] = []
        self._title: str | None = None
        self._hidden = False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag, given = tag.split(":")[-1], {key.split(":")[-1]: value for key, value in attrs}

        def number(key: str, usual: int, most: int = limits.COLUMNS) -> int:
            text = given.get(key) or ""
            return min(int(text), most) if text.isdecimal() and int(text) else usual

        self._hidden |= tag in _HIDDEN
        if tag == "worksheet":
            self._title = given.get("name")
        elif tag == "table":
            self._open.append(_Grid())
            self.grids[self._title or str(len(self.grids) + 1)] = self._open[-1]
        elif self._open:
            grid = self._open[-1]
            if tag in ("tr", "row"):
                grid.row = number("index", grid.row + 2, limits.ROWS) - 1
                grid.column, grid.open_cell = 0, None
            elif tag in ("td", "th", "cell"):
                grid.column = number("index", grid.column + 1) - 1
                height = number("rowspan", 1, limits.ROWS) + number("mergedown", 0, limits.ROWS)
                grid.add_cell(height, number("colspan", 1) + number("mergeacross", 0))
            elif tag in ("br", "p", "div"):
                self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        tag = tag.split(":")[-1]
        self._hidden &= tag not in _HIDDEN
        if tag == "table" and self._open:
            self._open.pop()
        elif tag in ("td", "th", "cell") and self._open:
            self._open[-1].open_cell = None

    def handle_data(self, data: str) -> None:
        if self._open and self._open[-1].open_cell and not self._hidden:
            self._open[-1].cells[self._open[-1].open_cell] += data


def read_markup(text: str, reading: ReadOptions, name: str) -> Raw:
    parser = _Tables()
    parser.feed(text)
    if not parser.grids:
        raise InputError(f"{name} is a web page or XML without a table. Export the data as CSV.")
    rows = {title: grid.rows(name) for title, grid in parser.grids.items()}
    title, notices = choose_sheet(list(rows), lambda title: rows[title][:HEAD], reading, name)
    table = sheet_table(rows[title], parser.grids[title].merged, reading, name)
    return Raw(table.noting("Read as an HTML or XML table.", *notices), "HTML")
