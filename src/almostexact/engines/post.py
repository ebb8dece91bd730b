"""How stages pass data: letters, each on a channel and addressed to a numbered key.

A stage is a pure function of its letters, so to run it again after a failure changes nothing.
"""

import io
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl

from almostexact.errors import option
from almostexact.reading.table import Table

DRIVER = -1  # the address of small results, such as sums


class Letter(NamedTuple):
    channel: str
    to: int
    content: Any


class Route(NamedTuple):
    """One channel of an earlier stage's letters."""

    bag: Any
    channel: str
    stays: bool = False  # each letter is addressed to its own sender, so need not be moved


Letters = Iterable[Letter]


class Inbox:
    """A key's letters by channel, in order of sender. They are opened only when asked for."""

    def __init__(self, sealed: Mapping[str, Sequence[tuple[int, Callable[[], bytes]]]]) -> None:
        self._sealed = sealed
        self._opened: dict[str, Any] = {}

    def has(self, channel: str) -> bool:
        return bool(self._sealed.get(channel))

    def senders(self, channel: str) -> Iterator[tuple[int, Any]]:
        for sender, read in sorted(self._sealed.get(channel, ()), key=lambda letter: letter[0]):
            yield sender, unseal(read())

    def all(self, channel: str) -> list[Any]:
        return [content for _, content in self.senders(channel)]

    def one(self, channel: str) -> Any:
        """A channel's only letter. It is read once, however many parts of a stage need it."""
        if channel not in self._opened:
            (self._opened[channel],) = self.all(channel)
        return self._opened[channel]


def seal(content: Any) -> bytes:
    """A frame becomes a Parquet file. Only the run that wrote a letter reads it, so pickle is safe."""
    if not isinstance(content, pl.DataFrame):
        return pickle.dumps(content, pickle.HIGHEST_PROTOCOL)
    content.write_parquet(file := io.BytesIO(), compression="snappy")
    return file.getvalue()


def unseal(sealed: bytes) -> Any:
    return pl.read_parquet(sealed) if sealed.startswith(b"PAR1") else pickle.loads(sealed)


class Source(ABC):
    """Rows that an engine can scan."""

    name = "the data"
    file: str | None = None
    from_text = False  # its types were guessed from a CSV file

    @property
    def advice(self) -> str:
        """For a message that it cannot be read, or lacks a column."""
        return (
            f" {option('engine', 'duckdb')} reads only tidy CSV: UTF-8 with one kind of line end, "
            "a header on the first line, and as many fields in every row. Save it so, or as Parquet."
        ) * self.from_text

    @abstractmethod
    def read_schema(self) -> pl.DataFrame:
        """A frame of its columns, without rows."""

    @cached_property
    def blank(self) -> Table:
        return Table(self.read_schema(), name=self.name, file=self.file)


class Post(ABC):
    """An engine. A bag is whatever it keeps a stage's letters in."""

    name: str
    workers = 1

    def __init__(self, memory: int) -> None:
        self.memory = memory  # bytes for one stage at work on one key

    @abstractmethod
    def wrap(self, data: Any, name: str) -> Source:
        """The engine's own kind of table, or a polars frame, as a source."""

    @abstractmethod
    def fold(
        self,
        source: Any,
        columns: Sequence[str],
        work: Callable[[Table], Any],
        merge: Callable[[Any, Any], Any],
    ) -> Any:
        """Merge the results of `work` on each chunk; None if there are no rows."""

    @abstractmethod
    def scan(
        self, source: Any, columns: Sequence[str], work: Callable[[int, Table], Letters]
    ) -> Any:
        """Run `work` on each chunk, with a key that rises in the order of the rows."""

    @abstractmethod
    def each(self, route: Route, work: Callable[[int, Any], Letters], task: str) -> Any:
        """Run `work` on each letter where it lies, with its sender."""

    @abstractmethod
    def step(
        self, keys: int, routes: Sequence[Route], work: Callable[[int, Inbox], Letters], task: str
    ) -> Any:
        """Run `work` for each key below `keys`, on the letters addressed to it."""

    @abstractmethod
    def results(self, bag: Any, channel: str) -> list[tuple[int, Any]]:
        """The letters to the driver, with their senders, in that order."""

    @abstractmethod
    def discard(self, route: Route) -> None:
        """No later stage reads these letters."""

    @abstractmethod
    def publish(self, route: Route, blank: pl.DataFrame) -> Any:
        """The letters, one frame like `blank` from each sender, as one table of the engine's own."""

    @abstractmethod
    def close(self, failed: bool) -> None:
        """Remove all that is temporary."""

    def chunk_rows(self, columns: int) -> int:
        return min(max(self.memory // (200 * columns + 400), 1_000), 1 << 19)
