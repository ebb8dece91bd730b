"""Decide what the text in each column of a file means.

Each decision leaves a note for the summary. An ambiguity becomes the column's problem, which is
raised only if the column is used.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import polars as pl

from almostexact.errors import InputError, listing, option, shorten
from almostexact.reading import dates
from almostexact.reading.missing_codes import without_missing_codes
from almostexact.reading.numbers import MARKS, Numerals
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.spellings import MISSING, NO, YES, Conversion, Spellings, trimmed
from almostexact.reading.table import Table
from almostexact.runtime import parallel

_MISSING_NUMBER = r"^(?i:na|n/a|n\.a\.|nan|null|\.[a-z])$"  # in any case, and Stata's .a to .z

Locate = Callable[[str, pl.Series], tuple[str, str]]  # a column's first such text, and its place
Convert = Callable[[pl.Series], pl.Series]


@dataclass
class _Column:
    """A text column, worked on through its distinct values."""

    name: str
    raw: pl.Series
    counts: pl.Series
    texts: pl.Series  # `raw` trimmed
    locate: Locate
    missing: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problem: str | None = None
    convert: Convert = pl.Series.clone  # for texts that are not among these
    plain: bool = False

    @classmethod
    def of(cls, name: str, spellings: Spellings, locate: Locate, reading: ReadOptions) -> "_Column":
        raw, counts = spellings.counts.sort("text")
        column = cls(name, raw, counts, trimmed(raw), locate, ["", *MISSING, *reading.na])
        column.forget(column.texts.is_in(column.missing))
        return column

    def forget(self, missing: pl.Series) -> None:
        if missing.any():
            if words := sorted(set(self.texts.filter(missing)) - {""}):
                self.notes.append(f"read {listing(map(_quoted, words))} as missing")
            self.missing += words
            self.raw, self.counts, self.texts = (
                s.filter(~missing) for s in (self.raw, self.counts, self.texts)
            )

    def share(self, chosen: pl.Series) -> float:
        return float(self.counts.filter(chosen).sum()) / max(float(self.counts.sum()), 1)

    def first(self, chosen: pl.Series) -> tuple[str, str]:
        """The first such value in the file, and words for it and its place."""
        text, place = self.locate(self.name, self.raw.filter(chosen))
        value = shorten(text.strip(), 40)
        return value, f"{place} has {value!r}"

    def as_text(self) -> str:
        return f"to keep the column as labels, use {option('text', [self.name])}"


def _quoted(text: str) -> str:
    return f"'{text}'" if "\\" in text else repr(text)


@dataclass(frozen=True)
class Meanings:
    """What was decided for each text column. It holds for every block of the table's rows."""

    conversions: dict[str, Conversion]
    notes: dict[str, list[str]]
    problems: dict[str, str]
    reading: ReadOptions

    def apply(self, table: Table) -> Table:
        names = [name for name in table.frame.columns if name in self.conversions]
        columns = parallel.each(
            lambda name: self.conversions[name].apply(table, name), names, rows=table.frame.height
        )
        notes = {name: [*table.notes.get(name, ()), *said] for name, said in self.notes.items()}
        table = replace(
            table.with_columns(columns),
            notes={**table.notes, **notes},
            problems={**self.problems, **table.problems},
            categorical=table.categorical.union(filter(self.reading.verbatim, table.frame.columns)),
        )
        return without_missing_codes(table, self.reading)


def decide(
    spellings: Mapping[str, Spellings],
    labels: Collection[str],
    locate: Locate,
    reading: ReadOptions,
    delimiter: str | None,
    has_points: bool = False,
) -> Meanings:
    """`labels` are known to be text. `has_points` says that other columns have decimal points."""
    size = sum(own.counts.height for own in spellings.values())
    columns = parallel.each(
        lambda name: _Column.of(name, spellings[name], locate, reading), list(spellings), rows=size
    )
    numerals = [None if column.name in labels else _numerals(column) for column in columns]
    marks = {n.marks[0] for n in numerals if n and len(n.marks) == 1}
    if has_points:
        marks.add(".")

    def conversion(k: int) -> Conversion:
        column, numeral = columns[k], numerals[k]
        values = _numbers(column, numeral, reading, marks, delimiter) if numeral else None
        if values is None and column.name not in labels and not column.problem:
            values = _dates(column, reading)
        values = _labels(column) if values is None else values
        convert = None if spellings[column.name].complete else column.convert
        return Conversion(column.raw, values, tuple(column.missing), convert, column.plain)

    conversions = parallel.each(conversion, range(len(columns)), rows=size)
    return Meanings(
        dict(zip(spellings, conversions, strict=True)),
        {column.name: column.notes for column in columns},
        {c.name: f"Column {c.name!r} {c.problem}" for c in columns if c.problem},
        reading,
    )


