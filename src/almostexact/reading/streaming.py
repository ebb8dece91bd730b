"""Read a file, a folder or a pattern in bounded memory, with the result that `whole` would give.

Parquet stays where it is. The rows of other formats are copied to a work folder as they are
written, since what a column's text means is known only once all of it has been seen.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from almostexact.reading.cells import decide
from almostexact.reading.files import Reader, file_name, source_name
from almostexact.reading.joining import join, stacked
from almostexact.reading.naming import differing_copies, with_copies_settled
from almostexact.reading.raw import Raw
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.spellings import Spellings
from almostexact.reading.table import Table
from almostexact.runtime import parallel, progress
from almostexact.runtime.disk import writing_to

_BYTES_PER_CELL = 100  # while text is counted
_BLOCK_SHARE = 50  # a block of text takes many times its size while it is parsed
_BLOCK_BYTES = (1 << 16, 1 << 24)  # the least and the most


class Stream:
    """`blank` has the table's columns and all that was inferred, but no rows."""

    def __init__(self, path: str, reading: ReadOptions, work: Path, memory: int) -> None:
        size = min(max(memory // _BLOCK_SHARE, _BLOCK_BYTES[0]), _BLOCK_BYTES[1])
        folder, blocks = Path(tempfile.mkdtemp(dir=work)), list[Raw]()
        for raw in Reader(reading, size, folder).read(path):
            progress.advance("Reading", len(blocks), None)
            blocks.append(raw if raw.scan else _stored(raw, folder / f"{len(blocks)}.parquet"))
        self._joined = joined = join(blocks, source_name(path), reading)
        self._cells = max(memory // _BYTES_PER_CELL, 100_000)
        spellings, differing = self._evidence()
        delimiter = joined.blocks[0].delimiter
        self._meanings = decide(spellings, joined.labels, self._locate, reading, delimiter)
        blank = with_copies_settled(self._meanings.apply(joined.blank), differing)
        self.blank = replace(blank, file=file_name(path))

    def tables(self, columns: Sequence[str], rows: int) -> Iterator[Table]:
        """These columns, in tables of up to about so many rows."""
        return map(self._meanings.apply, self._uninterpreted(columns, rows))

    def _uninterpreted(self, columns: Sequence[str], rows: int) -> Iterator[Table]:
        joined, waiting, size = self._joined, list[Table](), 0
        for raw in joined.blocks:
            assert raw.scan is not None
            for table in raw.scan(joined.own_names(raw, columns), rows):
                if size and size + table.frame.height > rows:
                    yield stacked(waiting)
                    waiting, size = [], 0
                if table.frame.height:
                    waiting.append(joined.conform(raw, table, columns))
                    size += table.frame.height
        if waiting:
            yield stacked(waiting)

    def _evidence(self) -> tuple[dict[str, Spellings], set[str]]:
        """The spellings in each text column, and the copies that differ from their namesakes."""
        blank, written = self._joined.blank, self._joined.written
        spellings = [Spellings.of(blank.frame[name]) for name in written]
        columns = list(dict.fromkeys([*written, *blank.copies, *blank.copies.values()]))
        differing: set[str] = set()
        tables = self._uninterpreted(columns, self._cells // len(columns) + 1) if columns else ()
        for done, table in enumerate(tables):
            progress.advance("Reading the columns' types", done, None)
            pairs = list(zip(spellings, map(table.frame.get_column, written), strict=True))
            spellings = parallel.each(
                lambda pair: pair[0].merged(Spellings.of(pair[1])), pairs, rows=table.frame.height
            )
            differing |= differing_copies(table)
        return dict(zip(written, spellings, strict=True)), differing

    def _locate(self, name: str, texts: pl.Series) -> tuple[str, str]:
        for table in self._uninterpreted([name], self._cells // 10):
            if len(rows := table.frame[name].is_in(texts.implode()).arg_true()):
                return table.frame[name][rows[0]], table.place(rows[0])
        raise AssertionError("the texts come from these rows")


def _stored(raw: Raw, path: Path) -> Raw:
    """The block with its rows moved to the disk. There, columns go by their positions."""
    table = raw.table
    lines = pl.int_range(table.frame.height, eager=True) if table.lines is None else table.lines
    numbered = [column.alias(str(k)) for k, column in enumerate(table.frame)]
    with writing_to(path.parent.parent.parent):
        pl.DataFrame([*numbered, pl.Series("line", lines)]).write_parquet(
            path, compression="lz4", statistics=False
        )
    word = "row" if table.lines is None else table.line_word
    columns = [pl.Series(column.name, dtype=column.dtype) for column in table.frame]
    blank = replace(table, frame=pl.DataFrame(columns), lines=None, line_word=word)
    return replace(raw, table=blank, scan=partial(_restored, path, blank))


def _restored(path: Path, blank: Table, columns: Sequence[str], rows: int) -> Iterator[Table]:
    places = {name: str(k) for k, name in enumerate(blank.frame.columns)}
    names = list(columns) or blank.frame.columns[:1]  # some column must give the number of rows
    stored = pl.read_parquet(path, columns=[*map(places.__getitem__, names), "line"], glob=False)
    for piece in stored.iter_slices(rows):
        frame = pl.DataFrame([piece[places[name]].alias(name) for name in names])
        yield replace(blank, frame=frame, lines=piece["line"].to_numpy())
