"""Larger than memory: DuckDB scans the rows, and letters wait on the disk."""

import atexit
import glob
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from almostexact.engines.post import DRIVER, Inbox, Letters, Post, Route, seal, unseal
from almostexact.engines.relations import Files, Relation, Scanned
from almostexact.reading.hints import Hints
from almostexact.reading.streaming import Stream
from almostexact.reading.table import Table, to_arrow
from almostexact.runtime import parallel, progress
from almostexact.runtime.disk import writing_to

_UNPACKED = 200  # results stay in files unless this many times their size would fit in memory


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

    def open(self, path: str, hints: Hints) -> Files:
        return Files(Stream(path, hints, self._scratch, self.memory))

    def wrap(self, data: Any, name: str) -> Relation:
        return Relation(
            self._connection.from_arrow(to_arrow(data)) if isinstance(data, pl.DataFrame) else data,
            name,
        )

    def head(self, source: Scanned, columns: Sequence[str], rows: int) -> Table | None:
        with closing(source.chunks(columns, rows)) as chunks:
            return next(chunks, None)

    def fold(
        self,
        source: Scanned,
        columns: Sequence[str],
        work: Callable[[Table], Any],
        merge: Callable[[Any, Any], Any],
    ) -> Any:
        merged = None
        with closing(source.chunks(columns, self.chunk_rows(len(columns)))) as chunks:
            for done, chunk in enumerate(chunks):
                with progress.within("Reading", done, None):
                    merged = merge(merged, work(chunk)) if done else work(chunk)
        return merged

    def scan(
        self, source: Scanned, columns: Sequence[str], work: Callable[[int, Table], Letters]
    ) -> _Bag:
        with closing(source.chunks(columns, self.chunk_rows(len(columns)))) as chunks:
            letters = ((key, work(key, chunk)) for key, chunk in enumerate(chunks))
            return self._gather(letters, "Encoding", None)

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