def _numerals(column: _Column) -> Numerals | None:
    """None if the column is words or codes. Numbers with words among them are a problem."""
    if not column.texts.str.contains(r"\d").any():
        return None
    numerals = Numerals.of(column.texts)
    numeric = numerals.fits["."] | numerals.fits[","]
    if numerals.are_codes():
        if column.share(numeric) > 0.5:
            column.notes.append("kept codes such as 007 as text")
        return None
    gaps = column.texts.str.contains(_MISSING_NUMBER)
    if numeric.any() and gaps.any() and (numeric | gaps).all():
        column.forget(gaps)
        return Numerals.of(column.texts)
    if numeric.all():
        return numerals
    few_words = numeric.sum() > max(10, 3 * (~numeric).sum())
    if (column.share(numeric) > 0.5 or few_words) and not column.texts.str.to_lowercase().is_in(
        YES | NO
    ).all():
        value, place = column.first(~numeric & ~gaps)
        column.problem = (
            f"holds numbers, but {place}. If that means missing, use {option('na', [value])}; "
            f"{column.as_text()}."
        )
    return None


def _numbers(
    column: _Column,
    numerals: Numerals,
    reading: ReadOptions,
    marks: set[str],
    delimiter: str | None,
) -> pl.Series | None:
    mark = _decimal_mark(column, numerals, reading, marks, delimiter)
    if mark is None:
        return None
    values, units = numerals.values(mark), numerals.units.drop_nulls().unique().sort().to_list()
    odd = numerals.units.ne_missing(units[0]) & (values != 0) if units else None
    if odd is not None and (len(units) > 1 or (units == ["%"] and odd.any())):
        odd = odd if odd.any() else numerals.units.ne_missing(units[0])
        column.problem = (
            f"mixes units: {column.first(numerals.units.eq_missing(units[0]))[1]}, and "
            f"{column.first(odd)[1]}. Write all its values in one unit; {column.as_text()}."
        )
        return None
    if mark == "," and numerals.bare.str.contains(",", literal=True).any():
        column.notes.append("read commas as decimal marks")
    if numerals.bare.str.contains("[, '\u2019]" if mark == "." else "[. '\u2019]").any():
        column.notes.append("removed thousands separators")
    if units:
        column.notes.append("read 12% as 12" if units == ["%"] else f"removed the sign {units[0]}")
    column.convert = partial(_as_numbers, mark, values.dtype)
    column.plain = mark == "."
    return values


def _as_numbers(mark: str, dtype: pl.DataType, texts: pl.Series) -> pl.Series:
    numerals = Numerals.of(texts)
    return numerals.plain(mark).cast(dtype, strict=False).set(~numerals.fits[mark], None)


def _decimal_mark(
    column: _Column,
    numerals: Numerals,
    reading: ReadOptions,
    marks: set[str],
    delimiter: str | None,
) -> str | None:
    """`marks` are those that the file's columns prove to be in use."""
    possible = [mark for mark in numerals.marks if reading.decimal in (None, mark)]
    if len(possible) == 2 and not numerals.punctuated.any():
        return "."
    # Among decimal points, 1,2 is more likely a list of answers than a number.
    if len(possible) == 1 and (reading.decimal or possible == ["."] or len(marks) < 2):
        return possible[0]
    if reading.decimal == "," and numerals.marks == ["."] and not numerals.has(","):
        column.notes.append("read points as decimal marks, since they cannot part thousands")
        return "."
    if len(possible) == 2:
        mark = _likely_mark(numerals, marks, delimiter)
        if mark is not None and not (numerals.has(mark) and numerals.look_whole()):
            if not marks and delimiter not in (None, ",") and numerals.has(mark):
                remedy = option("decimal", ",")
                column.notes.append(
                    f"read points as decimal marks (if they part thousands, use {remedy})"
                )
            return mark
        choices = " or ".join(option("decimal", mark) for mark in MARKS)
        column.problem = (
            f"is ambiguous: {column.first(numerals.punctuated)[1]}, which may have a decimal mark or "
            f"a thousands separator. Name the decimal mark with {choices}."
        )
        return None
    usual = reading.decimal or (
        "." if possible else max(MARKS, key=lambda mark: column.share(numerals.fits[mark]))
    )
    column.problem = (
        f"does not keep to the decimal mark {usual!r}: {column.first(~numerals.fits[usual])[1]}. Write "
        f"all numbers with the same mark, and name it with {option('decimal')}; {column.as_text()}."
    )
    return None


