"""Where the DuckDB engine keeps its tables: in memory while they are small, and then on disk."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import polars as pl
import pyarrow as pa

from almostexact.reading.table import to_arrow
from almostexact.runtime.disk import writing_to


class Folder:
    """It is removed when nothing refers to it any more, or when Python exits."""

    def __init__(self, parent: "Folder | None" = None, prefix: str = "almostexact-work-") -> None:
        self._parent = parent  # keeps it from being removed first
        with writing_to(Path(tempfile.gettempdir())):
            within = None if parent is None else parent.path
            self.path: Path = Path(tempfile.mkdtemp(prefix=prefix, dir=within))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class Piece:
    """Some rows of one partition."""

    def __init__(
        self, content: pl.DataFrame | Path, folder: Folder | None = None, rows: slice = slice(None)
    ) -> None:
        self.content, self._folder, self._rows = content, folder, rows

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        if isinstance(self.content, pl.DataFrame):
            return self.content.select(columns)
        if self.content.suffix == ".arrow":
            with pa.OSFile(str(self.content)) as file:
                return pl.DataFrame(pa.ipc.open_file(file).read_all().select(list(columns)))
        scan = pl.scan_parquet(self.content, glob=False, hive_partitioning=False)
        return scan.select(columns)[self._rows].collect()


class Workspace:
    def __init__(self, room: int) -> None:
        self._room = room  # bytes that may still be held in memory
        self._root: Folder | None = None

    def folder(self) -> Folder:
        self._root = self._root or Folder()
        return Folder(self._root, prefix="")

    def keep(self, frame: pl.DataFrame, parquet: bool = False) -> Piece:
        """Parquet is smaller, and DuckDB reads it. Arrow is quicker for what many passes read."""
        self._room -= int(frame.estimated_size())
        return Piece(frame) if self._room >= 0 else self.write(frame, parquet)

    def write(self, frame: pl.DataFrame, parquet: bool) -> Piece:
        folder = self.folder()
        path = folder.path / ("rows.parquet" if parquet else "rows.arrow")
        with writing_to(Path(tempfile.gettempdir())):
            if parquet:
                frame.write_parquet(path, compression="lz4", statistics=False)
            else:
                data = to_arrow(frame.rechunk())
                with pa.ipc.new_file(str(path), data.schema) as writer:
                    writer.write_table(data)
        return Piece(path, folder)

    def clear(self) -> None:
        if self._root is not None:
            shutil.rmtree(self._root.path, ignore_errors=True)
