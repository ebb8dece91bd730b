"""Larger than memory, on one machine. All cores work on partitions, which lie on disk."""

import atexit
import glob
import shutil
import tempfile
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import polars as pl

from almostexact.backends.backend import Frames, Value
from almostexact.backends.engine import (
    ROW,
    ChunkWork,
    Engine,
    NewTable,
    input_schema,
    numbered,
    portable,
    restored,
    with_names,
)
from almostexact.backends.partitioned import (
    PART,
    Partitioned,
    Schema,
    Stored,
    evaluate,
    tables_behind,
    together,
)
from almostexact.backends.shuffle import Shuffle
from almostexact.backends.sources import Source
from almostexact.backends.workspace import Piece, Workspace, read_pieces
from almostexact.errors import InputError, shorten
from almostexact.reading.arrow import unreadable
from almostexact.reading.table import Table, no_rows, to_arrow
from almostexact.runtime import parallel, progress
from almostexact.runtime.arrays import Ints
from almostexact.runtime.disk import writing_to

Pieces = Mapping[int, Sequence[Piece]]  # by partition
_FEWEST_ROWS = 100_000  # down to which a partition is made smaller so that each core has one
_MOST_ROWS = 1_500_000
_BYTES_PER_CELL = 200  # a result is kept in memory only if it leaves most of that free
_ROW_GROUP = 65_536  # rows that DuckDB buffers for each partition that it writes


