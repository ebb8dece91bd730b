"""Run kernels on plain threads.

Kernels release the GIL, so no parallel runtime is needed. That keeps calls from several threads
safe, and leaves the main thread free to hear Ctrl-C.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from almostexact.runtime import progress

Item = TypeVar("Item")
Output = TypeVar("Output")

THREADS: ContextVar[int | None] = ContextVar("threads", default=None)
_ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())
_LINES = 128  # bytes that processors fetch together
_SMALL = 50_000  # below this many rows, starting threads costs more than it saves


def thread_count() -> int:
    if chosen := THREADS.get():
        return chosen
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def spans(total: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(total)` into pieces. Their size ignores the thread count, so sums repeat."""
    return [(start, min(start + size, total)) for start in range(0, total, size)]


def private(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros on cache lines of their own, so that one thread's writes do not stall the others."""
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + 3 * _LINES, np.uint8)
    start = _LINES + -room.ctypes.data % _LINES
    return room[start : start + size].view(dtype).reshape(shape)


def stop_if_abandoned() -> None:
    """For a long step within `each`, so that an error or Ctrl-C need not wait for it."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError


def each(
    work: Callable[[Item], Output],
    items: Sequence[Item],
    *,
    rows: int = _SMALL,
    task: str | None = None,
    halt: Callable[[], None] | None = None,
) -> list[Output]:
    """Apply `work` to each item, on threads unless `rows` says that the job is small.

    `task` names the job in progress reports. On an error or Ctrl-C, `halt` is called to end the
    items that are already running, and calls of `each` within them end too.
    """
    if rows < _SMALL:
        return [work(item) for item in items]
    outer, abandoned = _ABANDONED.get(), threading.Event()

    def run(item: Item) -> Output:
        _ABANDONED.set((*outer, abandoned))
        return work(item)

    with ThreadPoolExecutor(thread_count()) as pool:
        try:
            futures = [pool.submit(copy_context().run, run, item) for item in items]
            waiting = set(futures)
            while waiting:
                done, waiting = wait(waiting, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                stop_if_abandoned()
                if task:
                    progress.advance(task, len(items) - len(waiting), len(items))
        except BaseException:
            abandoned.set()
            if halt:
                halt()
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    token = THREADS.set(threads)
    try:
        yield
    finally:
        THREADS.reset(token)


_BLAS_LOCK = threading.Lock()
_blas_users: list[Any] = []  # each holds the one limit that the first of them set


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The number of BLAS threads changes its rounding. The limit is for the whole process."""
    with _BLAS_LOCK:
        _blas_users.append(
            _blas_users[0] if _blas_users else thread_pools().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _BLAS_LOCK:
            limit = _blas_users.pop()
            if not _blas_users:
                limit.restore_original_limits()


@cache
def thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
