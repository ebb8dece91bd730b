"""From Arrow to polars, column by column, so that a type that polars lacks spoils only its own."""

import json
import zoneinfo
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from almostexact.errors import option
from almostexact.reading.naming import distinct_names
from almostexact.reading.table import Table

_DAY = 86_400_000_000  # microseconds
_LAST_DAY = 2_932_896  # 9999-12-31, in days from 1970
_FIRST_DAY = -719_162
_TICKS = {"s": 10**-6, "ms": 10**-3, "us": 1}  # in a microsecond
_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])


def from_arrow(data: Any, name: str, names: Sequence[str] | None = None) -> Table:
    """`data` is a table or a batch, and `names` stand in for its own."""
    own, copies = distinct_names(data.schema.names if names is None else names)
    columns, problems, periods = [], {}, set()
    for label, field, values in zip(own, data.schema, data.columns, strict=True):
        try:
            if (frequency := _period_frequency(field)) is not None:
                columns.append(_periods(values, frequency).alias(label))
                periods.add(label)
            else:
                columns.append(to_series(values).alias(label))
        except (pl.exceptions.PolarsError, pa.ArrowException, TypeError, ValueError, ImportError):
            columns.append(pl.Series(label, dtype=pl.Null).extend_constant(None, len(values)))
            problems[label] = unreadable(label, field.type)
    frame = pl.DataFrame(columns)
    return Table(frame, name=name, problems=problems, periods=frozenset(periods), copies=copies)


def unreadable(name: str, kind: object) -> str:
    return (
        f"Column {name!r} holds values of type {kind}, which cannot be matched on. Convert it to "
        f"text or numbers, or leave it out of {option('covariates')}."
    )


def is_plain(field: Any) -> bool:
    """Whether polars reads this column of a file as `from_arrow` would give it."""
    return _extension(field) is None and _is_known(field.type)


def _is_known(kind: Any) -> bool:
    if pa.types.is_timestamp(kind):
        return kind.tz is None or _is_zone(kind.tz)
    if pa.types.is_dictionary(kind):
        return _is_known(kind.value_type)
    odd = (
        pa.types.is_union,
        pa.types.is_interval,
        pa.types.is_decimal256,
        pa.types.is_run_end_encoded,
    )
    if isinstance(kind, pa.BaseExtensionType) or any(test(kind) for test in odd):
        return False
    if "list_view" in str(kind):
        return False
    return all(is_plain(kind.field(k)) for k in range(kind.num_fields))


@cache
def _is_zone(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return name == "UTC"
    return True


def _extension(field: Any) -> tuple[str, bytes] | None:
    """Its name and settings. A type that no library has registered is only in the metadata."""
    if isinstance(field.type, pa.BaseExtensionType):
        return field.type.extension_name, getattr(field.type, "__arrow_ext_serialize__", bytes)()
    described = field.metadata or {}
    if b"ARROW:extension:name" not in described:
        return None
    return described[b"ARROW:extension:name"].decode(), described.get(
        b"ARROW:extension:metadata", b""
    )


def _period_frequency(field: Any) -> str | None:
    name, settings = _extension(field) or ("", b"")
    return json.loads(settings)["freq"] if name == "pandas.period" else None


def _periods(values: Any, frequency: str) -> pl.Series:
    """The labels that pandas gives them."""
    import pandas

    ordinals = pl.Series(_stored(_whole(values)))
    seen = ordinals.drop_nulls().unique()
    labels = [str(pandas.Period(ordinal=ordinal, freq=frequency)) for ordinal in seen]
    return ordinals.replace_strict(seen, labels, default=None, return_dtype=pl.String).cast(
        pl.String
    )


def _whole(values: Any) -> Any:
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.combine_chunks() if values.num_chunks else pa.nulls(0, values.type)


def _stored(values: Any) -> Any:
    return values.storage if isinstance(values, pa.ExtensionArray) else values


def to_series(values: Any) -> pl.Series:
    kind = values.type
    if _is_known(kind):
        return finite_dates(pl.Series(values))
    values = _whole(values)
    if pa.types.is_timestamp(kind):  # at a fixed offset, such as +05:30
        return to_series(values.cast(pa.timestamp(kind.unit, "UTC")))
    if pa.types.is_interval(kind):
        return _durations(values)
    if pa.types.is_dictionary(kind):
        return to_series(values.dictionary).gather(pl.Series(values.indices).cast(pl.UInt32))
    if pa.types.is_run_end_encoded(kind):
        return to_series(pc.run_end_decode(values))
    if pa.types.is_decimal256(kind):
        texts = pl.Series(values.cast(pa.string()))
        return texts.cast(pl.Float64) if kind.scale else texts
    name = getattr(kind, "extension_name", None)
    if name == "arrow.bool8":
        return pl.Series(values.storage) != 0
    if name not in (None, "arrow.uuid", "pandas.interval"):
        return to_series(values.storage)
    if name is None and not pa.types.is_union(kind):
        raise TypeError(kind)
    return pl.Series([None if v is None else str(v) for v in values.to_pylist()], dtype=pl.String)


def _durations(values: Any) -> pl.Series:
    """A month counts as 30 days, as it does when SQL compares intervals."""
    if not len(values):
        return pl.Series(dtype=pl.Duration("us"))
    parts = np.frombuffer(values.buffers()[1], _INTERVAL, values.offset + len(values))
    parts = parts[values.offset :]
    days = 30 * parts["months"].astype(np.int64) + parts["days"]
    spans = pl.Series(days * _DAY + parts["nanoseconds"] // 1000).cast(pl.Duration("us"))
    return spans.set(pl.Series(values.is_null()), None) if values.null_count else spans


def finite_dates(column: pl.Series) -> pl.Series:
    """SQL's dates 'infinity' and '-infinity' become the last and first day of the calendar."""
    if column.dtype == pl.Date:
        day = 1
    elif isinstance(column.dtype, pl.Datetime) and column.dtype.time_unit in _TICKS:
        day = round(_DAY * _TICKS[column.dtype.time_unit])
    else:
        return column
    ticks, ends = column.alias("ticks").to_physical(), ((_FIRST_DAY + 1) * day, _LAST_DAY * day)
    if ticks.is_between(*ends).all():
        return column
    return ticks.clip(*ends).cast(column.dtype).alias(column.name)
