"""The distinct texts of a column, from which its meaning is decided, and how they become values."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from almostexact import limits
from almostexact.errors import InputError, option, shorten
from almostexact.reading.table import Table

MISSING = (
    *("NA", "N/A", "n/a", ".", "NaN", "nan", "-nan", "NaT", "<NA>", "\\N"),
    *("NULL", "null", "(null)", "(NULL)", "<null>", "<NULL>", "[null]", "[NULL]"),
    *("#N/A", "#NA", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NV", "#N/D"),
)
YES = frozenset(["1", "1.0", "true", "t", "yes", "y", "treated", "treatment", "exposed"])
NO = frozenset(["0", "0.0", "false", "f", "no", "n", "control", "untreated", "unexposed"])
MOST_FIGURES = 50_000  # distinct numbers or dates that are kept as evidence
_OF_EACH_SHAPE = 500


def trimmed(raw: pl.Series) -> pl.Series:
    if not raw.str.contains(r"^ | $|  |[^ -~]").any():
        return raw
    texts = raw.str.replace_all("[\ufeff\u200b]", "").str.normalize("NFC")
    return texts.str.replace_all(r"\s+", " ").str.strip_chars()


@dataclass(frozen=True)
class Spellings:
    """They add up over blocks of rows. Too many are thinned to a few of each shape."""

    counts: pl.DataFrame  # text, count
    complete: bool = True

    @classmethod
    def of(cls, column: pl.Series) -> "Spellings":
        return cls(column.alias("text").drop_nulls().value_counts().cast({"count": pl.Int64}))

    def merged(self, other: "Spellings") -> "Spellings":
        counts = pl.concat([self.counts, other.counts]).group_by("text").agg(pl.sum("count"))
        both = Spellings(counts, self.complete and other.complete)
        if counts.height <= MOST_FIGURES:
            return both
        are_words = counts["text"].head(1000).str.contains(r"\pL\pL").all()
        if both.complete and are_words and counts.height <= limits.LEVELS:
            return both
        return Spellings(_thinned(counts), complete=False)


def _thinned(counts: pl.DataFrame) -> pl.DataFrame:
    """A shape is a text with its digits made alike, but for a leading zero. Each keeps its count."""
    text = pl.col("text")
    shape = text.str.replace(r"^(\W*)0", "${1}o").str.replace_all("[0-9]", "9")
    shaped = counts.with_columns(shape=shape, luck=text.hash()).sort("luck")
    ranked = shaped.with_columns(
        rank=pl.int_range(pl.len()).over("shape"), total=pl.sum("count").over("shape")
    ).filter(pl.col("rank") < _OF_EACH_SHAPE)
    rest = (pl.col("total") - pl.sum("count").over("shape")) * (pl.col("rank") == 0)
    kept = ranked.with_columns(pl.col("count") + rest).sort("rank", maintain_order=True)
    return kept.head(MOST_FIGURES // 2).select("text", "count")


@dataclass(frozen=True)
class Conversion:
    """What a column's texts stand for."""

    raw: pl.Series
    values: pl.Series
    missing: tuple[str, ...]
    # Where `raw` is only a sample: gives the value of any trimmed text, or null if it has none.
    convert: Callable[[pl.Series], pl.Series] | None = None
    plain: bool = False  # numbers with decimal points, which polars can read itself

    def apply(self, table: Table, name: str) -> pl.Series:
        source = table.frame[name]
        if self.convert is None:
            return _looked_up(source, self.raw, self.values)
        quick = source.clear(len(source)).cast(self.values.dtype)
        if self.plain:
            quick = source.cast(self.values.dtype, strict=False)
        raw = source.filter(quick.is_null()).drop_nulls().unique()
        raw = raw.filter(~trimmed(raw).is_in(self.missing))
        values = self.convert(trimmed(raw))
        if values.has_nulls():
            row = source.is_in(raw.filter(values.is_null()).implode()).arg_true()[0]
            value = shorten(source[row].strip(), 40)
            raise InputError(
                f"Column {name!r} has {value!r} in {table.place(row)}, which is not written like "
                f"its other values. Correct it; if it means missing, use {option('na', [value])}."
            )
        found = quick.fill_null(_looked_up(source, raw, values).cast(quick.dtype))
        return found.fill_nan(None) if found.dtype.is_float() else found


def _looked_up(source: pl.Series, raw: pl.Series, values: pl.Series) -> pl.Series:
    if not len(values):
        return source.clear(len(source))
    found = source.alias("text").replace_strict(
        raw, values, default=None, return_dtype=values.dtype
    )
    return found.alias(source.name)
