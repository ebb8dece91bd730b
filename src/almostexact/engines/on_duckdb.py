"""Larger than memory: DuckDB scans the rows, and letters wait on the disk."""

import atexit
import glob
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq

from almostexact.engines import csv_types
from almostexact.engines.post import DRIVER, Inbox, Letters, Post, Route, Source, seal, unseal
from almostexact.errors import InputError, option, shorten
from almostexact.reading.cells import MISSING
from almostexact.reading.hints import Hints
from almostexact.reading.table import Table, check_names, no_rows, to_arrow
from almostexact.runtime import parallel, progress
from almostexact.runtime.disk import writing_to

_UNPACKED = 200  # results stay in files unless this many times their size would fit in memory


@contextmanager
def _database_errors(source: Source) -> Iterator[None]:
    try:
        yield
    except (duckdb.Error, OSError) as error:
        # Its "Possible Solutions" name settings that we do not offer.
        cause = shorten(" ".join(str(error).split("Possible ")[0].split()), 400)
        raise InputError(f"DuckDB could not read {source.name}: {cause}{source.advice}") from error


class Relation(Source):
    def __init__(self, relation: Any, name: str = "the data", file: str | None = None) -> None:
        self.relation, self.name, self.file = relation, name, file

    def read_schema(self) -> pl.DataFrame:
        check_names(self.relation.columns, self.name)
        with _database_errors(self):
            return self.relation.limit(0).pl()

    def chunks(self, columns: Sequence[str], rows: int) -> Iterator[Table]:
        # Columns are picked by position, so that no name is ever part of a query.
        picked = ", ".join(f"#{self.relation.columns.index(name) + 1}" for name in columns)
        start = 0
        with _database_errors(self):
            chosen = self.relation.project(picked)
            reader = (
                chosen.to_arrow_reader
                if hasattr(duckdb.DuckDBPyRelation, "to_arrow_reader")
                else chosen.fetch_arrow_reader
            )(rows)
            for batch in reader:
                frame = pl.DataFrame(batch.rename_columns(list(columns)))
                yield Table(
                    frame,
                    name=self.name,
                    lines=np.arange(start, start := start + len(frame)),
                    line_word="row",
                )


