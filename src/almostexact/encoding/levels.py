"""Turn one column into integer codes."""

import datetime as dt
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from almostexact.encoding import binning
from almostexact.encoding.data import Covariate
from almostexact.errors import InputError, option
from almostexact.options.checks import Binning
from almostexact.runtime.arrays import Floats, Ints

FEW_VALUES = 10  # a numeric column with more is binned
_SMALL_RANGE = 1 << 16
_TICKS = {"ms": 1e3, "us": 1e6, "ns": 1e9}  # in a second


@dataclass(frozen=True)
class Rule:
    """How to treat a column."""

    bins: Binning
    insist: bool = False  # the user named this column, so bin it even if it has few values
    categorical: bool = False


def tidy(column: pl.Series) -> pl.Series:
    """The column in one of the types that are encoded, with NaN as a missing value."""
    dtype = column.dtype
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
        raise InputError(
            f"Column {column.name!r} holds values of type {dtype}, which cannot be matched on. "
            f"Convert it to text or numbers, or leave it out of {option('covariates')}."
        )
    if dtype == pl.Categorical or dtype == pl.Null:
        return column.cast(pl.String)
    if dtype == pl.Float32:
        # Through its shortest decimal, so that an edge of 0.7 is not above a stored 0.7.
        column = column.cast(pl.String).cast(pl.Float64)
    elif dtype.is_decimal() or dtype.is_float():
        column = column.cast(pl.Float64)
    return column.fill_nan(None) if column.dtype.is_float() and column.is_nan().any() else column


def encode_column(column: pl.Series, rule: Rule) -> tuple[Covariate, Ints]:
    """`column` must be tidy, or categorical."""
    ordered = column.dtype.is_numeric() or column.dtype.is_temporal()
    if rule.insist and rule.bins is not None and not ordered:
        raise InputError(
            f"{option('bins')} names {column.name!r}, which is not numeric. Only numbers and dates "
            "can be binned."
        )
    may_bin = rule.bins is not None and ordered and (rule.insist or not rule.categorical)
    if may_bin and rule.insist:
        return _binned(column, rule.bins)
    coded = _small_integers(column) if column.dtype.is_integer() else None
    # A few rows show that most quantities are to be binned, which spares finding all their values.
    if (
        may_bin
        and coded is None
        and len({*column.head(64).to_physical().to_list()} - {None}) > FEW_VALUES
    ):
        return _binned(column, rule.bins)
    levels, codes = coded or _small_integers(column) or _any_values(column)
    if may_bin and len(levels) > FEW_VALUES:
        return _binned(column, rule.bins)
    numeric = column.dtype.is_numeric() and not rule.categorical
    return Covariate(column.name, levels, column.has_nulls(), numeric), codes


def code_type(levels: int) -> type[np.unsignedinteger]:
    """The narrowest type for this many levels and a missing code."""
    return np.uint8 if levels < 2**8 else np.uint16 if levels < 2**16 else np.uint32


def _small_integers(column: pl.Series) -> tuple[pl.Series, Ints] | None:
    """The common case, without hashing: booleans, and whole numbers within a short range."""
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean) or column.dtype == pl.Int128:
        return None
    if column.null_count() == len(column):
        return None
    values = column.to_numpy() if not column.has_nulls() else column.cast(pl.Float64).to_numpy()
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not (high - low < _SMALL_RANGE - 1 and abs(low) < 2**31 and low == int(low)):
        return None
    span = int(high - low) + 1
    if values.dtype.kind == "f":
        shifted = np.nan_to_num(values, nan=high + 1)
        whole = shifted.astype(np.int64)
        if not np.array_equal(whole, shifted):
            return None
        values = whole
    # Subtraction wraps around in the narrow type, and so comes out right.
    codes = values.astype(code_type(span))
    if low:
        codes -= np.array(int(low)).astype(codes.dtype)
    present = np.ones(span, bool) if span <= 2 else np.bincount(codes, minlength=span)[:span] > 0
    if not present.all():
        lookup = np.append(present.cumsum() - 1, present.sum())
        codes = lookup.astype(code_type(int(present.sum()))).take(codes)
    return _typed(np.flatnonzero(present) + int(low), column.dtype), codes


def _typed(values: Ints, dtype: pl.DataType) -> pl.Series:
    series = pl.Series(values)
    return series if series.dtype == dtype else series.cast(dtype)


def _any_values(column: pl.Series) -> tuple[pl.Series, Ints]:
    if column.dtype == pl.Categorical:
        return _categories(column)
    levels = column.drop_nulls().unique().sort()
    if column.dtype == pl.String:
        codes = column.cast(pl.Enum(levels)).to_physical().cast(pl.UInt32)
    else:
        codes = column.to_physical().rank("dense") - 1
    if column.dtype == pl.Enum:
        levels = levels.cast(pl.String)
    return levels, codes.fill_null(len(levels)).to_numpy().astype(code_type(len(levels)))


