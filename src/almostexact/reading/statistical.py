"""Read Stata, SPSS and SAS files, with their value labels and missing codes, through ReadStat."""

from collections import Counter
from pathlib import Path
from typing import Any

import polars as pl

from almostexact.errors import InputError, listing, option
from almostexact.reading.cells import interpret, missing_codes
from almostexact.reading.hints import Hints
from almostexact.reading.table import Table

PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}


def read_statistical(path: Path, kind: str, hints: Hints, name: str) -> Table:
    import pyreadstat

    settings: dict[str, Any] = {"encoding": hints.encoding} if hints.encoding else {}
    try:
        frame, meta = getattr(pyreadstat, f"read_{kind}")(
            str(path), output_format="polars", **settings
        )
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

    columns, codes, notes = [], dict[str, pl.Series](), dict[str, list[str]]()
    for column in frame:
        if meta.readstat_variable_types.get(column.name) == "float" and column.dtype.is_float():
            column = column.cast(pl.Float32)
        if column.dtype.is_float():
            column = column.fill_nan(None)
        if labels.get(column.name) and not column.dtype.is_temporal():
            column, notes[column.name], numbers = _labelled(column, labels[column.name], hints)
            codes |= {} if numbers is None else {column.name: numbers}
        columns.append(column)
    notice = f"Read as {PACKAGES[kind]}, with the file's own missing codes as missing."
    table = Table(pl.DataFrame(columns), name=name, notices=(notice,), notes=notes, codes=codes)
    return interpret(table, hints, typed=True)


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
    column: pl.Series, labels: dict[Any, str], hints: Hints
) -> tuple[pl.Series, list[str], pl.Series | None]:
    """The column as labels if all its values have one, notes, and then also its numbers."""
    seen, notes = column.drop_nulls().unique().sort().to_list(), []
    if gone := [v for v in seen if labels.get(v) in hints.na or v in missing_codes(hints)]:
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
        return column, notes, None
    repeats = Counter(labels[value] for value in seen)
    texts = [
        labels[value] + (f" ({value})" if repeats[labels[value]] > 1 else "") for value in seen
    ]
    as_labels = column.replace_strict(seen, texts, default=None, return_dtype=pl.String).cast(
        pl.Enum(texts)
    )
    return as_labels, [*notes, "used value labels"], column if column.dtype.is_numeric() else None
