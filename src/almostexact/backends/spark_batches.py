"""How Spark holds a table: each of its rows has the bytes of a batch of rows, in Arrow's format.

Spark converts rows and arrays value by value, which takes most of a pass. Bytes it only copies.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from almostexact.backends.engine import portable, restored
from almostexact.backends.partitioned import PART, Schema
from almostexact.reading.table import to_arrow

TABLE, BATCH = "table_number", "batch"  # one pass may make or read several tables
BATCHES = f"{PART} long, {TABLE} long, {BATCH} binary"
_BATCH_ROWS = 100_000


def to_bytes(data: Any) -> bytes:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression=pa.Codec("zstd", 1), use_threads=False)
    with pa.ipc.new_stream(sink, data.schema, options=options) as writer:
        writer.write(data)
    return bytes(sink.getvalue())


def from_bytes(batch: Any, columns: list[int] | None = None) -> Any:
    """`batch` is a value of an Arrow array. Only the `columns` at these positions are read."""
    options = pa.ipc.IpcReadOptions(included_fields=columns, use_threads=False)
    return pa.ipc.open_stream(batch.as_buffer(), options=options).read_all()


def as_batches(schema: Schema, part: int, frame: pl.DataFrame, table: int = 0) -> Any:
    """The rows of a batch go to one partition: the one that they name, or else `part`."""
    parts = np.full(frame.height, part)
    if PART in frame.columns:
        frame = frame.sort(PART, maintain_order=True)
        parts = frame[PART].to_numpy()
    starts = np.union1d(np.flatnonzero(np.diff(parts)) + 1, np.arange(0, len(parts), _BATCH_ROWS))
    values = to_arrow(portable(frame, schema).select(list(schema)).rechunk())
    sizes = np.diff(starts, append=len(parts))
    batches = [to_bytes(values.slice(*own)) for own in zip(starts, sizes, strict=True)]
    return pa.table(
        {
            PART: pa.array(parts[starts], pa.int64()),
            TABLE: pa.array([table] * len(starts), pa.int64()),
            BATCH: pa.array(batches, pa.binary()),
        }
    )


def as_shared_batches(schemas: Sequence[Schema], part: int, frames: Sequence[pl.DataFrame]) -> Any:
    pairs = enumerate(zip(schemas, frames, strict=True))
    return pa.concat_tables(as_batches(schema, part, frame, k) for k, (schema, frame) in pairs)


def as_frame(batches: Any, table: int, schema: Schema) -> pl.DataFrame:
    """One table's rows, from the batches of several."""
    own = np.flatnonzero(batches[TABLE].to_numpy() == table)
    if not len(own):
        return pl.DataFrame(schema=schema)
    data = pa.concat_tables(from_bytes(batches[BATCH][k]) for k in own)
    return restored(pl.DataFrame(data), schema)


def as_rows(batches: Any, schema: Schema, where: str | None = None) -> Any:
    """In portable types, after the column `part`. `where` names a column that must be true."""
    blank = to_arrow(portable(pl.DataFrame(schema=schema), schema))
    spark_schema = from_arrow_schema(blank.add_column(0, PART, pa.array([], pa.int64())).schema)
    return batches.mapInArrow(partial(_rows, to_arrow_schema(spark_schema), where), spark_schema)


def _rows(schema: Any, where: str | None, groups: Iterable[Any]) -> Iterator[Any]:
    for group in groups:
        for part, batch in zip(group[PART], group[BATCH], strict=True):
            data = from_bytes(batch)
            data = data.filter(data[where]) if where else data
            data = data.add_column(0, PART, pa.repeat(part, len(data)))
            yield from data.select(schema.names).cast(schema).to_batches()


def rebatched(rows: Any, schema: Schema) -> Any:
    def batches(data: Any) -> Any:
        return as_batches(schema, 0, pl.DataFrame(data))

    return rows.groupBy(PART).applyInArrow(batches, BATCHES)


def typed_columns(schema: Schema) -> list[Any]:
    """The columns of `as_rows`, with labels, dates and times as such again."""
    return [_typed(sql.col(name), dtype) for name, dtype in schema.items()]


def _typed(column: Any, dtype: Any) -> Any:
    if isinstance(dtype, pl.Enum):
        return sql.array(*map(sql.lit, dtype.categories))[column.cast("int")]
    if dtype == pl.Date:
        return sql.date_from_unix_date(column.cast("int"))
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:
        return sql.timestamp_micros(column)
    if dtype not in (pl.Datetime, pl.Duration):
        return column
    span = sql.expr("INTERVAL '0.000001' SECOND") * column
    return span if dtype == pl.Duration else sql.expr("TIMESTAMP_NTZ '1970-01-01'") + span
