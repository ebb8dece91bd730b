"""What a person sees while the command runs: progress, and errors without tracebacks."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TextIO

import typer

from almostexact.errors import AS_FLAGS, InputError, MatchWarning
from almostexact.runtime.progress import LISTENER

if TYPE_CHECKING:
    from rich.progress import Progress

BAD_INPUT, INTERRUPTED = 2, 130
_PATIENCE = 0.5  # seconds of work before a bar appears


class Display:
    """Draws on standard error, and a bar only on a terminal."""

    def __init__(self) -> None:
        self._task, self._since = "", 0.0
        self._bar: Progress | None = None

    def announce(self, message: str) -> None:
        _tell(message)

    def advance(self, task: str, done: int, total: int | None) -> None:
        finished = total is not None and done >= total
        if task != self._task or finished:
            self.close()
            self._task, self._since = "" if finished else task, time.monotonic()
        elif self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, total=total)
        elif time.monotonic() - self._since > _PATIENCE and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(console=Console(stderr=True), transient=True)
            self._bar.add_task(task, completed=done, total=total)
            self._bar.start()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None


def say(text: str) -> None:
    """Print to standard output. A reader that has seen enough, such as `head`, ends no work."""
    try:
        _print(text, sys.stdout)
    except BrokenPipeError:
        pass
    except OSError as error:
        raise InputError(
            f"Cannot write to standard output: {error.strerror}. Send it somewhere else."
        ) from None


def _tell(text: str) -> None:
    with suppress(OSError):
        _print(text, sys.stderr)


def _print(text: str, stream: TextIO | None) -> None:
    """Whatever the terminal's encoding."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # Otherwise what is left in the buffer fails again when Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise


@contextmanager
def attended() -> Iterator[None]:
    display = Display()
    listening, spelling = LISTENER.set(display), AS_FLAGS.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MatchWarning)  # the summary has them
            try:
                yield
            finally:
                display.close()
    except InputError as error:
        from almostexact.reporting.document import printable

        _tell(f"Error: {printable(str(error))}")
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        _tell("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None
    except MemoryError:
        _tell("Error: out of memory. Use fewer rows or covariates.")
        raise typer.Exit(1) from None
    finally:
        LISTENER.reset(listening)
        AS_FLAGS.reset(spelling)
