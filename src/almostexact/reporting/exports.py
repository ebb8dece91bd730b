"""Write tables for a paper: Word, LaTeX, Markdown and Excel. Users' text stays text in each."""

import io
import math
import re
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

from almostexact.reporting.document import Grid, Section, printable

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*`"}  # which could be read as part of a line's end
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_MARKDOWN = re.compile(r"[\\`*_\[\]#~$|{}^@]")
_NUMBER = re.compile(r"-?[\d,]+(?:\.(\d+))?")
_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")


def _parts(section: Section) -> tuple[Grid, list[str]]:
    """A table for a paper is a grid and then its notes."""
    grid, *notes = section.parts
    assert isinstance(grid, Grid)
    return grid, list(map(str, notes))


def _plain(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", printable(text))


def _tabulated(grid: Grid, escape: Callable[[str], str], indent: str, form: str) -> str:
    from tabulate import tabulate

    rows = [
        [(indent if k in grid.indented else "") + escape(first), *map(escape, rest)]
        for k, (first, *rest) in enumerate(grid.rows)
    ]
    sides = ["left" if k < grid.labels else "right" for k in range(len(grid.header))]
    return tabulate(
        rows, list(map(escape, grid.header)), form, disable_numparse=True, colalign=sides
    )


def _as_markdown(text: str) -> str:
    text = _plain(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKDOWN.sub(r"\\\g<0>", text)


def markdown(sections: Sequence[Section]) -> bytes:
    blocks = []
    for section in sections:
        grid, notes = _parts(section)
        above = [title for title, size in grid.spans for _ in range(size)] or [""] * len(
            grid.header
        )
        header = [": ".join(filter(None, pair)) for pair in zip(above, grid.header, strict=True)]
        flat = Grid(header, grid.rows, grid.labels, indented=grid.indented)
        blocks.append(f"## {_as_markdown(section.title)}")
        blocks.append(_tabulated(flat, _as_markdown, "&emsp;", "pipe"))
        blocks += [f"Note: {_as_markdown(note)}" for note in notes]
    return ("\n\n".join(blocks) + "\n").encode()


def _as_latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", _plain(text).translate(_LATEX))


def latex(sections: Sequence[Section]) -> bytes:
    lines = [r"% For \input, with \usepackage{array,booktabs,longtable} in the preamble."]
    for section in sections:
        grid, notes = _parts(section)
        _, _, header, _, *body, _, _ = _tabulated(grid, _as_latex, r"\quad ", "latex_raw").split(
            "\n"
        )
        sizes = _widths(grid)
        columns = "".join(
            rf">{{\ragged{'right' if k < grid.labels else 'left'}\arraybackslash}}"
            rf"p{{\dimexpr{math.floor(1000 * size / sum(sizes)) / 1000}\linewidth-2\tabcolsep}}"
            for k, size in enumerate(sizes)
        )
        spans = " & ".join(rf"\multicolumn{{{size}}}{{c}}{{{text}}}" for text, size in grid.spans)
        head = [r"\toprule", *([rf"{spans} \\"] if spans else []), header, r"\midrule"]
        lines += [
            r"{\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{longtable}}{{{columns}}}",
            rf"\caption{{{_as_latex(section.title)}}} \\",
            *(
                *head,
                r"\endfirsthead",
                *head,
                r"\endhead",
                *body,
                r"\bottomrule",
                r"\end{longtable}",
            ),
            *(rf"\noindent {_as_latex(note)}\par" for note in notes),
            "}",
        ]
    return ("\n".join(lines) + "\n").encode()


def word(sections: Sequence[Section]) -> bytes:
    import docx
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    page, style = document.sections[0], document.styles["Normal"]
    page.left_margin = page.right_margin = Inches(0.7)
    style.font.name, style.font.size, style.paragraph_format.space_after = "Arial", Pt(8), Pt(2)
    for section in sections:
        grid, notes = _parts(section)
        title = document.add_paragraph()
        title.add_run(_plain(section.title)).bold = True
        title.paragraph_format.keep_with_next, title.paragraph_format.space_before = True, Pt(14)
        _word_table(document, grid, Inches(7.1))
        for note in notes:
            document.add_paragraph(_plain(note)).paragraph_format.space_before = Pt(4)
    document.save(file := io.BytesIO())
    return file.getvalue()


def _word_table(document: Any, grid: Grid, width: int) -> None:
    """With rules above, below and under the header alone, as journals ask."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    table, sizes = document.add_table(0, len(grid.header)), _widths(grid)
    table.autofit = False
    for column, size in zip(table.columns, sizes, strict=True):
        column.width = int(width * size / sum(sizes))
    if grid.spans:
        cells, starts = (
            table.add_row().cells,
            accumulate((size for _, size in grid.spans), initial=0),
        )
        for (text, size), start in zip(grid.spans, starts, strict=False):
            paragraph = cells[start].merge(cells[start + size - 1]).paragraphs[0]
            paragraph.add_run(text).bold, paragraph.alignment = True, WD_ALIGN_PARAGRAPH.CENTER
    for k, texts in enumerate([grid.header, *grid.rows], -1):
        for place, (cell, text) in enumerate(zip(table.add_row().cells, texts, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(_plain(text)).bold = k < 0 or None
            if place >= grid.labels:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            elif k in grid.indented:
                paragraph.paragraph_format.left_indent = Pt(10)
    head = table.rows[: 1 + bool(grid.spans)]
    for row in head:  # which then repeats on each page
        row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    _word_rules(head[0], ["top"] if grid.spans else ["top", "bottom"])
    for row in (*head[1:], table.rows[-1]):
        _word_rules(row, ["bottom"])


def _word_rules(row: Any, sides: list[str]) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    for cell in row._tr.tc_lst:
        cell.get_or_add_tcPr().append(borders := OxmlElement("w:tcBorders"))
        for side in sides:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))


def _widths(grid: Grid, labels: int = 28, figures: int = 15) -> list[int]:
    """In characters. A longer cell takes several lines."""
    columns = enumerate(zip(grid.header, *grid.rows, strict=True))
    return [
        min(max(map(len, own)), labels if k < grid.labels else figures) + 4 for k, own in columns
    ]


def excel(sections: Sequence[Section]) -> bytes:
    """A sheet for each table. A cell that is one figure is a number, and every other is text."""
    from xlsxwriter import Workbook

    with Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        for number, section in enumerate(sections, 1):
            _excel_sheet(book, book.add_worksheet(f"Table {number}"), section)
    return file.getvalue()


def _excel_sheet(book: Any, sheet: Any, section: Section) -> None:
    (grid, notes), top = _parts(section), 2
    sheet.write_string(0, 0, _plain(section.title), book.add_format({"bold": True}))
    starts = accumulate((size for _, size in grid.spans), initial=0)
    for (text, size), start in zip(grid.spans, starts, strict=False):
        if size > 1:
            centred = book.add_format({"bold": True, "align": "center"})
            sheet.merge_range(1, start, 1, start + size - 1, text, centred)
    for k, texts in enumerate([grid.header, *grid.rows], -1):
        for place, text in enumerate(texts):
            form: dict[str, Any] = {"align": "left" if place < grid.labels else "right"}
            form |= {"bold": True, "bottom": 1} if k < 0 else {}
            form |= {"indent": 1} if k in grid.indented and place == 0 else {}
            if place >= grid.labels and (figure := _NUMBER.fullmatch(text)):
                form["num_format"] = "#,##0" + (f".{'0' * len(figure[1])}" if figure[1] else "")
                value = float(text.replace(",", ""))
                sheet.write_number(top + 1 + k, place, value, book.add_format(form))
            else:
                sheet.write_string(top + 1 + k, place, _plain(text), book.add_format(form))
    for line, note in enumerate(notes, top + len(grid.rows) + 2):
        sheet.write_string(line, 0, _plain(note))
    for place, size in enumerate(_widths(grid, 60, 60)):
        sheet.set_column(place, place, size)
    sheet.freeze_panes(top + 1, 0)


WRITERS = {".docx": word, ".tex": latex, ".md": markdown, ".xlsx": excel}
