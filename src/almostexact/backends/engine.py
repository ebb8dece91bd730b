"""What DuckDB and Spark share: tables of many partitions, which the engine stores and regroups.

A stored table has named columns, and the column `part` says where each row belongs. Rows of two
tables meet by a key, never by position, so the order in which they arrive does not matter.
"""

import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend, Frames
from almostexact.backends.partitioned import (
    PART,
    Partitioned,
    PartNumber,
    Schema,
    Stored,
    tables_behind,
    together,
)
from almostexact.backends.preparation import Preparation
from almostexact.reading.table import Table, make_room
from almostexact.runtime.arrays import Ints

ROW = "row"
ROWS = {ROW: pl.Int64}
ChunkWork = Callable[[Table, Ints], pl.DataFrame]  # from input rows and their numbers


class NewTable(NamedTuple):
    frames: Frames
    schema: Schema
    key: Sequence[str] = ()


class Engine(Backend):
    part = PartNumber()
    batch = 12
    rows = 0  # of the input, once it is kept
    chunk_starts: Ints  # the input is partitioned into chunks of consecutive rows

    def __init__(self, table: Table, memory: int) -> None:
        self.table = table
        self.memory = memory  # bytes for the work on one partition
        self.preparation = Preparation()
        self._held: dict[UUID, Any] = {}

    def keep_input(self, used: Sequence[str]) -> None:
        """Number the input's rows and copy them, once, so that they stay the same whatever happens."""
        if not self.rows:
            self._keep_input(used)

    @abstractmethod
    def _keep_input(self, used: Sequence[str]) -> None: ...

    @abstractmethod
    def scan(
        self, columns: Sequence[str], work: ChunkWork, schema: Schema, key: Sequence[str]
    ) -> Stored:
        """Store what `work` makes of input rows. It keeps the column `row`, and so their chunk."""

    @abstractmethod
    def store_all(self, tables: Sequence[NewTable], task: str) -> list[Stored]:
        """In one pass. A row moves to the partition that its column `part` names, or else stays."""

    def store(self, frames: Frames, schema: Schema, key: Sequence[str], task: str) -> Stored:
        return self.store_all([NewTable(frames, schema, key)], task)[0]

    def release(self, value: Partitioned[Any]) -> None:
        """Free the tables behind a value that is still referred to, but will not be read again."""
        for table in tables_behind(value):
            del self._held[table.number]

    @abstractmethod
    def sum_by(self, table: Stored, key: str, columns: Sequence[str], where: str) -> Stored:
        """For each row whose column `where` is true: its key, and sums over all rows with that key."""

    @abstractmethod
    def stream(self, frames: Frames) -> Iterator[tuple[int, pl.DataFrame]]:
        """Each partition's frame in turn, for saving."""

    @abstractmethod
    def _beside_input(self, table: Stored, columns: Sequence[str], names: Sequence[str]) -> Any:
        """As the engine's own kind of table, with input columns joined on `row` and placed after it."""

    @abstractmethod
    def _rows_at(self, rows: Ints, columns: Sequence[str]) -> pl.DataFrame:
        """These input rows, which are distinct and in rising order."""

    def shard_rows(self, bytes_per_row: int) -> int:
        """The most rows that one partition should have."""
        return max(self.memory // bytes_per_row, 1)

    def chunk_rows(self, columns: int) -> int:
        return min(max(self.memory // (200 * columns + 400), 1_000), 1 << 19)

    def _hold(self, handle: Any, schema: Schema, key: Sequence[str]) -> Stored:
        """The engine's table lasts as long as something refers to the result."""
        table = Stored(dict(schema), tuple(key))
        self._held[table.number] = handle
        weakref.finalize(table, self._held.pop, table.number, None)
        return table

    def head(self, rows: int) -> Table:
        plain = [c.name for c in self.table.frame if not c.dtype.is_nested() and c.dtype != pl.Null]
        frame = self._rows_at(np.arange(min(rows, self.rows)), plain)
        return replace(self.table, frame=frame)

    def fetch(self, rows: Ints, columns: Sequence[str]) -> pl.DataFrame:
        distinct, places = np.unique(rows, return_inverse=True)
        return self._rows_at(distinct, columns)[places]

    def rows_where(self, name: str, test: Callable[[pl.Series], pl.Series]) -> Ints:
        def passing(table: Table, rows: Ints) -> pl.DataFrame:
            return pl.DataFrame({ROW: rows}).filter(test(table.frame[name]))

        found = self.scan([name], passing, {ROW: pl.Int64}, [ROW])
        return np.array(
            [row for own in self.parts(found, f"Reading {name}") for row in own[ROW]], np.int64
        )

    def column(self, name: str, rows: Partitioned[Ints]) -> Partitioned[pl.Series]:
        schema = {ROW: pl.Int64, "value": self.table.frame.schema[name]}
        values = self.scan([name], _numbered_values, schema, [ROW])
        requests = rows.map(_requests, self.part, self.chunk_starts)
        asked = self.store(requests, {ROW: pl.Int64, "asker": pl.Int64}, [ROW], f"Reading {name}")
        answers = self.store(asked.map(_answers, values), schema, [ROW], f"Reading {name}")
        return rows.map(_values_at, answers, name)

    def in_all(self, rows: Sequence[Partitioned[Ints]]) -> list[Partitioned[Ints]]:
        task, schema = "Comparing the arms", {ROW: pl.Int64, "asker": pl.Int64}
        requests = (own.map(_requests, self.part, self.chunk_starts) for own in rows)
        asked = [self.store(own, schema, [ROW], task) for own in requests]
        common = together(asked).map(_in_every)
        answers = (self.store(own.map(_answers, common), ROWS, [ROW], task) for own in asked)
        return [own.map(row_numbers) for own in answers]

    def regroup(self, frames: Frames, schema: Schema, key: Sequence[str]) -> Frames:
        addressed = frames.map(_by_hash, key[0], len(self.chunk_starts))
        return self.store(addressed, schema, key, "Regrouping")

    def unit_output(self, frames: Frames, schema: Schema, id: str | None) -> Any:
        return self._with_input(frames, schema, [] if id is None else [id])

    def input_rows(self, frames: Frames, schema: Schema) -> Any:
        return self._with_input(frames, schema, self.table.frame.columns)

    def _with_input(self, frames: Frames, schema: Schema, columns: Sequence[str]) -> Any:
        first, *others = schema
        renamed = make_room(columns, list(schema), any_case=True)
        names = [first, *(renamed.get(name, name) for name in columns), *others]
        own = {ROW: pl.Int64, **by_position({name: schema[name] for name in others})}
        in_chunks = frames.map(with_names, list(own)).map(in_chunk, self.chunk_starts)
        table = self.store(in_chunks, own, [ROW], "Writing the table")
        return self._beside_input(table, columns, names)

    def input_chunks(self) -> Stored:
        """The input with `row`, and its other columns named by their positions."""
        schema = {ROW: pl.Int64, **input_schema(self.table)}
        return self.scan(self.table.frame.columns, partial(numbered, list(schema)), schema, [ROW])


def input_schema(table: Table) -> dict[str, Any]:
    return {f"input_{k}": dtype for k, dtype in enumerate(table.frame.dtypes)}


def numbered(names: Sequence[str], table: Table, rows: Ints) -> pl.DataFrame:
    columns = [pl.Series(rows), *table.frame]
    return pl.DataFrame([column.alias(name) for name, column in zip(names, columns, strict=True)])


_numbered_values = partial(numbered, [ROW, "value"])


def by_position(schema: Schema) -> dict[str, Any]:
    """A user's names are never given to the engine until its work is done."""
    return {f"column_{k}": dtype for k, dtype in enumerate(schema.values())}


def with_names(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame([column.alias(name) for name, column in zip(names, frame, strict=True)])


def in_chunk(frame: pl.DataFrame, starts: Ints) -> pl.DataFrame:
    chunks = np.searchsorted(starts, frame[ROW].to_numpy(), "right") - 1
    return frame.with_columns(pl.Series(PART, chunks))


def _requests(rows: Ints, part: int, starts: Ints) -> pl.DataFrame:
    return in_chunk(pl.DataFrame({ROW: rows, "asker": np.full(len(rows), part)}), starts)


def _answers(asked: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    return asked.join(values, on=ROW).rename({"asker": PART})


def _in_every(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.DataFrame({ROW: reduce(np.intersect1d, map(row_numbers, frames))})


def row_numbers(frame: pl.DataFrame) -> Ints:
    return frame[ROW].to_numpy()


def _values_at(rows: Ints, answers: pl.DataFrame, name: str) -> pl.Series:
    joined = pl.DataFrame({ROW: rows}).join(answers, on=ROW, maintain_order="left")
    assert joined.height == len(rows)
    return joined["value"].alias(name)


def _by_hash(frame: pl.DataFrame, key: str, parts: int) -> pl.DataFrame:
    return frame.with_columns((pl.col(key).hash() % parts).cast(pl.Int64).alias(PART))


def portable(frame: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """In types that pass through any engine unchanged. `restored` is the inverse."""
    columns = [frame[name].cast(dtype) for name, dtype in schema.items()]
    plain = [c.to_physical() if c.dtype == pl.Enum else c for c in columns]
    plain = [column.cast(_portable(column.dtype)) for column in plain]
    return pl.DataFrame([*plain, *([frame[PART].cast(pl.Int64)] if PART in frame.columns else [])])


def _portable(dtype: Any) -> Any:
    dtype = dtype() if isinstance(dtype, type) else dtype
    if dtype in (pl.Categorical, pl.Null):
        return pl.String
    small_unsigned = dtype in (pl.UInt8, pl.UInt16, pl.UInt32)
    return pl.Int64 if small_unsigned or dtype.is_temporal() else dtype


def restored(frame: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    return pl.DataFrame([_restored(frame[name], dtype) for name, dtype in schema.items()])


def _restored(column: pl.Series, dtype: Any) -> pl.Series:
    if dtype == pl.Null:
        return pl.Series(column.name, dtype=pl.Null).clear(len(column))
    if isinstance(dtype, pl.Enum) and column.dtype.is_integer():
        return pl.Series(column.name, dtype.categories, dtype).gather(column)
    return column.cast(dtype)
