"""The copy of a Spark frame, whose rows are numbered in the order of its partitions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as sql
from pyspark.sql import types

from almostexact.backends.engine import ROW
from almostexact.backends.spark_batches import BATCH, from_bytes, to_bytes
from almostexact.runtime.arrays import Ints

Columns = Mapping[str, bool]  # for each name, whether its values are wanted, or nulls instead
BatchWork = Callable[[Iterable[Any]], Iterator[Any]]  # on the Arrow batches of one partition

_OFFSET_BITS = 33  # of monotonically_increasing_id, below the number of the partition
_SIZE = "size"
_UNCHANGED_BY_ARROW = (
    types.NumericType,
    types.BooleanType,
    types.BinaryType,
    types.DateType,
    types.TimestampType,
    types.TimestampNTZType,
)


def copy_of(frame: Any, checkpoint: Callable[[Any], Any]) -> "Copy":
    kinds = [field.dataType for field in frame.schema.fields]
    plain = all(isinstance(own, _UNCHANGED_BY_ARROW) or own == types.StringType() for own in kinds)
    return (_InBatches if plain else _InRows)(frame, checkpoint)


class Copy(ABC):
    def __init__(self, placed: Any, size: Any) -> None:
        """In `placed`, `row` has the number of the partition above the place within it."""
        partition = sql.shiftright(ROW, _OFFSET_BITS)
        sizes = dict(sorted(map(tuple, placed.groupBy(partition).agg(sql.sum(size)).collect())))
        starts = np.cumsum([0, *sizes.values()]).tolist()
        shifts = [0] * (max(sizes, default=0) + 1)
        for number, start in zip(sizes, starts, strict=False):
            shifts[number] = start - (number << _OFFSET_BITS)
        shift = sql.array(*(sql.lit(own).cast("long") for own in shifts))[partition]
        self._frame = placed.withColumn(ROW, sql.col(ROW) + shift)
        self.rows, self.partitions = int(starts[-1]), len(sizes)

    @abstractmethod
    def map(self, columns: Columns, work: BatchWork, schema: Any) -> Any:
        """`work` gets these columns and then `row`."""

    @abstractmethod
    def select(self, columns: Columns, rows: Ints | None = None) -> Any:
        """These columns and then `row`, in Spark's own types. Any `rows` are in rising order."""


class _InRows(Copy):
    """It holds columns of any type, but each pass converts them to Arrow again."""

    def __init__(self, frame: Any, checkpoint: Callable[[Any], Any]) -> None:
        placed = frame.withColumn(ROW, sql.monotonically_increasing_id())
        super().__init__(checkpoint(placed), sql.lit(1))

    def map(self, columns: Columns, work: BatchWork, schema: Any) -> Any:
        return self.select(columns).mapInArrow(work, schema)

    def select(self, columns: Columns, rows: Ints | None = None) -> Any:
        if rows is None:
            chosen = self._frame
        elif len(rows) and rows[-1] == len(rows) - 1:
            chosen = self._frame.where(sql.col(ROW) < len(rows))
        else:
            wanted = self._frame.sparkSession.createDataFrame(
                pa.table({ROW: rows.astype(np.int64)})
            )
            chosen = self._frame.join(sql.broadcast(wanted), ROW)
        own = [name if wanted else sql.lit(None).alias(name) for name, wanted in columns.items()]
        return chosen.select(*own, ROW)


class _InBatches(Copy):
    """It is converted to Arrow once. `row` is the number of a batch's first row."""

    def __init__(self, frame: Any, checkpoint: Callable[[Any], Any]) -> None:
        self._schema = frame.schema
        batches = frame.mapInArrow(_as_bytes, f"{ROW} long, {_SIZE} long, {BATCH} binary")
        partition = sql.shiftleft(sql.spark_partition_id().cast("long"), _OFFSET_BITS)
        placed = batches.withColumn(ROW, partition + sql.col(ROW))
        super().__init__(checkpoint(placed), sql.col(_SIZE))

    def map(self, columns: Columns, work: BatchWork, schema: Any) -> Any:
        opened = partial(_opened, self._schema.names, columns, None)
        return self._frame.mapInArrow(lambda groups: work(opened(groups)), schema)

    def select(self, columns: Columns, rows: Ints | None = None) -> Any:
        chosen = self._frame
        if rows is not None and len(rows):
            first, after = sql.col(ROW), sql.col(ROW) + sql.col(_SIZE)
            chosen = chosen.where((first <= int(rows[-1])) & (after > int(rows[0])))
        fields = [
            self._schema[name] if wanted else types.StructField(name, types.NullType())
            for name, wanted in columns.items()
        ]
        opened = partial(_opened, self._schema.names, columns, rows)
        return chosen.mapInArrow(opened, types.StructType(fields).add(ROW, "long"))


def _as_bytes(batches: Iterable[Any]) -> Iterator[Any]:
    first = 0
    for batch in filter(len, batches):
        yield pa.record_batch({ROW: [first], _SIZE: [len(batch)], BATCH: [to_bytes(batch)]})
        first += len(batch)


def _opened(
    names: list[str], columns: Columns, rows: Ints | None, groups: Iterable[Any]
) -> Iterator[Any]:
    places = [place for place, name in enumerate(names) if columns.get(name)] or [0]
    for group in groups:
        for first, size, batch in zip(group[ROW], group[_SIZE], group[BATCH], strict=True):
            start, stop = first.as_py(), first.as_py() + size.as_py()
            if rows is None:
                numbers = np.arange(start, stop)
            else:
                numbers = rows[np.searchsorted(rows, start) : np.searchsorted(rows, stop)]
            if not len(numbers):
                continue
            data = from_bytes(batch, places)
            data = data if rows is None else data.take(numbers - start)
            own = {name: data[name] if columns[name] else pa.nulls(len(data)) for name in columns}
            yield from pa.table({**own, ROW: numbers.astype(np.int64)}).to_batches()
