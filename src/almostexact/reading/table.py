"""A typed table, and the way back to the caller's kind of table."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import polars as pl

from almostexact.errors import InputError, listing, suggestion
from almostexact.reading.hints import fold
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
    codes: Mapping[str, pl.Series] = field(default_factory=dict)  # the numbers behind value labels
    lines: Ints | None = None  # where each row is in the file
    line_word: str = "line"  # without `lines`, any other word stands for a place that is unknown
    file: str | None = None  # its name, if it was read from one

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
        return f"{self.line_word} {self.lines[row]}"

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

        def moved(values: Mapping[str, Any]) -> dict[str, Any]:
            return {renamed.get(name, name): value for name, value in values.items()}

        pairs = listing(f"{old!r} as {new!r}" for old, new in renamed.items())
        return replace(
            self,
            frame=self.frame.rename(renamed),
            categorical=frozenset(renamed.get(name, name) for name in self.categorical),
            notices=(*self.notices, f"Read the header {pairs}."),
            notes=moved(self.notes),
            problems=moved(self.problems),
            codes=moved(self.codes),
        )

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
            inputs = self.frame[rows].rename(renamed)
            return self.give(pl.DataFrame([*before, *inputs, *after]))
        chosen = self.original.iloc[rows].rename(columns=renamed)
        ours = to_pandas(pl.DataFrame([*before, *after]))
        for place, name in enumerate(ours.columns):
            chosen.insert(
                place if name in before.columns else chosen.shape[1], name, ours[name].array
            )
        return chosen


def make_room(theirs: Sequence[str], ours: Sequence[str]) -> dict[str, str]:
    """New names for the user's columns that have one of our names: `group` is `group_input`."""
    taken, renamed = {*theirs, *ours}, {}
    for name in theirs:
        if name in ours:
            other = name
            while other in taken:
                other += "_input"
            renamed[name] = other
            taken.add(other)
    return renamed


def no_rows(where: str) -> InputError:
    return InputError(f"There are no rows in {where}: the table is empty.")


def check_names(names: Sequence[str], where: str) -> None:
    if twice := [repr(name) for name, times in Counter(names).items() if times > 1]:
        raise InputError(
            f"There are duplicate column names in {where}: {listing(twice)}. Rename or remove "
            "the copies."
        )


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
