"""Where the DuckDB engine keeps its tables: in memory while they are small, and then on disk."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl
import pyarrow as pa

from almostexact.backends.narrowing import Narrowing, narrowed, with_dictionary, without_dictionary
from almostexact.reading.table import to_arrow
from almostexact.runtime import parallel
from almostexact.runtime.disk import writing_to


class Folder:
    """It is removed when nothing refers to it any more, or when Python exits."""

    def __init__(self, parent: "Folder | None" = None, prefix: str = "almostexact-work-") -> None:
        self._parent = parent  # keeps it from being removed first
        with writing_to(Path(tempfile.gettempdir())):
            within = None if parent is None else parent.path
            self.path: Path = Path(tempfile.mkdtemp(prefix=prefix, dir=within))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


@dataclass(frozen=True)
class Piece:
    """Some rows of one partition."""

    content: pl.DataFrame | Path
    folder: Folder | None = None  # keeps the file from being removed
    rows: slice = field(default_factory=lambda: slice(None))
    narrowings: Mapping[str, Narrowing | None] = field(default_factory=dict)

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        if isinstance(self.content, pl.DataFrame):
            return self.content.select(columns)
        if self.content.suffix == ".arrow":
            with pa.OSFile(str(self.content)) as file:
                batch = pa.ipc.open_file(file).get_batch(0)
            stored = [pl.Series(name, without_dictionary(batch[name])) for name in columns]
        else:
            scan = pl.scan_parquet(self.content, glob=False, hive_partitioning=False)
            stored = scan.select(columns)[self.rows].collect().get_columns()
        return pl.DataFrame(
            [own.undone(c) if (own := self.narrowings.get(c.name)) else c for c in stored]
        )


def read_pieces(pieces: Sequence[Piece], columns: Sequence[str]) -> pl.DataFrame:
    frames = [piece.read(columns) for piece in pieces]
    return frames[0] if len(frames) == 1 else pl.concat(frames, how="vertical_relaxed")


_LOCK = threading.Lock()  # not a workspace's own, so that a small result can be pickled


class Workspace:
    def __init__(self, room: int) -> None:
        self._room = room  # bytes that may still be held in memory
        self._root: Folder | None = None

    def folder(self) -> Folder:
        with _LOCK:
            self._root = self._root or Folder()
        return Folder(self._root, prefix="")

    def keep(self, frame: pl.DataFrame, parquet: bool = False) -> Piece:
        """Parquet takes every type of column. Arrow is quicker for what many passes read."""
        if self._has_room(frame):
            return Piece(frame)
        columns, narrowings = zip(
            *parallel.each(narrowed, frame.get_columns(), rows=frame.height), strict=True
        )
        piece = self.write(pl.DataFrame(columns), parquet)
        return replace(piece, narrowings=dict(zip(frame.columns, narrowings, strict=True)))

    def keep_for_query(self, frame: pl.DataFrame) -> Piece:
        """As DuckDB can read it."""
        return Piece(frame) if self._has_room(frame) else self.write(frame, parquet=True)

    def _has_room(self, frame: pl.DataFrame) -> bool:
        with _LOCK:
            self._room -= int(frame.estimated_size())
            return self._room >= 0 or frame.is_empty()

    def write(self, frame: pl.DataFrame, parquet: bool) -> Piece:
        folder = self.folder()
        path = folder.path / ("rows.parquet" if parquet else "rows.arrow")
        with writing_to(Path(tempfile.gettempdir())):
            if parquet:
                frame.write_parquet(path, compression="lz4", statistics=False)
            else:
                data = to_arrow(frame.rechunk())
                arrays = [with_dictionary(column.chunk(0)) for column in data.columns]
                batch = pa.record_batch(arrays, frame.columns)
                with pa.ipc.new_file(str(path), batch.schema) as writer:
                    writer.write_batch(batch)
        return Piece(path, folder)

    def clear(self) -> None:
        if self._root is not None:
            shutil.rmtree(self._root.path, ignore_errors=True)
