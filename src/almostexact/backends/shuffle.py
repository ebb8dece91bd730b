"""Move the rows of one table to their partitions, on one machine."""

import threading
from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from almostexact.backends.partitioned import PART, in_order
from almostexact.backends.workspace import Piece, Workspace, read_pieces


class Shuffle:
    """Rows that move wait in memory, so that each partition gets few pieces. Threads may share it."""

    def __init__(self, workspace: Workspace, room: int) -> None:
        self._workspace, self._room, self._lock = workspace, room, threading.Lock()
        self._waiting: dict[int, pl.DataFrame] = {}  # by the partition that they come from
        self._stayed: dict[int, Piece] = {}
        self._moved: dict[int, list[Piece]] = defaultdict(list)

    def add(self, part: int, frame: pl.DataFrame) -> None:
        """The rows that one partition gives."""
        if PART in frame.columns and not (frame[PART] == part).all():
            self._wait(part, frame)
        elif frame.height:
            self._stayed[part] = self._workspace.keep(frame.drop(PART, strict=False))

    def _wait(self, part: int, frame: pl.DataFrame) -> None:
        stays = frame[PART] == part
        if 2 * stays.sum() > frame.height:
            self._stayed[part] = self._workspace.keep(frame.filter(stays).drop(PART))
            frame = frame.filter(~stays)
        with self._lock:
            self._waiting[part] = frame
            full = sum(own.estimated_size() for own in self._waiting.values()) > self._room
        if full:
            self.flush()

    def flush(self) -> None:
        with self._lock:
            waiting, self._waiting = self._waiting, {}
        if not waiting:
            return
        frame = pl.concat([waiting.pop(part) for part in sorted(waiting)], rechunk=True)
        places = frame.select(PART, place=pl.int_range(pl.len(), dtype=pl.UInt32))
        for (part,), own in places.partition_by(PART, as_dict=True).items():
            piece = self._workspace.keep(frame.drop(PART)[own["place"]])
            with self._lock:
                self._moved[int(part)].append(piece)

    def parts(self) -> list[int]:
        return sorted({*self._stayed, *self._moved})

    def take(self, part: int, columns: Sequence[str], key: Sequence[str]) -> list[Piece]:
        """After the last flush: a partition's rows, with all that moved there in one piece."""
        moved = self._moved.pop(part, [])
        if len(moved) > 1:
            moved = [self._workspace.keep(in_order(read_pieces(moved, columns), key))]
        return [self._stayed[part], *moved] if part in self._stayed else moved
