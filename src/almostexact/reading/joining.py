"""Join the files of one table, or the blocks of one file: columns by name, in the widest type."""

from collections import ChainMap, Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from almostexact.errors import InputError, count, listing
from almostexact.reading.raw import LABELLED, TYPED, Raw
from almostexact.reading.read_options import ReadOptions, fold
from almostexact.reading.table import Table

_WORDS = (pl.String, pl.Categorical, pl.Enum)


@dataclass(frozen=True)
class Joined:
    """The columns of the whole table, and how each block's come to be those."""

    blocks: Sequence[Raw]
    blank: Table  # without rows
    spelled: dict[str, str]  # each name in any file: the name in the table
    written: list[str]  # columns whose text is yet to be interpreted
    labels: list[str]  # those of them that are known to be text
    reading: ReadOptions

    def own_names(self, raw: Raw, names: Collection[str]) -> list[str]:
        return [name for name in raw.table.frame.columns if self.spelled[name] in names]

    def conform(self, raw: Raw, table: Table, names: Iterable[str]) -> Table:
        """`table` is rows of the block `raw`."""
        own = {self.spelled[column.name]: column for column in table.frame}
        keys = {self.spelled[key]: value for key, value in raw.keys.items()}
        schema, rows, columns = self.blank.frame.schema, table.frame.height, []
        for name in names:
            if name in own and schema[name] != pl.Null:
                column = _widened(own[name], schema[name], self.reading)
            else:
                column = _constant(keys.get(name), schema[name], rows)
            columns.append(column.alias(name))
        several = raw.table.name != self.blank.name
        lines = np.arange(rows) if table.lines is None and several else table.lines
        return replace(
            self.blank,
            frame=pl.DataFrame(columns),
            lines=lines,
            line_word="row" if table.lines is None and several else table.line_word,
            parts=((0, raw.table.name),) if several else (),
        )


def stacked(tables: Sequence[Table]) -> Table:
    """Tables with the same columns, one below the other."""
    if len(tables) == 1:
        return tables[0]
    starts = np.cumsum([0, *(table.frame.height for table in tables)]).tolist()
    lines = [np.arange(t.frame.height) if t.lines is None else t.lines for t in tables]
    parts = [(start + at, n) for start, t in zip(starts, tables, strict=False) for at, n in t.parts]
    frame = pl.concat([table.frame for table in tables])
    return replace(tables[-1], frame=frame, lines=np.concatenate(lines), parts=tuple(parts))


def join(blocks: Sequence[Raw], name: str, reading: ReadOptions) -> Joined:
    blocks, notices = _of_one_table(blocks, name, reading)
    spelled = _spellings(blocks)
    tables = [raw.table.renamed(spelled) for raw in blocks]
    found: dict[str, dict[Any, str]] = defaultdict(
        dict
    )  # each column's types, and a file with each
    for table in tables:
        for column, dtype in table.frame.schema.items():
            found[column].setdefault(dtype, table.name)
    keys = [key for key in _keys(blocks, spelled) if key not in found]
    schema: dict[str, Any] = {}
    problems = {column: why for table in tables for column, why in table.problems.items()}
    for column, types in found.items():
        schema[column] = _widest(list(types))
        if schema[column] is None:
            schema[column] = pl.Null
            problems[column] = _clash(column, types)
    schema |= dict.fromkeys(keys, pl.String)
    texts = [column for column in schema if schema[column] == pl.String]
    words = [c for c in texts if c in found and all(t in (*_WORDS, pl.Null) for t in found[c])]
    labels = words if blocks[0].format in (*TYPED, *LABELLED) else []
    written = [column for column in texts if blocks[0].format not in TYPED or column not in words]

    said = [*dict.fromkeys(notice for table in tables for notice in table.notices), *notices]
    said += _notices(blocks, tables, spelled, keys)
    blank = Table(
        pl.DataFrame([pl.Series(column, dtype=dtype) for column, dtype in schema.items()]),
        name=name,
        notices=tuple(said),
        notes=_notes(tables),
        problems=problems,
        unnamed=frozenset().union(*(table.unnamed for table in tables)),
        value_labels=_value_labels(tables),
        variable_labels=dict(ChainMap(*(dict(table.variable_labels) for table in tables))),
        periods=frozenset().union(*(table.periods for table in tables)),
        copies={copy: first for table in tables for copy, first in table.copies.items()},
    )
    written = [column for column in written if not reading.verbatim(column)]
    return Joined(blocks, blank, spelled, written, labels, reading)


def _keys(blocks: Sequence[Raw], spelled: dict[str, str]) -> list[str]:
    return list(dict.fromkeys(spelled[key] for raw in blocks for key in raw.keys))


def _of_one_table(
    blocks: Sequence[Raw], name: str, reading: ReadOptions
) -> tuple[list[Raw], list[str]]:
    """Without the files that hold something else, such as a list of the variables."""
    files: dict[str, set[str]] = defaultdict(set)
    for raw in blocks:
        files[raw.table.name] |= set(map(fold, [*raw.table.frame.columns, *raw.keys]))
    treatment = fold(reading.treatment or "\0")
    shared = Counter(column for columns in files.values() for column in columns)
    model = max(files, key=lambda f: (treatment in files[f], sum(shared[c] for c in files[f])))

    def belongs(file: str) -> bool:
        common = files[file] & files[model]
        return 2 * len(common) > len(files[model]) or (treatment in common and len(common) > 1)

    others = [file for file in files if file != model and not belongs(file)]
    for file in others:
        if all(
            column.startswith("column ") or not column[:1].isalpha() for column in files[file]
        ) or (
            len(files[file]) > 0.6 * len(files[model]) and any(c[:1].isdigit() for c in files[file])
        ):
            raise InputError(
                f"{file} does not have the header of {model}. Give every file of {name} the header, "
                "or move that one away."
            )
    kept = [raw for raw in blocks if raw.table.name not in others]
    if len(formats := {raw.format: raw.table.name for raw in kept}) > 1:
        raise InputError(
            f"{name} holds data in several formats, which may be copies: {listing(formats.values())}. "
            "Name one file, or a pattern such as *.csv."
        )
    return kept, [f"Not read, as their columns are others: {listing(others, 5)}."] if others else []


