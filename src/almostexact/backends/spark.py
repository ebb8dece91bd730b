"""Clusters. Only the DataFrame API is used, so a session may be classic or on Spark Connect.

Each stored table is checkpointed with two copies. Spark then never computes it again from an input
whose order may have changed, and it outlasts the loss of an executor.
"""

import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from inspect import signature
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PythonException
from pyspark.sql import Window
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from almostexact.backends.backend import Frames, Value
from almostexact.backends.engine import (
    ROW,
    ChunkWork,
    Engine,
    NewTable,
    by_position,
    in_chunk,
    with_names,
)
from almostexact.backends.partitioned import (
    PART,
    Partitioned,
    Schema,
    Stored,
    evaluate,
    tables_behind,
    together,
)
from almostexact.backends.preparation import Preparation
from almostexact.backends.spark_batches import (
    BATCHES,
    TABLE,
    as_batches,
    as_frame,
    as_rows,
    as_shared_batches,
    rebatched,
    typed_columns,
)
from almostexact.backends.spark_input import Columns, Copy, copy_of
from almostexact.errors import InputError
from almostexact.reading.arrow import from_arrow, unreadable
from almostexact.reading.naming import with_copies_settled
from almostexact.reading.table import Table, no_rows
from almostexact.runtime.arrays import Ints
from almostexact.runtime.parallel import using_threads

_UNREADABLE = {b"almostexact": b"a type that Arrow lacks"}
_SUMMARY = f"{PART} long, summary binary"  # a small result for the driver
_MERGED_AT_ONCE = 64
_MOST_ROWS = 1_500_000
_PIECE_ROWS = 100_000


