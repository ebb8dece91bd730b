"""A small document, written out as plain text or as HTML. Users' text stays text in both."""

import html
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rich.cells import cell_len

WIDTH = 96
# Control characters could move the cursor or recolour a terminal, and the others reorder its text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # leading columns that are words, not figures
    spans: Sequence[tuple[str, int]] = ()  # a row above the header: titles, and their columns
    indented: frozenset[int] = frozenset()  # rows that belong to one above them


@dataclass(frozen=True)
class Points:
    items: Sequence[str]


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[str | Grid | Points]


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def _wrap(text: str, width: int, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        printable(text),
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
        break_long_words=False,
    )


def paragraphs(lines: Iterable[str]) -> str:
    return "\n".join(_wrap(line, WIDTH, rest="  ") for line in lines)


def grid_text(grid: Grid, indent: str = "  ") -> str:
    rows = [[printable(cell) for cell in row] for row in [grid.header, *grid.rows]]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def pad(k: int, cell: str) -> str:
        gap = " " * (widths[k] - cell_len(cell))
        return cell + gap if k < grid.labels else gap + cell

    return "\n".join(
        (indent + "  ".join(pad(*cell) for cell in enumerate(row))).rstrip() for row in rows
    )


def as_text(sections: Sequence[Section], width: int = WIDTH) -> str:
    def part_text(part: str | Grid | Points) -> str:
        if isinstance(part, Grid):
            return grid_text(part)
        if isinstance(part, Points):
            return "\n".join(_wrap(item, width, "  - ", "    ") for item in part.items)
        return _wrap(part, width, "  ", "  ")

    return "\n\n".join(
        "\n".join([_wrap(section.title, width), *map(part_text, section.parts)])
        for section in sections
    )


def _grid_html(grid: Grid, title: str) -> str:
    """It may scroll sideways, so the keyboard must be able to reach it."""

    def row(cells: Sequence[str], tag: str, indented: bool = False) -> str:
        styles = [f"text-align:{'left' if k < grid.labels else 'right'}" for k in range(len(cells))]
        styles[0] += ";padding-left:2em" if indented else ""
        pairs = zip(styles, map(html.escape, cells), strict=True)
        return (
            f"<tr>{''.join(f'<{tag} style={style!r}>{cell}</{tag}>' for style, cell in pairs)}</tr>"
        )

    spans = "".join(f'<th colspan="{size}">{html.escape(text)}</th>' for text, size in grid.spans)
    head = (f"<tr>{spans}</tr>" if spans else "") + row(grid.header, "th")
    body = "".join(row(cells, "td", k in grid.indented) for k, cells in enumerate(grid.rows))
    return (
        f'<div class="wide" role="region" tabindex="0" aria-label="{html.escape(title)}">'
        f"<table><thead>{head}</thead><tbody>{body}</tbody></table></div>"
    )


def as_html(sections: Sequence[Section], heading: str = "h4") -> str:
    def part_html(part: str | Grid | Points, title: str) -> str:
        if isinstance(part, Grid):
            return _grid_html(part, title)
        if isinstance(part, Points):
            return (
                "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in part.items) + "</ul>"
            )
        return f"<p>{html.escape(part)}</p>"

    return "\n".join(
        f"<{heading}>{html.escape(section.title)}</{heading}>"
        + "".join(part_html(part, section.title) for part in section.parts)
        for section in sections
    )
