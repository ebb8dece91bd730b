"""Give every column a name of its own, also one that has none or shares it with another."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from almostexact.errors import listing, option
from almostexact.reading.table import Table

_NO_NAME = re.compile(r"(Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__)?")


def literal_name(name: str) -> str:
    """Polars takes a name such as `^a$` for a pattern, so it is put in brackets."""
    return f"[{name}]" if name.startswith("^") and name.endswith("$") else name


def distinct_names(names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The second `age` is `age (2)`. Also gives, for each such copy, the name that it repeats."""
    names = list(map(literal_name, names))
    taken, seen, distinct, copies = set(names), set(), [], {}
    for name in names:
        own, number = name, 1
        while name in seen and own in taken:
            number += 1
            own = f"{name} ({number})"
        if own != name:
            copies[own] = name
        taken.add(own)
        seen.add(name)
        distinct.append(own)
    return distinct, copies


def file_names(names: Sequence[str]) -> tuple[list[str], dict[str, str], frozenset[str]]:
    """As `distinct_names`, and also gives the names made up for columns without one."""
    filled, unnamed = list(names), set()
    for k, name in enumerate(names):
        if _NO_NAME.fullmatch(name):
            filled[k] = f"column_{k + 1}"
            while filled[k] in names:
                filled[k] += "_"
            unnamed.add(filled[k])
    return *distinct_names(filled), frozenset(unnamed)


def named_table(names: Sequence[str], columns: Sequence[pl.Series], name: str) -> Table:
    own, copies, unnamed = file_names(names)
    frame = pl.DataFrame([c.alias(label) for label, c in zip(own, columns, strict=True)])
    return Table(frame, name=name, unnamed=unnamed, copies=copies)


def without_idle_columns(table: Table) -> Table:
    """Columns without a name are dropped if they are empty or a mere count."""
    kept, notices = [], []
    for column in table.frame:
        if column.name not in table.unnamed:
            kept.append(column)
        elif column.null_count() == len(column):
            notices.append("Empty columns without a name were skipped.")
        elif _counts_rows(column):
            notices.append("A column of row numbers without a name was skipped.")
        else:
            kept.append(column)
    unnamed = [column.name for column in kept if column.name in table.unnamed]
    if unnamed:
        notices.append(f"Columns without a name are called {listing(unnamed)}.")
    table = replace(table, frame=pl.DataFrame(kept), unnamed=frozenset(unnamed))
    return table.noting(*dict.fromkeys(notices))


def _counts_rows(column: pl.Series) -> bool:
    if column.dtype != pl.String and not column.dtype.is_numeric():
        return False
    numbers = column.cast(pl.Float64, strict=False).to_numpy()
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def differing_copies(table: Table) -> set[str]:
    """The copies whose values are not those of the first column of that name."""
    frame = table.frame
    return {copy for copy, name in table.copies.items() if not frame[copy].equals(frame[name])}


def with_copies_settled(table: Table, differing: Collection[str]) -> Table:
    """A true copy is dropped. A name with different columns behind it cannot be used."""
    same = [copy for copy in table.copies if copy not in differing]
    problems = dict(table.problems)
    for copy in differing:
        name = table.copies[copy]
        problems[name] = problems[copy] = (
            f"There are duplicate column names in {table.name}: {name!r}, with different values. "
            f"Rename or remove the copies, or name {option('covariates')} that leave them out."
        )
    frame = pl.DataFrame([column for column in table.frame if column.name not in same])
    settled = replace(table, frame=frame, problems=problems, copies={})
    if not same:
        return settled
    names = dict.fromkeys(repr(table.copies[copy]) for copy in same)
    return settled.noting(f"Exact copies of the column {listing(names)} were skipped.")
