"""The `almostexact` command."""

import gc
import signal
import sys


def main() -> None:
    # Imports make millions of long-lived objects, and collecting among them costs a fifth of a
    # short run. Arrays are freed by reference counts, so a rare collection is enough.
    gc.set_threshold(1_000_000)
    # A scheduler's request to stop then removes temporary files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    from almostexact.cli.commands import app

    try:
        app(prog_name="almostexact")
    finally:
        gc.freeze()
