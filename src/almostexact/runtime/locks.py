"""Let one process or thread at a time write to a folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def locked(folder: Path, *, shared: bool = False) -> Iterator[None]:
    """Wait for the folder, and hold it. Readers may share it. A killed holder frees it.

    Where no lock can be had, as on some network drives, the work goes ahead without one.
    """
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            if sys.platform == "win32":
                from filelock import FileLock

                stack.enter_context(FileLock(folder / ".almostexact-lock"))
            else:
                import fcntl

                # The folder itself is locked, so that no lock file is left in it.
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)
                stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
        yield
