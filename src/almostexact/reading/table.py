"""A typed table, and the way back to the caller's kind of table."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import polars as pl

from almostexact.errors import InputError, listing, suggestion
from almostexact.reading.read_options import fold
from almostexact.runtime.arrays import Ints

Kind = Literal["polars", "pandas", "arrow"]


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    kind: Kind = "polars"
    name: str = "the data"  # what messages call it
    original: Any = None  # a pandas frame, whose index and types are handed back
    categorical: frozenset[str] = frozenset()  # numeric columns that are declared to be labels
    notices: tuple[str, ...] = ()  # what was inferred about the file
    notes: Mapping[str, Sequence[str]] = field(default_factory=dict)  # and about each column
    problems: Mapping[str, str] = field(default_factory=dict)  # why a column cannot be used as read
    unnamed: frozenset[str] = frozenset()  # columns whose names are ours
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    periods: frozenset[str] = frozenset()  # labels such as 2020Q1 that stand for spans of time
    copies: Mapping[str, str] = field(
        default_factory=dict
    )  # our name for a repeated name: that name
    lines: Ints | None = None  # where each row is in the file
    line_word: str = "line"  # without `lines`, any other word stands for a place that is unknown
    file: str | None = None  # its name, if it was read from one
    parts: tuple[tuple[int, str], ...] = ()  # of several files: the first row and the name of each
    index: tuple[str, ...] = ()  # columns that were taken from the index of `original`

    def column(self, name: str, role: str) -> pl.Series:
        """A column whose values are to be used."""
        if name in self.problems:
            raise InputError(self.problems[name])
        return self.labels(name, role)

    def labels(self, name: str, role: str) -> pl.Series:
        """A column whose values need only be told apart."""
        if name not in self.frame.columns:
            hint = suggestion(name, self.frame.columns)
            raise InputError(f"{role} {name!r} is not in {self.name}. {hint}")
        return self.frame.get_column(name)

    def place(self, row: int) -> str:
        """Where a row is, in words for a message."""
        if self.lines is None:
            return f"row {row}" if self.line_word == "line" else self.line_word
        if not self.parts:
            return f"{self.line_word} {self.lines[row]}"
        _, file = self.parts[bisect_right(self.parts, row, key=lambda part: part[0]) - 1]
        return f"{self.line_word} {self.lines[row]} of {file}"

    def noting(self, *notices: str) -> "Table":
        return replace(self, notices=(*self.notices, *notices))

    def answering_to(self, names: Iterable[str]) -> "Table":
        """In a file, a header that differs from a name only in case or spaces takes that name."""
        columns, renamed = self.frame.columns, dict[str, str]()
        wanted = set(names) if self.file else set()
        for name in sorted(wanted - set(columns)):
            alike = [c for c in columns if fold(c) == fold(name)]
            if len(alike) == 1 and alike[0] not in wanted:
                renamed.setdefault(alike[0], name)
        if not renamed:
            return self
        pairs = listing(f"{old!r} as {new!r}" for old, new in renamed.items())
        return self.renamed(renamed).noting(f"Read the header {pairs}.")

    def renamed(self, names: Mapping[str, str]) -> "Table":
        def moved(values: Mapping[str, Any]) -> dict[str, Any]:
            return {names.get(name, name): value for name, value in values.items()}

        def among(chosen: frozenset[str]) -> frozenset[str]:
            return frozenset(names.get(name, name) for name in chosen)

        return replace(
            self,
            frame=with_names(self.frame, names),
            categorical=among(self.categorical),
            unnamed=among(self.unnamed),
            periods=among(self.periods),
            notes=moved(self.notes),
            problems=moved(self.problems),
            value_labels=moved(self.value_labels),
            variable_labels=moved(self.variable_labels),
            copies={names.get(a, a): names.get(b, b) for a, b in self.copies.items()},
        )

    def with_columns(self, columns: Iterable[pl.Series]) -> "Table":
        """Polars would take a name such as `*` for a pattern."""
        merged = {column.name: column for column in (*self.frame, *columns)}
        return replace(self, frame=pl.DataFrame(list(merged.values())))

    def inferred(self, names: Iterable[str]) -> list[str]:
        """What was inferred about the file, and about these columns of it."""
        by_note: dict[str, list[str]] = {}
        for name in dict.fromkeys(names):
            for note in self.notes.get(name, ()):
                by_note.setdefault(note, []).append(name)
        return [
            *self.notices,
            *(f"In {listing(own, 12)}: {note}." for note, own in by_note.items()),
        ]

    def give(self, frame: pl.DataFrame, *, by_row: bool = False) -> Any:
        """`frame` in the caller's kind. With `by_row` it has a row for each input row."""
        if self.kind == "arrow":
            return to_arrow(frame)
        if self.kind == "polars":
            return frame
        converted = to_pandas(frame)
        if by_row and self.original is not None:
            converted.index = self.original.index
        return converted

    def give_rows(self, rows: Ints, before: pl.DataFrame, after: pl.DataFrame) -> Any:
        """Input rows, with our columns on either side."""
        renamed = make_room(self.frame.columns, [*before.columns, *after.columns])
        if self.original is None:
            inputs = with_names(self.frame[rows], renamed)
            return self.give(pl.DataFrame([*before, *inputs, *after]))
        chosen = self.original.iloc[rows].rename(columns=renamed)
        ours = to_pandas(pl.DataFrame([*before, *after]))
        for place, name in enumerate(ours.columns):
            chosen.insert(
                place if name in before.columns else chosen.shape[1], name, ours[name].array
            )
        return chosen


def with_names(frame: pl.DataFrame, names: Mapping[str, str]) -> pl.DataFrame:
    return pl.DataFrame([column.alias(names.get(column.name, column.name)) for column in frame])


def make_room(theirs: Sequence[str], ours: Sequence[str], any_case: bool = False) -> dict[str, str]:
    """New names for the user's columns that have one of our names: `group` is `group_input`.

    SQL engines take `Group` and `group` for one name, so with `any_case` no two names are alike.
    """
    key = str.lower if any_case else str
    reserved, taken = set(map(key, ours)), set(map(key, [*theirs, *ours]))
    renamed = {}
    for name in theirs:
        if key(name) in reserved:
            other = name
            while key(other) in taken:
                other += "_input"
            renamed[name] = other
            taken.add(key(other))
        reserved.add(key(name))
    return renamed


def no_rows(where: str) -> InputError:
    return InputError(f"There are no rows in {where}: the table is empty.")


def to_arrow(frame: pl.DataFrame) -> Any:
    """With the plain types that every reader of Arrow knows."""
    return frame.to_arrow(compat_level=pl.CompatLevel.oldest())


def to_pandas(frame: pl.DataFrame) -> Any:
    """Integers and booleans with gaps keep their type, instead of turning into floats."""
    converted = frame.to_pandas()
    for column in frame:
        if column.null_count() and (column.dtype.is_integer() or column.dtype == pl.Boolean):
            nullable = "boolean" if column.dtype == pl.Boolean else str(column.dtype)
            exact = column.to_pandas(use_pyarrow_extension_array=True)
            converted[column.name] = exact.astype(nullable)
    return converted
