"""Decide what the text in each column of a file means.

Each decision leaves a note for the summary. An ambiguity becomes the column's problem, which is
raised only if the column is used.
"""

from dataclasses import dataclass, field, replace

import polars as pl

from almostexact.errors import InputError, listing, option, shorten
from almostexact.reading import dates
from almostexact.reading.hints import Hints
from almostexact.reading.numbers import MARKS, Numerals
from almostexact.reading.table import Table
from almostexact.runtime import parallel

MISSING = ("NA", "N/A", "n/a", ".", "NaN", "nan", "NULL", "null", "#N/A", "<NA>")
_MISSING_NUMBER = r"^(?i:na|n/a|n\.a\.|nan|null|\.[a-z])$"  # in any case, and Stata's .a to .z
YES = frozenset(["1", "1.0", "true", "t", "yes", "y", "treated", "treatment", "exposed"])
NO = frozenset(["0", "0.0", "false", "f", "no", "n", "control", "untreated", "unexposed"])


@dataclass
class _Column:
    """A text column, worked on through its distinct values."""

    table: Table
    source: pl.Series
    raw: pl.Series
    counts: pl.Series
    texts: pl.Series  # `raw` trimmed
    notes: list[str] = field(default_factory=list)
    problem: str | None = None

    @classmethod
    def of(cls, table: Table, source: pl.Series, hints: Hints) -> "_Column":
        raw, counts = source.alias("text").drop_nulls().value_counts().sort("text")
        texts = raw
        if raw.str.contains(r"^ | $|  |[^ -~]").any():
            texts = raw.str.replace_all("[\ufeff\u200b]", "").str.normalize("NFC")
            texts = texts.str.replace_all(r"\s+", " ").str.strip_chars()
        column = cls(table, source, raw, counts, texts)
        column.forget(texts.is_in(["", *MISSING, *hints.na]))
        return column

    def forget(self, missing: pl.Series) -> None:
        if missing.any():
            if words := sorted(set(self.texts.filter(missing)) - {""}):
                self.notes.append(f"read {listing(map(repr, words))} as missing")
            self.raw, self.counts, self.texts = (
                s.filter(~missing) for s in (self.raw, self.counts, self.texts)
            )

    def share(self, chosen: pl.Series) -> float:
        return float(self.counts.filter(chosen).sum()) / max(float(self.counts.sum()), 1)

    def first(self, chosen: pl.Series) -> tuple[str, str]:
        """The first such value in the file, and words for it and its place."""
        row = self.source.is_in(self.raw.filter(chosen).implode()).arg_true()[0]
        value = shorten(self.source[row].strip(), 40)
        return value, f"{self.table.place(row)} has {value!r}"

    def as_text(self) -> str:
        return f"to keep the column as labels, use {option('text', [self.source.name])}"

    def filled(self, values: pl.Series) -> pl.Series:
        if not len(values):
            return self.source.clear(len(self.source))
        return self.source.replace_strict(self.raw, values, default=None, return_dtype=values.dtype)


def interpret(
    table: Table, hints: Hints, delimiter: str | None = None, *, typed: bool = False
) -> Table:
    """In a `typed` file, text is known to be text, and only its labels are tidied."""
    sources = [c for c in table.frame if c.dtype == pl.String and not hints.verbatim(c.name)]
    columns = parallel.each(
        lambda source: _Column.of(table, source, hints), sources, rows=table.frame.height
    )
    numerals = [None if typed else _numerals(column) for column in columns]
    marks = {n.marks[0] for n in numerals if n and len(n.marks) == 1}
    marks |= {"." for c in table.frame if c.dtype.is_float() and delimiter and _has_fractions(c)}

    def convert(k: int) -> pl.Series:
        column, numeral = columns[k], numerals[k]
        values = _numbers(column, numeral, hints, marks, delimiter) if numeral else None
        if values is None and not typed and not column.problem:
            values = _dates(column, hints)
        return column.filled(_labels(column) if values is None else values)

    frame = table.frame.with_columns(
        parallel.each(convert, range(len(columns)), rows=table.frame.height)
    )
    notes = {name: list(said) for name, said in table.notes.items()}
    for column in columns:
        notes.setdefault(column.source.name, []).extend(column.notes)
    problems = {
        c.source.name: f"Column {c.source.name!r} {c.problem}" for c in columns if c.problem
    }
    verbatim = frozenset(filter(hints.verbatim, frame.columns))
    table = replace(
        table, frame=frame, notes=notes, problems=problems, categorical=table.categorical | verbatim
    )
    return without_missing_codes(table, hints)


