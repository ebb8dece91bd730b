"""Which files were read, so that their hashes can be recorded later if they have not changed."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from almostexact.reading.parts import find_parts, is_several
from almostexact.reading.read_options import ReadOptions


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Stamp:
    role: str  # data or holdout
    name: str  # without the folders above the one that was named
    path: Path
    size: int
    changed: int

    @classmethod
    def of(cls, role: str, name: str, path: Path) -> "Stamp":
        status = path.stat()
        return cls(role, name, path.resolve(), status.st_size, status.st_mtime_ns)

    def digest(self) -> str | None:
        """None if the file is no longer the one that was read."""
        try:
            return sha256(self.path) if Stamp.of(self.role, self.name, self.path) == self else None
        except OSError:
            return None


def stamps(role: str, source: str | os.PathLike[str], reading: ReadOptions) -> list[Stamp]:
    """None for a pipe."""
    path = os.fspath(source)
    if not (is_several(path) or Path(path).expanduser().is_file()):
        return []
    return [Stamp.of(role, part.name, part.path) for part in find_parts(path, reading)[0]]
