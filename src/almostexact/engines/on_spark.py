"""Clusters: Spark's executors scan Arrow batches and run the stages, and its shuffle carries letters.

A bag is a persisted RDD of (address, (channel, sender, sealed content)).
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import polars as pl
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

from almostexact.engines.post import (
    DRIVER,
    Inbox,
    Letter,
    Letters,
    Post,
    Preparation,
    Route,
    Source,
    seal,
    unseal,
)
from almostexact.errors import InputError
from almostexact.reading.arrow import from_arrow, unreadable
from almostexact.reading.naming import with_copies_settled
from almostexact.reading.table import Table, to_arrow
from almostexact.runtime.parallel import using_threads

_ERROR = "error"
_UNREADABLE = {b"almostexact": b"a type that Arrow lacks"}
_CHUNKS_PER_PARTITION = 1 << 24
_PIECE_ROWS = 100_000

Envelope = tuple[int, tuple[str, int, bytes]]


class Frame(Source):
    def __init__(self, frame: Any, name: str = "the data") -> None:
        fields = [_arrow_field(field) for field in frame.schema.fields]
        blank = from_arrow(pa.schema(fields).empty_table(), name)
        named = zip(blank.frame.columns, fields, frame.schema.fields, strict=True)
        problems = {
            column: unreadable(column, theirs.dataType.simpleString())
            for column, ours, theirs in named
            if ours.metadata == _UNREADABLE
        }
        self._frame, self._positions = frame, {c: k for k, c in enumerate(blank.frame.columns)}
        blank = replace(blank, problems={**blank.problems, **problems})
        super().__init__(with_copies_settled(blank, blank.copies))

    def select(self, columns: Sequence[str]) -> Any:
        """Columns are picked by position, so that no name is ever parsed."""
        plain = self._frame.toDF(*(f"c{k}" for k in range(len(self._positions))))
        return plain.select(
            [f"c{self._positions[name]}" for name in self.preparation.names(columns)]
        )


def _arrow_field(field: Any) -> Any:
    try:
        return to_arrow_schema(StructType([field])).field(0)
    except (TypeError, NotImplementedError):
        return pa.field(field.name, pa.null(), metadata=_UNREADABLE)


def _table(data: Any, columns: list[str], name: str, preparation: Preparation) -> Table:
    """Executors get times in the session's zone, and the driver's schema has them in UTC."""
    table = from_arrow(data, name, preparation.names(columns))
    zoned = [c for c in table.frame if isinstance(c.dtype, pl.Datetime) and c.dtype.time_zone]
    table = table.with_columns(column.dt.convert_time_zone("UTC") for column in zoned)
    return preparation.apply(replace(table, line_word="a row"))


def _own_partition(key: int) -> int:
    return key


def _post(sender: int, work: Callable[[], Letters]) -> Iterator[Envelope]:
    """Bad input goes to the driver as a letter: to raise it would only make Spark try again."""
    try:
        with using_threads(1):
            for channel, to, content in work():
                yield to, (channel, sender, seal(content))
    except InputError as error:
        yield DRIVER, (_ERROR, sender, seal(str(error)))


def _chunks(
    batches: Iterable[pa.RecordBatch], rows: int, as_table: Callable[[Any], Table]
) -> Iterator[tuple[int, Table]]:
    context = TaskContext.get()
    partition, waiting = context.partitionId() if context else 0, list[pa.RecordBatch]()

    def joined() -> Table:
        table = as_table(pa.Table.from_batches(waiting).combine_chunks())
        waiting.clear()
        return table

    key = partition * _CHUNKS_PER_PARTITION
    for batch in batches:
        waiting += [batch] if batch.num_rows else []
        if sum(map(len, waiting)) >= rows:
            yield key, joined()
            key += 1
    if waiting:
        yield key, joined()


class SparkPost(Post):
    name = "spark"

    def __init__(self, session: Any, memory: int) -> None:
        super().__init__(memory)
        self._session, self._bags, self._published = session, list[Any](), list[Any]()
        self._to_driver: dict[int, list[tuple[str, int, bytes]]] = {}
        self.workers = max(session.sparkContext.defaultParallelism, 2)

    def wrap(self, data: Any, name: str) -> Frame:
        own = (
            self._session.createDataFrame(to_arrow(_signed(data)))
            if isinstance(data, pl.DataFrame)
            else data
        )
        return Frame(own, name)

    def _envelopes(
        self,
        source: Frame,
        columns: Sequence[str],
        work: Callable[[Iterator[tuple[int, Table]]], Iterator[Envelope]],
    ) -> Any:
        rows = self.chunk_rows(len(columns))
        as_table = partial(
            _table, columns=list(columns), name=source.name, preparation=source.preparation
        )

        def on_executor(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for to, (channel, sender, sealed) in work(_chunks(batches, rows, as_table)):
                yield pa.record_batch(
                    [[to], [channel], [sender], [sealed]], ["to", "channel", "sender", "sealed"]
                )

        letters = source.select(columns).mapInArrow(
            on_executor, "to long, channel string, sender long, sealed binary"
        )
        return letters.rdd.map(lambda row: (row[0], (row[1], row[2], bytes(row[3]))))

    def head(self, source: Frame, columns: Sequence[str], rows: int) -> Table | None:
        first = source.select(columns).limit(rows).toArrow()
        return _table(first, list(columns), source.name, source.preparation) if len(first) else None

    def fold(
        self,
        source: Frame,
        columns: Sequence[str],
        work: Callable[[Table], Any],
        merge: Callable[[Any, Any], Any],
    ) -> Any:
        def partition(chunks: Iterator[tuple[int, Table]]) -> Iterator[Envelope]:
            def letters() -> Letters:
                results = (work(chunk) for _, chunk in chunks)
                first = next(results, None)
                return [] if first is None else [Letter("part", 0, reduce(merge, results, first))]

            return _post(0, letters)

        def either(a: Any, b: Any) -> Any:
            return b if a is None else a if b is None else merge(a, b)

        bag = self._keep(self._envelopes(source, columns, partition))
        merged = (
            _on(bag, "part")
            .map(lambda envelope: unseal(envelope[1][2]))
            .treeAggregate(None, either, either)
        )
        bag.unpersist()
        return merged

    def scan(
        self, source: Frame, columns: Sequence[str], work: Callable[[int, Table], Letters]
    ) -> Any:
        def partition(chunks: Iterator[tuple[int, Table]]) -> Iterator[Envelope]:
            for key, chunk in chunks:
                yield from _post(key, partial(work, key, chunk))

        return self._keep(self._envelopes(source, columns, partition))

    def each(self, route: Route, work: Callable[[int, Any], Letters], task: str) -> Any:
        def one(envelope: Envelope) -> Iterator[Envelope]:
            _, sender, sealed = envelope[1]
            return _post(sender, partial(work, sender, unseal(sealed)))

        return self._keep(_on(route.bag, route.channel).flatMap(one))

    def step(
        self, keys: int, routes: Sequence[Route], work: Callable[[int, Inbox], Letters], task: str
    ) -> Any:
        def one(key: int, envelopes: Iterable[Envelope]) -> Iterator[Envelope]:
            sealed = defaultdict(list)
            for _, (channel, sender, content) in envelopes:
                sealed[channel].append((sender, partial(bytes, content)))
            return _post(key, partial(work, key, Inbox(sealed)))

        # A bag keeps its partitioner, which holds for letters that stay. `map` forgets it.
        parts = [
            _on(r.bag, r.channel) if r.stays else _on(r.bag, r.channel).map(tuple) for r in routes
        ]
        placed = [part.partitionBy(keys, _own_partition) for part in parts]
        joined = reduce(lambda a, b: a.union(b), placed).partitionBy(keys, _own_partition)
        return self._keep(joined.mapPartitionsWithIndex(one, preservesPartitioning=True))

    def _keep(self, bag: Any) -> Any:
        """Run the stage now, and fetch its letters to the driver."""
        self._bags.append(bag.persist(StorageLevel.DISK_ONLY))
        self._to_driver[bag.id()] = (
            bag.filter(lambda envelope: envelope[0] == DRIVER).values().collect()
        )
        for _, message in self.results(bag, _ERROR):
            raise InputError(message)
        return bag

    def results(self, bag: Any, channel: str) -> list[tuple[int, Any]]:
        return [
            (sender, unseal(sealed))
            for own, sender, sealed in sorted(self._to_driver[bag.id()])
            if own == channel
        ]

    def discard(self, route: Route) -> None:
        """A bag's channels are stored together, so all stay until the run ends."""

    def publish(self, route: Route, blank: pl.DataFrame) -> Any:
        self._published.append(route.bag)
        schema = from_arrow_schema(to_arrow(_signed(blank)).schema)
        arrow = to_arrow_schema(schema)

        def opened(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for sealed in (sealed for batch in batches for sealed in batch.column(0)):
                table = to_arrow(_signed(unseal(sealed.as_py())))
                yield from table.cast(arrow).to_batches(_PIECE_ROWS)

        rows = _on(route.bag, route.channel).map(lambda envelope: (bytearray(envelope[1][2]),))
        return self._session.createDataFrame(rows, "sealed binary").mapInArrow(opened, schema)

    def close(self, failed: bool) -> None:
        for bag in self._bags:
            if failed or not any(bag is kept for kept in self._published):
                bag.unpersist()


def _on(bag: Any, channel: str) -> Any:
    return bag.filter(lambda envelope: envelope[1][0] == channel)


def _signed(frame: pl.DataFrame) -> pl.DataFrame:
    """Spark has no unsigned integers, and no type for a column of nothing."""
    return frame.with_columns(
        pl.selectors.unsigned_integer().cast(pl.Int64), pl.col(pl.Null).cast(pl.String)
    )
