"""Rows as a file holds them, before the meaning of their text is decided."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from almostexact.reading.table import Table

TYPED = ("Parquet", "Feather")  # their text is taken as it is
LABELLED = ("Stata", "SPSS", "SAS")  # their text is known to be text, and is only tidied


@dataclass(frozen=True)
class Raw:
    """A file, or a block of its rows."""

    table: Table
    format: str
    delimiter: str | None = None
    keys: dict[str, str | None] = field(default_factory=dict)  # from folders such as site=A
    # If the rows stay on disk, `table` has none, and this gives some columns, so many rows at a time.
    scan: Callable[[Sequence[str], int], Iterator[Table]] | None = None
