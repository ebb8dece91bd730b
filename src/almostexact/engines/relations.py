"""The sources that the DuckDB engine scans: a relation, or files."""

import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import duckdb
import numpy as np

from almostexact.engines.post import Source
from almostexact.errors import InputError, shorten
from almostexact.reading.arrow import from_arrow
from almostexact.reading.naming import with_copies_settled
from almostexact.reading.streaming import Stream
from almostexact.reading.table import Table

# A connection serves one query at a time, and a second one ends the first without a word.
# A relation does not tell its connection, so all relations take turns.
_ONE_QUERY = threading.RLock()
_SHARED = (
    "If other threads use its connection, give each a cursor of its own: connection.cursor(). "
    "If the query gives other rows each time, save it to a table first."
)


class Scanned(Source):
    def chunks(self, columns: Sequence[str], rows: int) -> Generator[Table, None, None]:
        with closing(self._tables(self.preparation.names(columns), rows)) as tables:
            for table in tables:
                yield self.preparation.apply(table)

    def _tables(self, columns: Sequence[str], rows: int) -> Generator[Table, None, None]:
        raise NotImplementedError


class Files(Scanned):
    def __init__(self, stream: Stream) -> None:
        super().__init__(stream.blank)
        self._stream = stream

    def _tables(self, columns: Sequence[str], rows: int) -> Generator[Table, None, None]:
        yield from self._stream.tables(columns, rows)


class Relation(Scanned):
    def __init__(self, relation: Any, name: str) -> None:
        self._relation, self._rows = relation, -1
        with _querying(name):
            blank = from_arrow(_reader(relation.limit(0), 1).read_all(), name, relation.columns)
        self._positions = {column: k + 1 for k, column in enumerate(blank.frame.columns)}
        super().__init__(with_copies_settled(blank, blank.copies))

    def _tables(self, columns: Sequence[str], rows: int) -> Generator[Table, None, None]:
        # Columns are picked by position, so that no name is ever part of a query.
        picked = ", ".join(f"#{self._positions[name]} AS c{k}" for k, name in enumerate(columns))
        start = 0
        with _querying(self.name):
            with closing(_reader(self._relation.project(picked), rows)) as reader:
                for batch in reader:
                    lines = np.arange(start, start := start + batch.num_rows)
                    yield replace(
                        from_arrow(batch, self.name, columns), lines=lines, line_word="row"
                    )
            if self._rows < 0:
                self._rows = self._relation.aggregate("count(*)").fetchall()[0][0]
        if start != self._rows:
            raise InputError(
                f"DuckDB gave {start:,} of the {self._rows:,} rows of {self.name}. {_SHARED}"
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
        raise InputError(f"DuckDB could not read {name}: {cause}{f' {_SHARED}' * busy}") from error
