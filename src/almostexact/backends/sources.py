"""What the DuckDB engine reads its input from: a relation, or files."""

import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

from almostexact.errors import InputError, shorten
from almostexact.reading.arrow import from_arrow
from almostexact.reading.naming import with_copies_settled
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.streaming import Stream
from almostexact.reading.table import Table
from almostexact.runtime.disk import writing_to

# A connection serves one query at a time, and a second one ends the first without a word.
# A relation does not tell its connection, so all relations take turns.
_ONE_QUERY = threading.RLock()
_SHARED = (
    "If other threads use its connection, give each a cursor of its own: connection.cursor(). "
    "If the query gives other rows each time, save it to a table first."
)


class Source(ABC):
    def __init__(self, table: Table) -> None:
        self.table = table  # its columns, and what was inferred about them

    @abstractmethod
    def chunks(self, columns: Sequence[str], rows: int) -> Generator[Table, None, None]:
        """These columns, so many rows at a time."""

    def close(self) -> None:  # noqa: B027
        """No more is read."""


class Files(Source):
    def __init__(self, path: str, reading: ReadOptions, memory: int) -> None:
        with writing_to(Path(tempfile.gettempdir())):
            self._folder = tempfile.TemporaryDirectory(prefix="almostexact-work-")
        try:
            self._stream = Stream(path, reading, Path(self._folder.name), memory)
        except BaseException:
            self.close()
            raise
        super().__init__(self._stream.blank)

    def chunks(self, columns: Sequence[str], rows: int) -> Generator[Table, None, None]:
        yield from self._stream.tables(columns, rows)

    def close(self) -> None:
        self._folder.cleanup()


class Relation(Source):
    def __init__(self, relation: Any, name: str) -> None:
        self._relation, self._rows = relation, -1
        with _querying(name):
            blank = from_arrow(_reader(relation.limit(0), 1).read_all(), name, relation.columns)
        self._positions = {column: k + 1 for k, column in enumerate(blank.frame.columns)}
        super().__init__(with_copies_settled(blank, blank.copies))

    def chunks(self, columns: Sequence[str], rows: int) -> Generator[Table, None, None]:
        # Columns are picked by position, so that no name is ever part of a query.
        picked = ", ".join(f"#{self._positions[name]} AS c{k}" for k, name in enumerate(columns))
        start = 0
        with _querying(self.table.name):
            with closing(_reader(self._relation.project(picked), rows)) as reader:
                for batch in reader:
                    lines = np.arange(start, start := start + batch.num_rows)
                    yield replace(
                        from_arrow(batch, self.table.name, columns), lines=lines, line_word="row"
                    )
            if self._rows < 0:
                self._rows = self._relation.aggregate("count(*)").fetchall()[0][0]
        if start != self._rows:
            raise InputError(
                f"DuckDB gave {start:,} of the {self._rows:,} rows of {self.table.name}. {_SHARED}"
            )


def _reader(relation: Any, rows: int) -> Any:
    if hasattr(duckdb.DuckDBPyRelation, "to_arrow_reader"):
        return relation.to_arrow_reader(rows)
    return relation.fetch_arrow_reader(rows)


@contextmanager
def _querying(name: str) -> Iterator[None]:
    try:
        with _ONE_QUERY:
            yield
    except (duckdb.Error, OSError) as error:
        # Its "Possible Solutions" name settings that we do not offer.
        cause = shorten(" ".join(str(error).split("Possible ")[0].split()), 400)
        busy = any(word in cause.lower() for word in ("in use", "closed", "pending", "invalidated"))
        message = f"DuckDB could not read {name}: {cause}"
        raise InputError(f"{message} {_SHARED}" if busy else message) from error
