"""How stages pass data: letters, each on a channel and addressed to a numbered key.

A stage is a pure function of its letters, so to run it again after a failure changes nothing.
"""

import io
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import polars as pl

from almostexact.reading.retyping import retyped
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


class Source:
    """Rows that an engine can scan."""

    def __init__(self, blank: Table) -> None:
        self.blank = blank  # its columns and what was inferred about them, without rows
        self.preparation = Preparation()

    @property
    def name(self) -> str:
        return self.blank.name

    def answer_to(self, names: Iterable[str]) -> None:
        """As `Table.answering_to`."""
        before, self.blank = self.blank.frame.columns, self.blank.answering_to(names)
        pairs = zip(self.blank.frame.columns, before, strict=True)
        self.preparation = replace(self.preparation, stored={a: b for a, b in pairs if a != b})

    def retype(self, names: Collection[str]) -> None:
        self.blank = retyped(self.blank, names)
        self.preparation = replace(self.preparation, retyped=tuple(names))


@dataclass(frozen=True)
class Preparation:
    """What turns the rows of a source into those of its table."""

    stored: dict[str, str] = field(
        default_factory=dict
    )  # a column's name in the source, if another
    retyped: tuple[str, ...] = ()

    def names(self, columns: Sequence[str]) -> list[str]:
        return [self.stored.get(name, name) for name in columns]

    def apply(self, table: Table) -> Table:
        if self.stored:
            table = table.renamed({stored: name for name, stored in self.stored.items()})
        return retyped(table, self.retyped)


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
    def head(self, source: Any, columns: Sequence[str], rows: int) -> Table | None:
        """The first rows, if there are any."""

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
