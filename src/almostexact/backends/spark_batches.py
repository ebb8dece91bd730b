"""How Spark holds a stored table: each of its rows is a batch, with an array for each named column.

Spark shuffles a batch many times faster than it does the same rows one by one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from almostexact.backends.engine import portable, restored
from almostexact.backends.partitioned import PART, Schema
from almostexact.reading.table import to_arrow

_BATCH_ROWS = 100_000


def batch_schema(schema: Schema) -> Any:
    return from_arrow_schema(as_batches(schema, 0, pl.DataFrame(schema=schema)).schema)


def as_batches(schema: Schema, part: int, frame: pl.DataFrame) -> Any:
    """The rows of a batch go to one partition: the one that they name, or else `part`."""
    parts = np.full(frame.height, part)
    if PART in frame.columns:
        frame = frame.sort(PART, maintain_order=True)
        parts = frame[PART].to_numpy()
    starts = np.union1d(np.flatnonzero(np.diff(parts)) + 1, np.arange(0, len(parts), _BATCH_ROWS))
    offsets = pa.array(np.append(starts, len(parts)), pa.int32())
    values = to_arrow(portable(frame, schema).select(list(schema)))
    values = values.cast(to_arrow_schema(from_arrow_schema(values.schema)))
    arrays = {
        name: pa.ListArray.from_arrays(offsets, values[name].combine_chunks()) for name in schema
    }
    table = pa.table({PART: pa.array(parts[starts], pa.int64()), **arrays})
    return table.cast(to_arrow_schema(from_arrow_schema(table.schema)))


def shared_schema(schemas: Sequence[Schema]) -> Any:
    blanks = [pl.DataFrame(schema=schema) for schema in schemas]
    return from_arrow_schema(as_shared_batches(schemas, 0, blanks).schema)


def as_shared_batches(schemas: Sequence[Schema], part: int, frames: Sequence[pl.DataFrame]) -> Any:
    """The batches of several tables in one. Each has nulls in the columns of the others."""
    tables = [
        as_batches(schema, part, frame).rename_columns([PART, *(f"{name}_{k}" for name in schema)])
        for k, (schema, frame) in enumerate(zip(schemas, frames, strict=True))
    ]
    return pa.concat_tables(tables, promote_options="default")


def own_batches(shared: Any, k: int, schema: Schema) -> Any:
    own = shared.where(sql.col(f"{next(iter(schema))}_{k}").isNotNull())
    return own.select(PART, *(sql.col(f"{name}_{k}").alias(name) for name in schema))


def as_frame(batches: Any, suffix: str, schema: Schema) -> pl.DataFrame:
    """One table's rows, from batches of several whose columns have their table's suffix."""
    columns = {name: batches[name + suffix].combine_chunks().flatten() for name in schema}
    return restored(pl.DataFrame(pa.table(columns)), schema)


def as_rows(batches: Any, names: Sequence[str]) -> Any:
    return batches.select(PART, sql.inline(sql.arrays_zip(*names)))


def rebatched(rows: Any, names: Sequence[str]) -> Any:
    batches = rows.groupBy(PART).agg(sql.collect_list(sql.struct(*names)).alias("batch"))
    return batches.select(PART, *(sql.col("batch")[name].alias(name) for name in names))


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
