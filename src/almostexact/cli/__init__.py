"""The `almostexact` command."""

import gc


def main() -> None:
    # Imports make millions of long-lived objects, and collecting among them costs a fifth of a
    # short run. Arrays are freed by reference counts, so a rare collection is enough.
    gc.set_threshold(1_000_000)
    from almostexact.cli.commands import app

    try:
        app(prog_name="almostexact")
    finally:
        gc.freeze()
