"""Where the DuckDB engine keeps its tables: in memory while they are small, and then as Parquet."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from almostexact.runtime.disk import writing_to


class Folder:
    """It is removed when nothing refers to it any more, or when Python exits."""

    def __init__(self, parent: "Folder | None" = None, prefix: str = "almostexact-work-") -> None:
        self._parent = parent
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
        scan = pl.scan_parquet(self.content, glob=False, hive_partitioning=False)
        return scan.select(columns)[self._rows].collect()


class Workspace:
    def __init__(self, room: int) -> None:
        self._room = room  # bytes that may still be held in memory
        self._root: Folder | None = None

    def folder(self) -> Folder:
        self._root = self._root or Folder()
        return Folder(self._root, prefix="")

    def keep(self, frame: pl.DataFrame, on_disk: bool = False) -> Piece:
        self._room -= int(frame.estimated_size())
        if self._room >= 0 and not on_disk:
            return Piece(frame)
        folder = self.folder()
        with writing_to(Path(tempfile.gettempdir())):
            frame.write_parquet(folder.path / "rows.parquet", compression="lz4", statistics=False)
        return Piece(folder.path / "rows.parquet", folder)

    def clear(self) -> None:
        if self._root is not None:
            shutil.rmtree(self._root.path, ignore_errors=True)