class Spark(Engine):
    name = "spark"

    def __init__(self, frame: Any, name: str, memory: int) -> None:
        fields = [_arrow_field(field) for field in frame.schema.fields]
        blank = from_arrow(pa.schema(fields).empty_table(), name)
        named = zip(blank.frame.columns, fields, frame.schema.fields, strict=True)
        problems = {
            column: unreadable(column, theirs.dataType.simpleString())
            for column, ours, theirs in named
            if ours.metadata == _UNREADABLE
        }
        blank = replace(blank, problems={**blank.problems, **problems})
        super().__init__(with_copies_settled(blank, blank.copies), memory)
        # Columns go by their positions, so that no name is ever parsed.
        self._stored = {column: f"input_{k}" for k, column in enumerate(blank.frame.columns)}
        self._input, self._workers = frame.toDF(*self._stored.values()), 2

    def shard_rows(self, bytes_per_row: int) -> int:
        return min(super().shard_rows(bytes_per_row), _MOST_ROWS, -(-self.rows // self._workers))

    @cached_property
    def _copy(self) -> Copy:
        return copy_of(self._input, _checkpoint)

    def _keep_input(self, used: Sequence[str]) -> None:
        self.rows = self._copy.rows
        self._workers = max(min(self._copy.partitions, self.rows // _PIECE_ROWS), 2)
        self.chunk_starts = np.arange(0, self.rows, self.chunk_rows(len(used)))

    def _columns(self, columns: Sequence[str]) -> Columns:
        """Null stands for a column that cannot pass through Arrow."""
        types = self.table.frame.schema
        pairs = zip(columns, self.preparation.names(columns), strict=True)
        return {self._stored[stored]: types[name] != pl.Null for name, stored in pairs}

    def _reader(self, columns: Sequence[str]) -> "_Reader":
        return _Reader(
            self.table.name, list(columns), self.preparation, self.chunk_rows(len(columns))
        )

    def fold(
        self,
        columns: Sequence[str],
        work: Callable[[Table], Value],
        merge: Callable[[Value, Value], Value],
    ) -> Value:
        partial_results = self._copy.map(
            self._columns(columns),
            partial(_fold_partition, self._reader(columns), work, merge),
            _SUMMARY,
        )
        some = (sql.spark_partition_id() / _MERGED_AT_ONCE).cast("long")
        merged = (
            partial_results.withColumn(PART, some)
            .groupBy(PART)
            .applyInArrow(_merger(merge), _SUMMARY)
        )
        results = [_opened(summary) for _, summary in sorted(map(tuple, merged.collect()))]
        if not results:
            raise no_rows(self.table.name)
        return reduce(merge, results)

    def _rows_at(self, rows: Ints, columns: Sequence[str]) -> pl.DataFrame:
        found = self._copy.select(self._columns(columns), rows).toArrow()
        order = np.argsort(found[ROW].to_numpy())
        return self._reader(columns).table(found.drop_columns(ROW)).frame[order]

    def scan(
        self, columns: Sequence[str], work: ChunkWork, schema: Schema, key: Sequence[str]
    ) -> Stored:
        on_executor = partial(
            _scan_partition, self._reader(columns), work, schema, self.chunk_starts
        )
        batches = self._copy.map(self._columns(columns), on_executor, BATCHES)
        return self._hold(_checkpoint(batches), schema, key)

    def _apply(
        self, value: Partitioned[Any], finish: Callable[[int, Any], Any], schema: Any
    ) -> Any:
        """Work out `value` in each partition, and give the Arrow table that `finish` makes of it."""
        tables = tables_behind(value)

        def in_partition(key: tuple[Any, ...], batches: Any) -> Any:
            part = key[0].as_py()
            with using_threads(1):
                frames = [as_frame(batches, k, table.schema) for k, table in enumerate(tables)]
                return finish(part, evaluate(value, part, frames))

        marked = [
            self._held[table.number].withColumn(TABLE, sql.lit(k)) for k, table in enumerate(tables)
        ]
        union = reduce(lambda a, b: a.unionByName(b), marked)
        return union.groupBy(PART).applyInArrow(in_partition, schema)

    def collect(self, values: Sequence[Partitioned[Value]], task: str) -> list[dict[int, Value]]:
        with _input_errors():
            summaries = self._apply(together(values), _summary, _SUMMARY).collect()
        found = {part: _opened(summary) for part, summary in sorted(map(tuple, summaries))}
        return [{part: own[k] for part, own in found.items()} for k in range(len(values))]

    def stream(self, frames: Frames) -> Iterator[tuple[int, pl.DataFrame]]:
        for part, summary in self._apply(frames, _summary, _SUMMARY).toLocalIterator():
            yield part, _opened(summary)

    def store_all(self, tables: Sequence[NewTable], task: str) -> list[Stored]:
        schemas = [table.schema for table in tables]
        frames = together([table.frames for table in tables])
        stored = _checkpoint(self._apply(frames, partial(as_shared_batches, schemas), BATCHES))
        return [
            self._hold(stored.where(sql.col(TABLE) == k), table.schema, table.key)
            for k, table in enumerate(tables)
        ]

    def sum_by(self, table: Stored, key: str, columns: Sequence[str], where: str) -> Stored:
        # The terms are added in a fixed order, so that the last digit does not depend on the shuffle.
        alike = Window.partitionBy(key).orderBy(PART)
        alike = alike.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
        sums = [sql.sum(name).over(alike).alias(name) for name in columns]
        schema = {name: table.schema[name] for name in (key, *columns)}
        chosen = as_rows(self._held[table.number], schema, where)
        summed = rebatched(chosen.select(PART, key, *sums), schema)
        return self._hold(_checkpoint(summed), schema, [key])

    def output(self, frames: Frames, schema: Schema) -> Any:
        own = by_position(schema)
        table = self.store(frames.map(with_names, list(own)), own, (), "Writing the table")
        return as_rows(self._held[table.number], own).select(typed_columns(own)).toDF(*schema)

    def _beside_input(self, table: Stored, columns: Sequence[str], names: Sequence[str]) -> Any:
        inputs = [self._stored[name] for name in self.preparation.names(columns)]
        joined = as_rows(self._held[table.number], table.schema)
        if inputs:
            joined = joined.join(self._copy.select(dict.fromkeys(inputs, True)), ROW)
        row, *others = typed_columns(table.schema)
        return joined.select(row, *inputs, *others).toDF(*names)


def _checkpoint(frame: Any) -> Any:
    """In the session's folder for checkpoints if it has one, and else on two executors."""
    with _input_errors():
        if frame.sparkSession.conf.get("spark.checkpoint.dir", None):
            return frame.checkpoint()
        return frame.localCheckpoint(True, StorageLevel.DISK_ONLY_2)


@contextmanager
def _input_errors() -> Iterator[None]:
    try:
        yield
    except PythonException as error:
        if found := re.search(r"almostexact\.errors\.InputError: (.*)", str(error)):
            raise InputError(found[1]) from None
        raise


def _arrow_field(field: Any) -> Any:
    # Later releases of Spark ask for a zone, and earlier ones always take UTC.
    zone: dict[str, Any] = (
        {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    )
    try:
        return to_arrow_schema(StructType([field]), **zone).field(0)
    except (TypeError, NotImplementedError):
        return pa.field(field.name, pa.null(), metadata=_UNREADABLE)


@dataclass(frozen=True)
class _Reader:
    """Makes tables of input rows, on an executor or on the driver."""

    name: str
    columns: list[str]
    preparation: Preparation
    rows: int

    def table(self, data: Any) -> Table:
        """Executors get times in the session's zone, and the driver's schema has them in UTC."""
        table = from_arrow(data, self.name, self.preparation.names(self.columns))
        zoned = [c for c in table.frame if isinstance(c.dtype, pl.Datetime) and c.dtype.time_zone]
        table = table.with_columns(column.dt.convert_time_zone("UTC") for column in zoned)
        return self.preparation.apply(replace(table, line_word="a row"))

    def joined(self, batches: Iterable[Any]) -> Iterator[Any]:
        waiting: list[Any] = []
        for batch in filter(len, batches):
            waiting.append(batch)
            if sum(map(len, waiting)) >= self.rows:
                yield pa.Table.from_batches(waiting).combine_chunks()
                waiting = []
        if waiting:
            yield pa.Table.from_batches(waiting).combine_chunks()


def _scan_partition(
    reader: _Reader, work: ChunkWork, schema: Schema, starts: Ints, batches: Iterable[Any]
) -> Iterator[Any]:
    for data in reader.joined(batches):
        with using_threads(1):
            frame = work(reader.table(data.drop_columns(ROW)), data[ROW].to_numpy())
        yield from as_batches(schema, 0, in_chunk(frame, starts)).to_batches()


def _fold_partition(
    reader: _Reader,
    work: Callable[[Table], Any],
    merge: Callable[[Any, Any], Any],
    batches: Iterable[Any],
) -> Iterator[Any]:
    """Bad input goes to the driver as a result: to raise it would only make Spark try again."""
    results = (work(reader.table(data.drop_columns(ROW))) for data in reader.joined(batches))
    try:
        with using_threads(1):
            merged = [reduce(merge, results, first) for first in results]
    except InputError as error:
        merged = [error]
    for own in merged:
        yield from _summary(0, own).to_batches()


def _merger(merge: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
    def merged(table: Any) -> Any:
        try:
            result = reduce(merge, map(_opened, table["summary"].to_pylist()))
        except InputError as error:
            result = error
        return _summary(table[PART][0].as_py(), result)

    return merged


def _summary(part: int, value: Any) -> Any:
    return pa.table({PART: [part], "summary": [pickle.dumps(value, pickle.HIGHEST_PROTOCOL)]})


def _opened(summary: bytes) -> Any:
    """Only the run that made a summary reads it, so pickle is safe."""
    value = pickle.loads(summary)
    if isinstance(value, InputError):
        raise value
    return value
