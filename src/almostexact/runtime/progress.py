"""Progress of long work. The library only reports; the command listens and draws."""

import logging
from contextvars import ContextVar
from typing import Protocol

_log = logging.getLogger("almostexact")


class Listener(Protocol):
    def announce(self, message: str) -> None: ...

    def advance(self, task: str, done: int, total: int) -> None: ...


LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def announce(message: str) -> None:
    _log.info(message)
    if listener := LISTENER.get():
        listener.announce(message)


def advance(task: str, done: int, total: int) -> None:
    if listener := LISTENER.get():
        listener.advance(task, done, total)
