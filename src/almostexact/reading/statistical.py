"""Read Stata, SPSS and SAS files, with their value labels and missing codes, through ReadStat."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from almostexact.errors import InputError, listing, option
from almostexact.reading.missing_codes import missing_codes
from almostexact.reading.raw import Raw
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.table import Table

_DURATION = re.compile(r"([DM]?TIME|HHMM|MMSS|HOUR)[\d.]*")  # formats of a number of seconds
PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}


def read_statistical(path: Path, kind: str, reading: ReadOptions, name: str) -> Raw:
    import pyreadstat

    settings: dict[str, Any] = {"encoding": reading.encoding} if reading.encoding else {}
    try:
        read = partial(
            getattr(pyreadstat, f"read_{kind}"), str(path), output_format="polars", **settings
        )
        frame, meta = read()
        frame = _with_durations(frame, meta, read)
        labels = dict(meta.variable_value_labels) | _catalogue(path, meta, kind)
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        ValueError,
        OverflowError,
    ) as error:
        raise InputError(
            f"Cannot read {name} as a {PACKAGES[kind]} file ({error}). Save it again; if its text is "
            f"not Unicode, name the encoding with {option('encoding')}."
        ) from None

    columns, value_labels, notes = [], {}, {}
    for column in frame:
        if meta.readstat_variable_types.get(column.name) == "float" and column.dtype.is_float():
            column = column.cast(pl.Float32)
        if column.dtype.is_float():
            column = column.fill_nan(None)
        if labels.get(column.name) and not column.dtype.is_temporal():
            coded = column.dtype.is_numeric()
            column, notes[column.name], used = _labelled(column, labels[column.name], reading)
            if coded:
                value_labels[column.name] = used
        columns.append(column)
    described = {key: text for key, text in meta.column_names_to_labels.items() if text}
    table = Table(
        pl.DataFrame(columns),
        name=name,
        notes=notes,
        value_labels=value_labels,
        variable_labels=described,
    )
    notice = f"Read as {PACKAGES[kind]}, with the file's own missing codes as missing."
    return Raw(table.noting(notice), PACKAGES[kind])


def _with_durations(frame: pl.DataFrame, meta: Any, read: Callable[..., Any]) -> pl.DataFrame:
    """ReadStat gives a time of day, which wraps at 24 hours. One that fits in a day stays so."""
    formats = meta.original_variable_types
    names = [name for name in frame.columns if _DURATION.fullmatch(formats.get(name) or "")]
    if not names:
        return frame
    for seconds in read(usecols=names, disable_datetime_conversion=True)[0]:
        if not seconds.dtype.is_numeric():
            continue
        seconds = seconds.cast(pl.Float64).fill_nan(None)
        within_a_day = seconds.is_between(0, 86_400, closed="left").all()
        if not (within_a_day and frame[seconds.name].dtype == pl.Time):
            frame = frame.with_columns(
                (seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))
            )
    return frame


def _catalogue(path: Path, meta: Any, kind: str) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a file of their own, beside the data."""
    import pyreadstat

    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    found = next(filter(Path.is_file, beside), None) if kind == "sas7bdat" else None
    if found is None:
        return {}
    formats = pyreadstat.read_sas7bcat(str(found), output_format="dict")[1].value_labels
    return {name: formats[key] for name, key in meta.variable_to_label.items() if key in formats}


def _labelled(
    column: pl.Series, labels: dict[Any, str], reading: ReadOptions
) -> tuple[pl.Series, list[str], dict[float, str]]:
    """The column as labels if all its values have one, notes, and the labels that are in use."""
    seen, notes = column.drop_nulls().unique().sort().to_list(), []
    if gone := [v for v in seen if labels.get(v) in reading.na or v in missing_codes(reading)]:
        column = column.set(column.is_in(gone).fill_null(False), None)
        seen = [value for value in seen if value not in gone]
        notes.append(f"read {listing(repr(labels.get(v, v)) for v in gone)} as missing")
    named = [value for value in seen if value in labels]
    if len(named) < len(seen) and named and column.dtype.is_numeric():
        pairs = listing(f"{value:g} ({labels[value]})" for value in named)
        remedy = option("na", [f"{named[-1]:g}"])
        notes.append(
            f"kept the labelled values {pairs} as numbers (if one means missing, say so, as in "
            f"{remedy})"
        )
    if len(named) < len(seen) or not seen:
        return column, notes, {value: labels[value] for value in named}
    repeats = Counter(labels[value] for value in seen)
    texts = [
        labels[value] + (f" ({value})" if repeats[labels[value]] > 1 else "") for value in seen
    ]
    as_labels = column.replace_strict(seen, texts, default=None, return_dtype=pl.String).cast(
        pl.Enum(texts)
    )
    return as_labels, [*notes, "used value labels"], dict(zip(seen, texts, strict=True))
