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
_WITHIN: ContextVar[tuple[str, int, int | None] | None] = ContextVar("within", default=None)


def announce(message: str) -> None:
    _log.info(message)
    if listener := LISTENER.get():
        listener.announce(message)


def advance(task: str, done: int, total: int | None) -> None:
    """`total` is None where it is not known."""
    if listener := LISTENER.get():
        listener.advance(*_WITHIN.get() or (task, done, total))


@contextmanager
def within(task: str, done: int, total: int | None) -> Iterator[None]:
    """One part of a larger task. Its own progress only keeps that task's on show."""
    advance(task, done, total)
    token = _WITHIN.set((task, done, total))
    try:
        yield
    finally:
        _WITHIN.reset(token)
