"""Turn a failure to write into an error that a user can act on."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from almostexact.errors import InputError


@contextmanager
def writing_to(place: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise InputError(
            f"Cannot write to {str(place)!r}: {cause}. Free some space or choose another place; "
            "nothing saved there before was lost."
        ) from error
