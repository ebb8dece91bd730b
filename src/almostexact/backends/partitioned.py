"""A value that has a part in each partition of the rows.

The stages are written with `map`, and never see whether there is one partition or a thousand. In
memory `map` computes at once. An engine notes the call, and makes it where the partition lies
whenever a later step needs the result, so `work` must be a pure function.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import polars as pl

Value = TypeVar("Value", covariant=True)
Other = TypeVar("Other")
Schema = Mapping[str, Any]

PART = "part"  # the column that says which partition a stored row is in


class Partitioned(ABC, Generic[Value]):
    @abstractmethod
    def map(self, work: Callable[..., Other], *others: Any) -> "Partitioned[Other]":
        """`work(part, *others)` in each partition. Partitioned `others` give their part there."""


def together(values: Sequence[Partitioned[Other]]) -> Partitioned[list[Other]]:
    return values[0].map(_as_list, *values[1:])


def _as_list(*parts: Other) -> list[Other]:
    return list(parts)


@dataclass(frozen=True, eq=False)
class Single(Partitioned[Value]):
    """The one partition of a table in memory."""

    value: Value

    def map(self, work: Callable[..., Other], *others: Any) -> "Single[Other]":
        arguments = (other.value if isinstance(other, Single) else other for other in others)
        return Single(work(self.value, *arguments))


class OnEngine(Partitioned[Value]):
    def map(self, work: Callable[..., Other], *others: Any) -> "Deferred[Other]":
        return Deferred(work, (self, *others))


@dataclass(frozen=True, eq=False)
class Deferred(OnEngine[Value]):
    work: Callable[..., Value]
    arguments: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Stored(OnEngine[pl.DataFrame]):
    """A table that the engine holds. A partition's rows come in the order of the columns `key`."""

    schema: Schema
    key: Sequence[str]
    number: uuid.UUID = field(default_factory=uuid.uuid4)


class PartNumber(OnEngine[int]):
    """Each partition's own number."""


def tables_behind(value: Partitioned[Any]) -> list[Stored]:
    found: dict[Any, None] = {}

    def visit(own: Any) -> None:
        if isinstance(own, OnEngine) and own not in found:
            found[own] = None
            for argument in own.arguments if isinstance(own, Deferred) else ():
                visit(argument)

    visit(value)
    return [own for own in found if isinstance(own, Stored)]


def evaluate(value: Partitioned[Other], part: int, frames: Sequence[pl.DataFrame]) -> Other:
    """In one partition. `frames` are its rows of `tables_behind(value)`."""
    known: dict[Any, Any] = {
        table: in_order(frame, table.key)
        for table, frame in zip(tables_behind(value), frames, strict=True)
    }
    return _resolve(value, part, known)


def _resolve(value: Any, part: int, known: dict[Any, Any]) -> Any:
    if isinstance(value, PartNumber):
        return part
    if not isinstance(value, OnEngine):
        return value
    if value not in known:
        assert isinstance(value, Deferred)
        known[value] = value.work(*(_resolve(own, part, known) for own in value.arguments))
    return known[value]


def in_order(frame: pl.DataFrame, key: Sequence[str]) -> pl.DataFrame:
    """A shuffle leaves rows in any order, and sums must not depend on it."""
    if not key or (len(key) == 1 and frame[key[0]].is_sorted()):
        return frame.rechunk()
    return frame.sort(key)
