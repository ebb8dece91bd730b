"""What every back end offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import polars as pl

from almostexact.backends.partitioned import Partitioned, Schema
from almostexact.reading.table import Table
from almostexact.runtime.adding import total
from almostexact.runtime.arrays import Ints

Value = TypeVar("Value")
Frames = Partitioned[pl.DataFrame]


class Backend(ABC):
    """It holds one input, and all that is worked out from its rows."""

    name: str
    table: Table  # the input's columns; only in memory does it also have the rows
    part: Partitioned[int]  # each partition's number
    batch = 1  # analyses to carry through one pass over the partitions

    @abstractmethod
    def fold(
        self,
        columns: Sequence[str],
        work: Callable[[Table], Value],
        merge: Callable[[Value, Value], Value],
    ) -> Value:
        """Merge the results of `work` on each chunk of the input."""

    @abstractmethod
    def head(self, rows: int) -> Table:
        """The first rows of the input, with at least its columns of numbers and text."""

    @abstractmethod
    def fetch(self, rows: Ints, columns: Sequence[str]) -> pl.DataFrame:
        """A few input rows, in the order given."""

    @abstractmethod
    def rows_where(self, name: str, test: Callable[[pl.Series], pl.Series]) -> Ints:
        """The few input rows whose value in a column passes the test."""

    @abstractmethod
    def column(self, name: str, rows: Partitioned[Ints]) -> Partitioned[pl.Series]:
        """An input column's values at each partition's rows, which are in rising order."""

    @abstractmethod
    def collect(self, values: Sequence[Partitioned[Value]], task: str) -> list[dict[int, Value]]:
        """Small values, each by partition in rising order. One pass serves them all."""

    @abstractmethod
    def in_all(self, rows: Sequence[Partitioned[Ints]]) -> list[Partitioned[Ints]]:
        """Of each list of input rows, those that are in every list. Each stays in its partition."""

    @abstractmethod
    def regroup(self, frames: Frames, schema: Schema, key: Sequence[str]) -> Frames:
        """Bring the rows that agree on the first column of `key` into one partition."""

    @abstractmethod
    def output(self, frames: Frames, schema: Schema) -> Any:
        """As one table of the caller's kind."""

    @abstractmethod
    def unit_output(self, frames: Frames, schema: Schema, id: str | None) -> Any:
        """The same for a row for each input row, with the column `id` after the first, `row`."""

    @abstractmethod
    def input_rows(self, frames: Frames, schema: Schema) -> Any:
        """The input rows that the first column numbers, between that column and the others."""

    def parts(self, value: Partitioned[Value], task: str) -> list[Value]:
        return list(self.collect([value], task)[0].values())

    def first_row(self, rows: Partitioned[Ints], task: str) -> int | None:
        """The earliest of some input rows, which are in rising order in each partition."""
        firsts = self.parts(rows.map(lambda own: own[:1].tolist()), task)
        return min((row for own in firsts for row in own), default=None)

    def totals(self, values: Sequence[Partitioned[Value]], task: str) -> list[Value]:
        """Each value added up over the partitions."""
        return [total(list(parts.values())) for parts in self.collect(values, task)]

    def total(self, value: Partitioned[Value], task: str) -> Value:
        return self.totals([value], task)[0]

    def close(self) -> None:  # noqa: B027
        """Remove all that is temporary, after a run that failed."""
