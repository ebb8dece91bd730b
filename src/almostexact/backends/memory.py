"""A table in memory: one partition, and nothing to move."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend, Frames, Value
from almostexact.backends.partitioned import Partitioned, Schema, Single
from almostexact.reading.frames import with_index
from almostexact.reading.table import Table, make_room
from almostexact.runtime.arrays import Ints


def only_part(value: Partitioned[Value]) -> Value:
    assert isinstance(value, Single)
    return value.value


class Memory(Backend):
    name = "memory"
    part = Single(0)

    def __init__(self, table: Table) -> None:
        self.table = table

    def fold(
        self,
        columns: Sequence[str],
        work: Callable[[Table], Value],
        merge: Callable[[Value, Value], Value],
    ) -> Value:
        return work(self.table)

    def head(self, rows: int) -> Table:
        return replace(self.table, frame=self.table.frame.head(rows))

    def fetch(self, rows: Ints, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([self.table.frame[name].gather(rows) for name in columns])

    def rows_where(self, name: str, test: Callable[[pl.Series], pl.Series]) -> Ints:
        return test(self.table.frame[name]).arg_true().to_numpy()

    def column(self, name: str, rows: Partitioned[Ints]) -> Partitioned[pl.Series]:
        column, chosen = with_index(self.table, [name]).frame[name], only_part(rows)
        return Single(column if len(chosen) == len(column) else column.gather(chosen))

    def collect(self, values: Sequence[Partitioned[Value]], task: str) -> list[dict[int, Value]]:
        return [{0: only_part(value)} for value in values]

    def in_all(self, rows: Sequence[Partitioned[Ints]]) -> list[Partitioned[Ints]]:
        return [Single(reduce(np.intersect1d, map(only_part, rows)))] * len(rows)

    def regroup(self, frames: Frames, schema: Schema, key: Sequence[str]) -> Frames:
        return frames

    def output(self, frames: Frames, schema: Schema) -> Any:
        return self.table.give(only_part(frames))

    def unit_output(self, frames: Frames, schema: Schema, id: str | None) -> Any:
        frame = only_part(frames)
        if id is not None:
            ids = self.table.frame[id].alias(make_room([id], frame.columns).get(id, id))
            frame = frame.clone().insert_column(1, ids)
        return self.table.give(frame, by_row=True)

    def input_rows(self, frames: Frames, schema: Schema) -> Any:
        numbers, *others = only_part(frames)
        return self.table.give_rows(numbers.to_numpy(), numbers.to_frame(), pl.DataFrame(others))
