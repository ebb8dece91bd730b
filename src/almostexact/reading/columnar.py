"""Read Parquet and Feather files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from almostexact.errors import InputError
from almostexact.reading.arrow import finite_dates, from_arrow, is_plain
from almostexact.reading.naming import file_names, named_table
from almostexact.reading.raw import Raw
from almostexact.reading.table import Table

_BUFFER = 1 << 20


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        pa.ArrowException,
        OSError,
    ) as error:
        cause = next(iter(str(error).splitlines()), "")
        raise InputError(f"Cannot read {name} as {kind} ({cause}). Write it again.") from None


def _table(data: Any, name: str) -> Table:
    names, copies, unnamed = file_names(data.schema.names)
    return replace(from_arrow(data, name, names), copies=copies, unnamed=unnamed)


def read_parquet(path: Path, name: str) -> Raw:
    with _reading(name, "Parquet"), pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        if not all(map(is_plain, schema)) or len(set(schema.names)) < len(schema):
            return Raw(_table(file.read(), name), "Parquet")
        frame = pl.read_parquet(path, glob=False, hive_partitioning=False)
    return Raw(named_table(frame.columns, list(map(finite_dates, frame)), name), "Parquet")


def scan_parquet(path: Path, name: str) -> Raw:
    """The file's columns, with its rows left on disk."""
    with _reading(name, "Parquet"), pq.ParquetFile(path) as file:
        blank = _table(_no_rows(file.schema_arrow), name)
    return Raw(blank, "Parquet", scan=partial(_batches, path, blank))


def _no_rows(schema: Any) -> Any:
    return pa.Table.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)


def _batches(path: Path, blank: Table, columns: Sequence[str], rows: int) -> Iterator[Table]:
    settings = {"buffer_size": _BUFFER, "pre_buffer": False}
    with _reading(blank.name, "Parquet"), pq.ParquetFile(path, **settings) as file:
        stored = dict(zip(blank.frame.columns, file.schema_arrow.names, strict=True))
        # Some column must be read, to count the rows. A name brings all columns that have it.
        wanted = dict.fromkeys(stored[name] for name in columns or blank.frame.columns[:1])
        names = [name for own in wanted for name in stored if stored[name] == own]
        start = 0
        for batch in file.iter_batches(rows, columns=list(wanted)):
            lines = np.arange(start, start := start + batch.num_rows)
            if batch.num_columns > len(names):  # `a.b` also names the field b of a column a
                batch = batch.select([k for k, n in enumerate(batch.schema.names) if n in wanted])
            yield replace(from_arrow(batch, blank.name, names), lines=lines, line_word="row")


def read_feather(path: Path, name: str, whole: bool) -> Iterator[Raw]:
    """Arrow's file and stream formats: `whole`, or else a batch at a time."""
    with _reading(name, "Feather"), pa.OSFile(str(path)) as file:
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
        if whole:
            yield Raw(_table(reader.read_all(), name), "Feather")
            return
        yield Raw(_table(_no_rows(reader.schema), name), "Feather")
        start = 0
        for batch in (
            reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
        ):
            lines = np.arange(start, start := start + batch.num_rows)
            yield Raw(replace(_table(batch, name), lines=lines, line_word="row"), "Feather")