def _categories(column: pl.Series) -> tuple[pl.Series, Ints]:
    """As for the same column of text, but by the categories' numbers, which is much quicker."""
    present = column.unique().drop_nulls()
    present = present.gather(present.cast(pl.String).arg_sort())
    numbers = present.to_physical().to_numpy()
    gap = int(numbers.max(initial=0)) + 1
    lookup = np.full(gap + 1, len(present), code_type(len(present)))
    lookup[numbers] = np.arange(len(present))
    return present.cast(pl.String), lookup.take(
        column.to_physical().cast(pl.UInt32).fill_null(gap).to_numpy()
    )


def as_numbers(column: pl.Series) -> Floats:
    """Numbers or dates as floats, with NaN where missing."""
    return np.array(column.to_physical().cast(pl.Float64).to_numpy())


def _binned(column: pl.Series, bins: Binning) -> tuple[Covariate, Ints]:
    values = as_numbers(column)
    if isinstance(bins, tuple):
        cuts = _given_cuts(column, bins)
        labels = binning.edge_labels(
            cuts, _speller(column, cuts) if column.dtype.is_temporal() else None
        )
    else:
        ordered = np.sort(values)[: len(values) - column.null_count()]
        cuts = binning.quantile_cuts(ordered, bins or 1) if len(ordered) else np.empty(0)
        labels = (
            binning.quantile_labels(ordered, cuts, _speller(column, ordered))
            if len(ordered)
            else []
        )
    return with_cuts(column.name, values, cuts, labels)


def _given_cuts(column: pl.Series, edges: tuple[float, ...] | tuple[str, ...]) -> Floats:
    """On the scale of `as_numbers`. The edges of a duration are in seconds."""
    dtype, texts = column.dtype, [edge for edge in edges if isinstance(edge, str)]
    if dtype == pl.Time or bool(texts) != (dtype in (pl.Date, pl.Datetime)):
        kind = (
            "dates"
            if dtype in (pl.Date, pl.Datetime)
            else "times"
            if dtype == pl.Time
            else "numbers"
        )
        remedy = {
            "dates": f"Give dates, as in {option('bins', {column.name: ['2020-01-01']})}, or a count",
            "times": "Give a count",
            "numbers": "Give numbers, or a count",
        }
        raise InputError(
            f"{option('bins')} gives edges for {column.name!r}, which holds {kind}. {remedy[kind]} "
            "of bins instead."
        )
    if isinstance(dtype, pl.Duration):
        return np.array(edges, float) * _TICKS[dtype.time_unit]
    if not texts:
        return np.array(edges, float)
    moments = [dt.datetime.fromisoformat(text) for text in texts]
    if not isinstance(dtype, pl.Datetime):
        days = [
            (m.replace(tzinfo=None) - dt.datetime(1970, 1, 1)) / dt.timedelta(1) for m in moments
        ]
        return np.unique(np.ceil(days))
    zone = zoneinfo.ZoneInfo(dtype.time_zone) if dtype.time_zone else dt.UTC
    utc = [m.replace(tzinfo=m.tzinfo or zone).astimezone(dt.UTC) for m in moments]
    return as_numbers(pl.Series(utc).dt.cast_time_unit(dtype.time_unit))


def with_cuts(name: str, values: Floats, cuts: Floats, labels: list[str]) -> tuple[Covariate, Ints]:
    codes = np.zeros(len(values), code_type(len(cuts) + 1))
    for cut in cuts:
        codes += values >= cut
    missing = np.isnan(values)
    if missing.any():
        codes[missing] = len(labels)
    levels = pl.Series(labels, dtype=pl.String)
    return Covariate(name, levels, bool(missing.any()), True, cuts, values, pivot_of(values)), codes


def pivot_of(values: Floats) -> tuple[float, float]:
    known = values[~np.isnan(values)] if np.isnan(values).any() else values
    if not len(known):
        return 0.0, 1.0
    typical = float(known[len(known) // 2])
    return typical, float(max(known.max() - typical, typical - known.min())) or 1.0


def _speller(column: pl.Series, ordered: Floats) -> Callable[[float], str] | None:
    """How to write the ends of a bin, if the values are whole numbers or dates."""
    if column.dtype.is_temporal():
        physical = column.to_physical().dtype
        return lambda value: str(pl.Series([int(value)], dtype=physical).cast(column.dtype)[0])
    whole = column.dtype.is_integer() or all(
        np.array_equal(own, np.rint(own)) for own in (ordered[::1000], ordered)
    )
    return binning.plain_number if whole else None


def as_seconds(durations: pl.Series) -> pl.Series:
    assert isinstance(durations.dtype, pl.Duration)
    return durations.to_physical() / _TICKS[durations.dtype.time_unit]