class DuckDB(Engine):
    name = "duckdb"

    def __init__(self, table: Table, limit: int, source: Source | None = None) -> None:
        """Without a `source`, the input is given to `restore_input`."""
        super().__init__(table, limit // 2)  # the rest is for the database, and for Python itself
        self._limit, self._source, self._workspace = limit, source, Workspace(limit // 32)
        self._input: Pieces = {}

    def shard_rows(self, bytes_per_row: int) -> int:
        alone = super().shard_rows(bytes_per_row)
        return min(max(alone // parallel.thread_count(), min(alone, _FEWEST_ROWS)), _MOST_ROWS)

    def close(self) -> None:
        self._workspace.clear()
        if self._source is not None:
            self._source.close()

    def _from_source(self, columns: Sequence[str]) -> Generator[Table, None, None]:
        assert self._source is not None
        names, rows = self.preparation.names(columns), self.chunk_rows(len(columns))
        with closing(self._source.chunks(names, rows)) as chunks:
            for done, chunk in enumerate(chunks):
                progress.advance("Reading", done, None)
                yield self.preparation.apply(chunk)

    def fold(
        self,
        columns: Sequence[str],
        work: Callable[[Table], Value],
        merge: Callable[[Value, Value], Value],
    ) -> Value:
        if self._input:
            chunks = (self._chunk(part, columns)[0] for part in self._input)
            return reduce(merge, map(work, chunks))
        whole = set(columns) == set(self.table.frame.columns)  # then the copy needs no second scan
        with closing((self._copying if whole else self._from_source)(columns)) as tables:
            results = map(work, tables)
            for first in results:
                return reduce(merge, results, first)
        raise no_rows(self.table.name)

    def _keep_input(self, used: Sequence[str]) -> None:
        try:
            deque(self._copying(self.table.frame.columns), 0)
        except InputError:  # perhaps in a column that is not used, which must not stop the run
            deque(self._copying(used), 0)
            lost = [name for name in self.table.frame.columns if name not in used]
            problems = {name: unreadable(name, "that DuckDB could not read") for name in lost}
            self.table = replace(self.table, problems={**self.table.problems, **problems})

    def _copying(self, columns: Sequence[str]) -> Generator[Table, None, None]:
        """The source's chunks. Once all have been given, their copy takes its place."""
        pieces, starts = {}, [0]
        with closing(self._from_source(columns)) as chunks:
            for part, chunk in enumerate(chunks):
                yield chunk
                rows = starts[-1] + np.arange(chunk.frame.height)
                lacking = [
                    own.clear(len(rows)) for own in self.table.frame if own.name not in columns
                ]
                whole = pl.DataFrame([*chunk.frame, *lacking])
                own = replace(
                    self.table,
                    frame=pl.DataFrame([whole[name] for name in self.table.frame.columns]),
                )
                frame = numbered([ROW, *input_schema(self.table)], own, rows)
                pieces[part] = [self._workspace.keep(frame, parquet=True)]
                starts.append(starts[-1] + len(rows))
        self._input, self.chunk_starts, self.rows = pieces, np.array(starts[:-1]), starts[-1]
        assert self._source is not None
        self._source.close()
        self._source = None

    def restore_input(self, pieces: Pieces, starts: Ints, rows: int) -> None:
        self._input, self.chunk_starts, self.rows = pieces, starts, rows

    def restore(self, pieces: Pieces, schema: Schema, key: Sequence[str]) -> Stored:
        return self._hold(pieces, schema, key)

    def _chunk(self, part: int, columns: Sequence[str]) -> tuple[Table, Ints]:
        stored = dict(zip(self.table.frame.columns, input_schema(self.table), strict=True))
        frame = read_pieces(self._input[part], [ROW, *(stored[name] for name in columns)])
        rows = frame[ROW].to_numpy()
        own = pl.DataFrame([frame[stored[name]].alias(name) for name in columns])
        return replace(self.table, frame=own, lines=rows, line_word="row", parts=()), rows

    def _rows_at(self, rows: Ints, columns: Sequence[str]) -> pl.DataFrame:
        frames = [pl.DataFrame([self.table.frame[name] for name in columns])]
        for part in np.unique(np.searchsorted(self.chunk_starts, rows, "right") - 1).tolist():
            table, numbers = self._chunk(part, columns)
            frames.append(table.frame.filter(np.isin(numbers, rows)))
        return pl.concat(frames)

    def _each(
        self, parts: Sequence[int], work: Callable[[int], Value], task: str
    ) -> dict[int, Value]:
        """All cores work, on a partition each, or together where there are fewer partitions."""
        if len(parts) == 1:
            return {parts[0]: work(parts[0])}
        threads = max(parallel.thread_count() // max(len(parts), 1), 1)

        def one(part: int) -> Value:
            with parallel.using_threads(threads), progress.unreported():
                return work(part)

        return dict(zip(parts, parallel.each(one, parts, task=task), strict=True))

    def _parts(self, value: Partitioned[Any]) -> list[int]:
        return sorted({part for table in tables_behind(value) for part in self._held[table.number]})

    def _evaluate(self, value: Partitioned[Value], part: int) -> Value:
        frames = []
        for table in tables_behind(value):
            pieces = self._held[table.number].get(part)
            frame = (
                read_pieces(pieces, list(table.schema))
                if pieces
                else pl.DataFrame(schema=table.schema)
            )
            frames.append(restored(frame, table.schema))
        return evaluate(value, part, frames)

    def collect(self, values: Sequence[Partitioned[Value]], task: str) -> list[dict[int, Value]]:
        joined = together(values)
        found = self._each(self._parts(joined), partial(self._evaluate, joined), task)
        return [{part: own[k] for part, own in found.items()} for k in range(len(values))]

    def stream(self, frames: Frames) -> Iterator[tuple[int, pl.DataFrame]]:
        for part in self._parts(frames):
            yield part, self._evaluate(frames, part)

    def scan(
        self, columns: Sequence[str], work: ChunkWork, schema: Schema, key: Sequence[str]
    ) -> Stored:
        def one(part: int) -> list[pl.DataFrame]:
            return [work(*self._chunk(part, columns))]

        return self._store(list(self._input), one, [(schema, key)], "Encoding")[0]

    def store_all(self, tables: Sequence[NewTable], task: str) -> list[Stored]:
        frames = together([table.frames for table in tables])
        forms = [(table.schema, table.key) for table in tables]
        return self._store(self._parts(frames), partial(self._evaluate, frames), forms, task)

    def _store(
        self,
        parts: list[int],
        work: Callable[[int], list[pl.DataFrame]],
        forms: Sequence[tuple[Schema, Sequence[str]]],
        task: str,
    ) -> list[Stored]:
        shuffles = [Shuffle(self._workspace, self._limit // 12) for _ in forms]

        def one(part: int) -> None:
            for frame, shuffle, (schema, _) in zip(work(part), shuffles, forms, strict=True):
                shuffle.add(part, portable(frame, schema))

        self._each(parts, one, task)
        tables = []
        for shuffle, (schema, key) in zip(shuffles, forms, strict=True):
            shuffle.flush()
            take = partial(shuffle.take, columns=list(schema), key=key)
            tables.append(self._hold(self._each(shuffle.parts(), take, task), schema, key))
        return tables

    def sum_by(self, table: Stored, key: str, columns: Sequence[str], where: str) -> Stored:
        def chosen(part: int) -> Piece:
            frame = (
                read_pieces(self._held[table.number][part], [key, *columns, where])
                .filter(where)
                .drop(where)
            )
            return self._workspace.keep_for_query(
                frame.with_columns(pl.lit(part, pl.Int64).alias(PART))
            )

        given = list(self._each(self._parts(table), chosen, "Summing across shards").values())
        # The terms are added in a fixed order, so that the last digit does not depend on threads.
        sums = ", ".join(f"sum({name} ORDER BY {PART}) AS {name}" for name in columns)
        totals = f'SELECT "{key}", {sums} FROM given GROUP BY "{key}"'
        query = f'SELECT {PART}, totals.* FROM given JOIN ({totals}) totals USING ("{key}")'
        schema = {name: table.schema[name] for name in (key, *columns)}
        return self._hold(dict(self._regrouped(given, query)), schema, [key])

    def _regrouped(self, given: list[Piece], query: str) -> dict[int, list[Piece]]:
        """The result of a query on the table `given`, by its column `part`."""
        pieces: dict[int, list[Piece]] = defaultdict(list)
        frames = [piece.content for piece in given if isinstance(piece.content, pl.DataFrame)]
        if not given:
            return pieces
        if len(frames) == len(given):
            with self._connect(None) as database:
                database.register("given", to_arrow(pl.concat(frames)))
                result = database.sql(query).pl()
            for (part,), frame in result.partition_by(PART, as_dict=True).items():
                pieces[int(part)].append(Piece(frame))
            return pieces
        if frames:
            given = [*given, self._workspace.write(pl.concat(frames), parquet=True)]
        files = [glob.escape(str(p.content)) for p in given if isinstance(p.content, Path)]
        folder = self._workspace.folder()
        try:
            with self._connect(folder.path / "spill") as database:
                database.read_parquet(files, hive_partitioning=False).create_view("given")
                database.sql(query).write_parquet(
                    str(folder.path / "parts"),
                    partition_by=[PART],
                    compression="snappy",
                    row_group_size=_ROW_GROUP,
                )
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            raise InputError(
                f"DuckDB could not regroup the rows: {shorten(str(error).splitlines()[0], 200)}. Raise "
                "the memory limit, or set TMPDIR to a folder with more room."
            ) from error
        for file in sorted(folder.path.glob("parts/*/*.parquet")):
            pieces[int(file.parent.name.partition("=")[2])].append(Piece(file, folder))
        return pieces

    def _connect(self, spill: Path | None) -> Any:
        settings: dict[str, Any] = {
            "memory_limit": f"{max(self._limit // 4, 1 << 29)}B",
            "temp_directory": str(spill or ""),
            "threads": parallel.thread_count(),
        }
        database = duckdb.connect(config=settings)
        database.execute("SET enable_progress_bar = false")
        return database

    def output(self, frames: Frames, schema: Schema) -> Any:
        return self._relation(self._parts(frames), partial(self._evaluate, frames), list(schema))

    def _beside_input(self, table: Stored, columns: Sequence[str], names: Sequence[str]) -> Any:
        def joined(part: int) -> pl.DataFrame:
            own = self._evaluate(table, part)
            if not columns:
                return own
            inputs = numbered(
                [ROW, *(f"input_{k}" for k in range(len(columns)))], *self._chunk(part, columns)
            )
            return inputs.join(own, on=ROW, maintain_order="left")

        return self._relation(self._parts(table) or [0], joined, names)

    def _relation(
        self, parts: list[int], work: Callable[[int], pl.DataFrame], names: Sequence[str]
    ) -> Any:
        """On DuckDB's usual connection. It may outlive the result, so its files last until exit."""

        def named(part: int) -> pl.DataFrame:
            frame = with_names(work(part), names)
            return pl.DataFrame([c.cast(pl.String) if c.dtype == pl.Enum else c for c in frame])

        def write(part: int) -> None:
            named(part).write_parquet(folder / f"{part:08}.parquet", compression="snappy")

        if self.rows * len(names) * _BYTES_PER_CELL <= self.memory:
            return as_relation(pl.concat(self._each(parts, named, "Writing the table").values()))
        with writing_to(Path(tempfile.gettempdir())):
            folder = Path(tempfile.mkdtemp(prefix="almostexact-results-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            self._each(parts, write, "Writing the table")
        return as_relation(folder)


def as_relation(table: pl.DataFrame | Path) -> Any:
    if isinstance(table, pl.DataFrame):
        return duckdb.from_arrow(to_arrow(table))
    pattern = glob.escape(str(table)) + ("/*.parquet" if table.is_dir() else "")
    return duckdb.read_parquet(pattern, hive_partitioning=False)