def _likely_mark(numerals: Numerals, marks: set[str], delimiter: str | None) -> str | None:
    """For a column that would be numbers under either mark."""
    if len(marks) == 1:
        return next(iter(marks))
    return "." if delimiter == "," or (delimiter != ";" and not numerals.has(",")) else None


def _dates(column: _Column, reading: ReadOptions) -> pl.Series | None:
    if reading.date_format:
        try:
            given = dates.parse(column.texts, (reading.date_format,))
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"{option('date_format', reading.date_format)} is no format like %d/%m/%Y."
            ) from error
        if len(given) and not given.has_nulls():
            column.notes.append(f"read dates as {reading.date_format}")
            return _moments(column, given, partial(dates.parse, formats=(reading.date_format,)))
    if column.share(dates.look_like_dates(column.texts)) <= 0.5:
        return None
    readings = dates.readings(column.texts)
    whole = {order: values for order, values in readings.items() if not values.has_nulls()}
    agreed = len(whole) == 2 and whole["day first"].equals(whole["month first"])
    if len(whole) == 1 or agreed:
        column.notes.append("read dates" + ("" if agreed else f" with the {next(iter(whole))}"))
        order = next(iter(whole))
        return _moments(column, whole[order], lambda texts: dates.readings(texts)[order])
    if whole:
        place = column.first(whole["day first"] != whole["month first"])[1]
        column.problem = (
            f"is ambiguous: {place}, where the day or the month may come first. Say which, as in "
            f"{option('date_format', '%d/%m/%Y')}."
        )
    else:
        value, place = column.first(min(readings.values(), key=pl.Series.null_count).is_null())
        column.problem = (
            f"holds dates, but {place}, which is not a whole date like the others. Give the format, "
            f"as in {option('date_format', '%d/%m/%y')}; if it means missing, use "
            f"{option('na', [value])}; {column.as_text()}."
        )
    return None


def _moments(column: _Column, moments: pl.Series, parse: Convert) -> pl.Series:
    values = dates.simplest(moments)
    column.convert = lambda texts: parse(texts).cast(values.dtype)
    return values


def _labels(column: _Column) -> pl.Series:
    """Spellings that differ in case, width or a full stop become the commonest, unless they are ids."""
    if not column.texts.equals(column.raw):
        column.notes.append("trimmed spaces")
    if doubtful := column.texts.filter(column.texts.is_in(["?", "??", "--", "---"])).to_list():
        remedy = option("na", doubtful[:1])
        column.notes.append(f"kept {doubtful[0]!r} as a label (if it means missing, use {remedy})")
    spellings = pl.DataFrame({"text": column.texts, "count": column.counts})
    spellings = spellings.with_columns(
        pl.col("count").sum().over("text"),
        key=pl.col("text").str.normalize("NFKC").str.to_lowercase().str.replace(r"(\pL)\.$", "$1"),
    )
    distinct = spellings["key"].n_unique()
    if distinct == column.texts.n_unique() or distinct > max(column.counts.sum() / 2, 20):
        return column.texts
    usual = pl.col("text").sort_by("count", "text", descending=[True, False]).first().over("key")
    merged = spellings.select(usual).to_series()
    changed = merged != column.texts
    pairs = sorted(
        {
            f"{old!r} as {new!r}"
            for old, new in zip(column.texts.filter(changed), merged.filter(changed), strict=True)
        }
    )
    column.notes.append(
        f"read {listing(pairs, 4)} (to keep them apart, use {option('text', [column.name])})"
    )
    usual_spelling = dict(zip(column.texts.filter(changed), merged.filter(changed), strict=True))
    column.convert = lambda texts: texts.replace(usual_spelling)
    return merged
