"""Read a file, a folder or a pattern into memory."""

from dataclasses import replace

import polars as pl

from almostexact.reading.cells import decide
from almostexact.reading.files import Reader, file_name, source_name
from almostexact.reading.joining import join, stacked
from almostexact.reading.naming import differing_copies, with_copies_settled, without_idle_columns
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.spellings import Spellings
from almostexact.reading.table import Table
from almostexact.runtime import parallel


def read_files(path: str, reading: ReadOptions) -> Table:
    joined = join(list(Reader(reading).read(path)), source_name(path), reading)
    names = joined.blank.frame.columns
    table = stacked([joined.conform(raw, raw.table, names) for raw in joined.blocks])
    table = without_idle_columns(with_copies_settled(table, differing_copies(table)))
    frame, delimiter = table.frame, joined.blocks[0].delimiter
    written = [frame[name] for name in joined.written if name in frame.columns]
    counted = parallel.each(Spellings.of, written, rows=frame.height)

    def locate(name: str, texts: pl.Series) -> tuple[str, str]:
        row = frame[name].is_in(texts.implode()).arg_true()[0]
        return frame[name][row], table.place(row)

    spellings = {column.name: own for column, own in zip(written, counted, strict=True)}
    has_points = delimiter is not None and any(map(_has_fractions, frame))
    meanings = decide(spellings, joined.labels, locate, reading, delimiter, has_points)
    return replace(meanings.apply(table), file=file_name(path))


def _has_fractions(column: pl.Series) -> bool:
    head = column.head(1000)
    return column.dtype.is_float() and bool((head != head.round()).any())
