"""Progress of long work. The library only reports; the command listens and draws."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

_log = logging.getLogger("almostexact")


class Listener(Protocol):
    def announce(self, message: str) -> None: ...

    def advance(self, task: str, done: int, total: int) -> None: ...


LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)
_MUTED: ContextVar[bool] = ContextVar("muted", default=False)


def announce(message: str) -> None:
    _log.info(message)
    if listener := LISTENER.get():
        listener.announce(message)


def advance(task: str, done: int, total: int) -> None:
    if (listener := LISTENER.get()) and not _MUTED.get():
        listener.advance(task, done, total)


@contextmanager
def muted() -> Iterator[None]:
    """Hide the progress of the parts of a larger task."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)
