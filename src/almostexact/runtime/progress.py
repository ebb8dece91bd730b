"""Progress of long work. The library only reports; the command listens and draws."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

_log = logging.getLogger("almostexact")


class Listener(Protocol):
    def announce(self, message: str) -> None: ...

    def advance(self, task: str, done: int, total: int | None) -> None: ...


LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def announce(message: str) -> None:
    _log.info(message)
    if listener := LISTENER.get():
        listener.announce(message)


def advance(task: str, done: int, total: int | None) -> None:
    """`total` is None where it is not known."""
    if listener := LISTENER.get():
        listener.advance(task, done, total)


@contextmanager
def unreported() -> Iterator[None]:
    """For one part of a larger task, whose progress is on show."""
    token = LISTENER.set(None)
    try:
        yield
    finally:
        LISTENER.reset(token)
