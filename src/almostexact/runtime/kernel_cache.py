"""Where compiled kernels are kept, and how several processes share them."""

import hashlib
import os
import pickle
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from almostexact.runtime.locks import locked


@cache
def cache_folder() -> Path | None:
    """A writable folder named for the kernels' source.

    Numba misses a change to a kernel that is called from another file, and would run stale code.
    """
    package = Path(__file__).parents[1]
    sources = [package / "runtime" / "compiler.py", *sorted(package.rglob("*_kernel.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    for root, public in _cache_roots():
        folder = root / digest.hexdigest()[:16]
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_ours(root, public):
                continue
            folder.mkdir(mode=0o700, exist_ok=True)
            if not _is_ours(folder, public):
                continue
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_roots() -> Iterator[tuple[Path, bool]]:
    """Places in order of preference, and whether other users can write beside each."""
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.environ.get(variable):
            yield Path(os.environ[variable]) / "almostexact", False
    if (home := os.path.expanduser("~")) != "~":
        yield Path(home) / ".cache" / "almostexact", False
    user = os.getuid() if hasattr(os, "getuid") else 0
    with suppress(FileNotFoundError):  # there is no writable temporary folder
        yield Path(tempfile.gettempdir()) / f"almostexact-{user}", True


def _is_ours(folder: Path, public: bool) -> bool:
    """The cache holds code, so no other user may be able to fill it or to point it elsewhere."""
    if not hasattr(os, "getuid"):
        return True
    entry = folder.lstat()
    if public and (stat.S_ISLNK(entry.st_mode) or entry.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return False
    return entry.st_uid == folder.stat().st_uid == os.getuid()


def guard(stored: Any, folder: Path) -> None:
    """Make a kernel's cache safe among processes, and never a cause of failure.

    Numba numbers a kernel's files by reading its index and then writing it. Two processes that do
    so at once can file one signature's code under another's, so each access holds the folder.
    """
    save = stored.save_overload
    # Numba's public method sets up its whole compiler first, which takes a third of a second.
    # Kernels that allocate nothing need none of it.
    load = getattr(stored, "_load_overload", stored.load_overload)

    def load_overload(signature: Any, context: Any) -> Any:
        try:
            with locked(folder, shared=True):
                return load(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            with locked(folder), suppress(OSError):
                stored.flush()  # a damaged cache is compiled afresh
            return None

    def save_overload(signature: Any, compiled: Any) -> None:
        with locked(folder), suppress(OSError, EOFError, pickle.UnpicklingError):
            save(signature, compiled)

    stored.load_overload, stored.save_overload = load_overload, save_overload