@dataclass
class _Bag:
    """Each sender's letters on a channel lie in one file."""

    folder: Path
    index: dict[str, list[tuple[int, int, int, int]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    def add(self, sender: int, letters: Letters) -> None:
        for channel, to, content in letters:
            with (self.folder / f"{channel}-{sender}").open("ab") as file:
                self.index[channel].append((to, sender, file.tell(), file.write(seal(content))))

    def sealed(self, channel: str) -> Iterator[tuple[int, int, Callable[[], bytes]]]:
        for to, sender, offset, size in sorted(self.index[channel]):
            yield to, sender, partial(_read, self.folder / f"{channel}-{sender}", offset, size)


def _read(path: Path, offset: int, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


class DuckDBPost(Post):
    name = "duckdb"

    def __init__(self, memory: int) -> None:
        super().__init__(memory // 2)  # the rest is for the database, and for Python itself
        self._scratch = Path(tempfile.mkdtemp(prefix="almostexact-work-"))
        self._results: Path | None = None
        settings = {
            "memory_limit": f"{max(memory // 4, 1 << 28)}B",
            "temp_directory": str(self._scratch),
        }
        self._connection = duckdb.connect(config={**settings, "threads": parallel.thread_count()})
        self._connection.execute("SET enable_progress_bar = false")

    def open(self, path: str, hints: Hints) -> Relation:
        """A Parquet or CSV file, a pattern for several, or a folder of Parquet files."""
        place, name = Path(path).expanduser(), Path(path).name
        pattern = (
            str(Path(glob.escape(str(place))) / "**" / "*.parquet")
            if place.is_dir()
            else str(place)
        )
        files = [str(place)] if place.is_file() else sorted(glob.glob(pattern, recursive=True))
        if not files:
            raise InputError(
                f"There is no file {path!r}. {option('engine', 'duckdb')} reads Parquet and CSV files."
            )
        source, literal = Relation(None, repr(name), name), [glob.escape(file) for file in files]
        with _database_errors(source):
            with open(files[0], "rb") as first:
                source.from_text = first.read(4) != b"PAR1"
            if source.from_text:
                self._open_text(source, literal, hints)
                return source
            for hint in hints.given() if not hints.borrowed else ():
                raise InputError(
                    f"With {option('engine', 'duckdb')}, {option(hint)} applies to CSV files only."
                )
            source.relation = self._connection.read_parquet(literal)
            # DuckDB renames a column that differs from another only in case.
            names = pq.read_schema(files[0]).names
            check_names([column.casefold() for column in names], source.name)
        return source

    def wrap(self, data: Any, name: str) -> Relation:
        return Relation(
            self._connection.from_arrow(to_arrow(data)) if isinstance(data, pl.DataFrame) else data,
            name,
        )

    def _open_text(self, source: Relation, files: list[str], hints: Hints) -> None:
        settings: dict[str, Any] = {"skiprows": 0, "quotechar": '"', "escapechar": '"'}
        settings |= {"delimiter": hints.delimiter} if hints.delimiter else {}
        head = self._connection.read_csv(files[0], header=False, all_varchar=True, **settings)
        names = [cell for row in head.limit(1).fetchall() for cell in row if cell]
        check_names([cell.strip().casefold() for cell in names], source.name)
        settings |= {"header": True, "na_values": ["", *MISSING, *hints.na]}
        source.relation = self._connection.read_csv(files, all_varchar=True, **settings)
        fits = self.fold(source, source.relation.columns, csv_types.fitting, np.logical_and)
        if fits is None:
            raise no_rows(source.name)
        types = csv_types.narrowest(fits)
        source.relation = self._connection.read_csv(files, dtype=types, **settings)

    def fold(
        self,
        source: Relation,
        columns: Sequence[str],
        work: Callable[[Table], Any],
        merge: Callable[[Any, Any], Any],
    ) -> Any:
        merged = None
        for done, chunk in enumerate(source.chunks(columns, self.chunk_rows(len(columns)))):
            with progress.within("Reading", done, None):
                merged = merge(merged, work(chunk)) if done else work(chunk)
        return merged

    def scan(
        self, source: Relation, columns: Sequence[str], work: Callable[[int, Table], Letters]
    ) -> _Bag:
        chunks = enumerate(source.chunks(columns, self.chunk_rows(len(columns))))
        return self._gather(((key, work(key, chunk)) for key, chunk in chunks), "Encoding", None)

    def each(self, route: Route, work: Callable[[int, Any], Letters], task: str) -> _Bag:
        letters = list(route.bag.sealed(route.channel))
        return self._gather(
            ((sender, work(sender, unseal(read()))) for _, sender, read in letters),
            task,
            len(letters),
        )

    def step(
        self, keys: int, routes: Sequence[Route], work: Callable[[int, Inbox], Letters], task: str
    ) -> _Bag:
        sealed: list[dict[str, list[Any]]] = [defaultdict(list) for _ in range(keys)]
        for route in routes:
            for to, sender, read in route.bag.sealed(route.channel):
                sealed[to][route.channel].append((sender, read))
        return self._gather(
            ((key, work(key, Inbox(sealed[key]))) for key in range(keys)), task, keys
        )

    def _gather(self, senders: Iterator[tuple[int, Letters]], task: str, total: int | None) -> _Bag:
        with writing_to(self._scratch.parent):
            bag = _Bag(Path(tempfile.mkdtemp(dir=self._scratch)))
            for done, (sender, letters) in enumerate(senders):
                with progress.within(task, done, total):
                    bag.add(sender, letters)
        progress.advance(task, 1, 1)
        return bag

    def results(self, bag: _Bag, channel: str) -> list[tuple[int, Any]]:
        return [
            (sender, unseal(read())) for to, sender, read in bag.sealed(channel) if to == DRIVER
        ]

    def discard(self, route: Route) -> None:
        for path in route.bag.folder.glob(f"{route.channel}-*"):
            path.unlink()

    def publish(self, route: Route, blank: pl.DataFrame) -> pl.DataFrame | Path:
        """A frame if it is small; else a folder of Parquet files that lasts as long as this process."""
        letters = list(route.bag.sealed(route.channel))
        if sum(size for *_, size in route.bag.index[route.channel]) * _UNPACKED <= self.memory:
            return pl.concat([blank, *(unseal(read()) for *_, read in letters)])
        if self._results is None:
            self._results = Path(tempfile.mkdtemp(prefix="almostexact-results-"))
            atexit.register(shutil.rmtree, self._results, ignore_errors=True)
        (folder := self._results / route.channel).mkdir()
        for _, sender, _ in letters:
            (route.bag.folder / f"{route.channel}-{sender}").rename(folder / f"{sender:08}.parquet")
        return folder

    def close(self, failed: bool) -> None:
        self._connection.close()
        for folder in (self._scratch, self._results if failed else None):
            if folder:
                shutil.rmtree(folder, ignore_errors=True)


def as_relation(table: pl.DataFrame | Path) -> Any:
    if isinstance(table, Path):
        return duckdb.read_parquet(glob.escape(str(table)) + "/*.parquet" * table.is_dir())
    return duckdb.from_arrow(to_arrow(table))
