"""Refuse work that would hang in a forked process.

A fork copies polars' pool of threads without the threads, so the child waits on it for ever. A
child that was forked before the pool started is sound.
"""

import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from almostexact.errors import InputError


@dataclass
class _Pool:
    used: bool = False  # by us, in this process
    running_at_fork: bool = False
    lost: bool = False


_pool = _Pool()


def require_thread_pool() -> None:
    """Call this before work on tables."""
    if _pool.lost:
        raise InputError(
            "This process was forked after its parent had worked on tables, and polars would hang "
            'here. Start workers by spawning them: use multiprocessing.get_context("spawn").Pool(), '
            "pass that context as mp_context to ProcessPoolExecutor, or use joblib."
        )
    _pool.used = True


def _pool_is_running() -> bool:
    """The caller's own use of polars starts the pool too. Linux shows that in its threads' names."""
    if _pool.used or _pool.lost:
        return True
    if "polars" not in sys.modules:
        return False
    for thread in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # a thread may end meanwhile
            if thread.read_bytes().strip() == b"polars-0":
                return True
    return False


def _before_fork() -> None:
    _pool.running_at_fork = _pool_is_running()


def _in_child() -> None:
    _pool.lost = _pool.running_at_fork


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)