def _spellings(blocks: Sequence[Raw]) -> dict[str, str]:
    """A name in another letter case is the same column, unless one file has both."""
    headers = list(dict.fromkeys(tuple(raw.table.frame.columns) for raw in blocks))
    twins = {key for names in headers for key, n in Counter(map(fold, names)).items() if n > 1}
    first: dict[str, str] = {}
    names = [name for own in (*headers, *(raw.keys for raw in blocks)) for name in own]
    return {
        n: n if fold(n) in twins else first.setdefault(fold(n), n) for n in dict.fromkeys(names)
    }


def _widest(types: list[Any]) -> Any:
    """None if no type holds them all."""
    types = [dtype for dtype in types if dtype != pl.Null] or [pl.Null()]
    if len(types) == 1:
        return types[0]
    if all(dtype in _WORDS for dtype in types):
        return pl.String
    if any(dtype.is_nested() or dtype in (pl.Enum, pl.Binary) for dtype in types):
        return None  # value labels in one file, and their codes in another, would never agree
    if any(dtype in _WORDS for dtype in types):
        return None if pl.Duration in types else pl.String
    if all(dtype in (pl.Date, pl.Datetime) for dtype in types):
        zoned = any(getattr(dtype, "time_zone", None) for dtype in types)
        return pl.Datetime("us", "UTC" if zoned else None)
    if all(dtype == pl.Duration for dtype in types):
        return pl.Duration("us")
    if not all(dtype.is_numeric() or dtype == pl.Boolean for dtype in types):
        return None
    if any(dtype.is_float() or getattr(dtype, "scale", 0) for dtype in types):
        return pl.Float64
    return (
        pl.Decimal(38, 0) if {pl.Decimal, pl.UInt64} & {t.base_type() for t in types} else pl.Int64
    )


def _widened(column: pl.Series, dtype: Any, reading: ReadOptions) -> pl.Series:
    if column.dtype == dtype:
        return column
    if column.dtype == pl.Float32:  # through its shortest decimal, so that 0.1 stays 0.1
        column = column.cast(pl.String).cast(pl.Float64)
    if dtype == pl.String and (column.dtype.is_float() or column.dtype.is_decimal()):
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        texts = column.cast(pl.String).str.replace(r"\.0$", "").str.replace(r"(\.\d{3})$", "${1}0")
        return texts.str.replace(".", reading.decimal or ".", literal=True)
    return column.cast(dtype)


def _constant(key: str | None, dtype: Any, rows: int) -> pl.Series:
    if key is None or dtype == pl.Null:
        return pl.Series(dtype=dtype).clear(rows)
    return pl.Series([key]).cast(dtype, strict=False).new_from_index(0, rows)


def _clash(column: str, types: dict[Any, str]) -> str:
    kinds = [f"{'labels' if t == pl.Enum else t} in {file}" for t, file in types.items()]
    return f"Column {column!r} differs in type: {listing(kinds, 3)}. Give it one type in all files."


def _notes(tables: Sequence[Table]) -> dict[str, list[str]]:
    notes: dict[str, dict[str, None]] = defaultdict(dict)
    for table in tables:
        for column, said in table.notes.items():
            notes[column] |= dict.fromkeys(said)
    return {column: list(said) for column, said in notes.items()}


def _value_labels(tables: Sequence[Table]) -> dict[str, dict[float, str]]:
    """Only where all files give the same numbers to the same labels."""
    pairs: dict[str, dict[tuple[float, str], None]] = defaultdict(dict)
    for table in tables:
        for column, labels in table.value_labels.items():
            pairs[column] |= dict.fromkeys(labels.items())
    return {
        column: dict(own.keys())
        for column, own in pairs.items()
        if len({number for number, _ in own}) == len({label for _, label in own}) == len(own)
        or len(tables) == 1
    }


def _notices(
    blocks: Sequence[Raw], tables: Sequence[Table], spelled: dict[str, str], keys: list[str]
) -> list[str]:
    files: dict[str, dict[str, None]] = defaultdict(dict)
    for raw, table in zip(blocks, tables, strict=True):
        files[table.name] |= dict.fromkeys(
            [*table.frame.columns, *map(spelled.__getitem__, raw.keys)]
        )
    said = []
    if len(files) > 1:
        said.append(
            f"Read {count(len(files), 'file')}, joined by column name: {listing(files, 3)}."
        )
    if keys:
        said.append(f"The names of folders gave the column {listing(keys)}.")
    lacking: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for column in dict.fromkeys(column for columns in files.values() for column in columns):
        if without := tuple(file for file in files if column not in files[file]):
            lacking[without].append(column)
    for without, columns in lacking.items():
        said.append(
            f"There is no column {listing(columns)} in {listing(without, 3)}, so it is missing in "
            "those rows."
        )
    return said