def _has_fractions(column: pl.Series) -> bool:
    head = column.head(1000)
    return bool((head != head.round()).any())


def missing_codes(hints: Hints) -> list[float]:
    """The values of `na` that are numbers."""
    return (
        pl.Series(hints.na, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
    )


def without_missing_codes(table: Table, hints: Hints) -> Table:
    """Apply `na` to columns that already have a type."""
    frame, notes = table.frame, dict(table.notes)
    for column in table.frame if hints.na else ():
        if column.dtype.is_numeric():
            hit = column.cast(pl.Float64).is_in(missing_codes(hints)).fill_null(False)
        elif column.dtype in (pl.String, pl.Categorical, pl.Enum):
            hit = column.cast(pl.String).is_in(hints.na).fill_null(False)
        else:
            continue
        if hit.any():
            found = listing(
                repr(str(value).removesuffix(".0")) for value in column.filter(hit).unique().sort()
            )
            notes[column.name] = [*notes.get(column.name, ()), f"read {found} as missing"]
            frame = frame.with_columns(pl.when(~hit).then(column).alias(column.name))
    return replace(table, frame=frame, notes=notes)


def _numerals(column: _Column) -> Numerals | None:
    """None if the column is words or codes. Numbers with words among them are a problem."""
    if not column.texts.str.contains(r"\d").any():
        return None
    numerals = Numerals.of(column.texts)
    numeric = numerals.fits["."] | numerals.fits[","]
    if numerals.are_codes():
        column.notes += ["kept codes such as 007 as text"] * (column.share(numeric) > 0.5)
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
    column: _Column, numerals: Numerals, hints: Hints, marks: set[str], delimiter: str | None
) -> pl.Series | None:
    mark = _decimal_mark(column, numerals, hints, marks, delimiter)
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
    return values


def _decimal_mark(
    column: _Column, numerals: Numerals, hints: Hints, marks: set[str], delimiter: str | None
) -> str | None:
    """`marks` are those that the file's columns prove to be in use."""
    possible = [mark for mark in numerals.marks if hints.decimal in (None, mark)]
    if len(possible) == 2 and not numerals.punctuated.any():
        return "."
    # Among decimal points, 1,2 is more likely a list of answers than a number.
    if len(possible) == 1 and (hints.decimal or possible == ["."] or len(marks) < 2):
        return possible[0]
    if len(possible) == 2:
        if len(marks) == 1:
            return next(iter(marks))
        if delimiter == "," or (delimiter != ";" and not numerals.bare.str.contains(",").any()):
            return "."
        choices = " or ".join(option("decimal", mark) for mark in MARKS)
        column.problem = (
            f"is ambiguous: {column.first(numerals.punctuated)[1]}, which may have a decimal mark or "
            f"a thousands separator. Name the decimal mark with {choices}."
        )
        return None
    usual = hints.decimal or (
        "." if possible else max(MARKS, key=lambda mark: column.share(numerals.fits[mark]))
    )
    column.problem = (
        f"does not keep to the decimal mark {usual!r}: {column.first(~numerals.fits[usual])[1]}. Write "
        f"all numbers with the same mark, and name it with {option('decimal')}; {column.as_text()}."
    )
    return None


def _dates(column: _Column, hints: Hints) -> pl.Series | None:
    if hints.date_format:
        try:
            given = dates.parse(column.texts, (hints.date_format,))
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"{option('date_format', hints.date_format)} is no format like %d/%m/%Y."
            ) from error
        if len(given) and not given.has_nulls():
            column.notes.append(f"read dates as {hints.date_format}")
            return dates.simplest(given)
    if column.share(dates.look_like_dates(column.texts)) <= 0.5:
        return None
    readings = dates.readings(column.texts)
    whole = {order: values for order, values in readings.items() if not values.has_nulls()}
    agreed = len(whole) == 2 and whole["day first"].equals(whole["month first"])
    if len(whole) == 1 or agreed:
        column.notes.append("read dates" + ("" if agreed else f" with the {next(iter(whole))}"))
        return dates.simplest(next(iter(whole.values())))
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


def _labels(column: _Column) -> pl.Series:
    """Spellings that differ in case, width or a full stop become the commonest, unless they are ids."""
    if not column.texts.equals(column.raw):
        column.notes.append("trimmed spaces")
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
        f"read {listing(pairs, 4)} (to keep them apart, use {option('text', [column.source.name])})"
    )
    return merged
