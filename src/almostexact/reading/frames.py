"""Take whatever the caller passed as data."""

import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.errors import InputError, option
from almostexact.reading.naming import (
    differing_copies,
    distinct_names,
    literal_name,
    with_copies_settled,
)
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.table import Table, no_rows
from almostexact.reading.whole import read_files


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def read_table(data: Any, reading: ReadOptions, name: str = "the data") -> Table:
    if is_path(data):
        table = read_files(os.fspath(data), reading)
    else:
        table = _convert(data, name)
        if table.copies:
            table = with_copies_settled(table, differing_copies(table))
    if table.frame.height > limits.ROWS:
        raise InputError(
            f"{table.name} has over {limits.ROWS:,} rows. Use {option('engine', 'duckdb')}."
        )
    if table.frame.is_empty():
        raise no_rows(table.name)
    return table


def _convert(data: Any, name: str) -> Table:
    if isinstance(data, pl.LazyFrame):
        return _convert(data.collect(), name)
    if isinstance(data, pl.DataFrame):
        plain = not any(hasattr(dtype, "ext_name") for dtype in data.dtypes)
        if plain and list(map(literal_name, data.columns)) == data.columns:
            return Table(data.clone(), name=name)
        return replace(_convert(data.to_arrow(), name), kind="polars")
    # A library that has not been imported cannot have made `data`.
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas and isinstance(data, pandas.DataFrame):
        return _from_pandas(data, name, pandas)
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        from almostexact.reading.arrow import from_arrow

        return replace(from_arrow(data, name), kind="arrow")
    raise InputError(
        f"Cannot read {name} from a {type(data).__name__}. Pass a pandas, polars or Arrow table, "
        "or the path of a file."
    )


def _from_pandas(data: Any, name: str, pandas: Any) -> Table:
    names, copies = distinct_names([str(column) for column in data.columns])
    # From pandas 3 a shallow copy is safe from the caller's later changes.
    own = data.copy(deep=int(pandas.__version__.split(".")[0]) < 3)
    columns, categorical, periods = [], set(), set()
    for label, (_, values) in zip(names, own.items(), strict=True):
        if isinstance(getattr(values.dtype, "categories", values).dtype, pandas.PeriodDtype):
            periods.add(label)
        if isinstance(values.dtype, pandas.CategoricalDtype):
            categorical.add(label)
            columns.append(_categories(values.array).alias(label))
        else:
            columns.append(plain_series(values).alias(label))
    table = Table(pl.DataFrame(columns), "pandas", name, own, frozenset(categorical))
    return replace(table, periods=frozenset(periods), copies=copies)


def with_index(table: Table, names: Iterable[str | None]) -> Table:
    """Levels of a pandas index become columns, where they are named and no column is."""
    if table.original is None:
        return table
    index, wanted = table.original.index, set(names) - set(table.frame.columns)
    levels = {str(name): k for k, name in enumerate(index.names) if name is not None}
    columns = [
        plain_series(index.get_level_values(k).to_series()).alias(name)
        for name, k in levels.items()
        if name in wanted
    ]
    if not columns:
        return table
    return replace(table.with_columns(columns), index=(*table.index, *(c.name for c in columns)))


def _categories(values: Any) -> pl.Series:
    labels = plain_series(values.categories.to_series())
    if labels.dtype == pl.String:
        labels = labels.cast(pl.Enum(labels.unique(maintain_order=True)))
    return labels.gather(pl.Series(values.codes).replace(-1, None).cast(pl.UInt32))


def plain_series(values: Any) -> pl.Series:
    """A pandas series as a polars one."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        array = values.to_numpy()
        if array.dtype.kind == "f" and array.itemsize not in (4, 8):
            array = array.astype(float)
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
        return pl.Series(array, nan_to_null=True)
    if not str(values.dtype).startswith(("interval", "period")):
        import pyarrow as pa

        from almostexact.reading.arrow import to_series

        try:
            plain = values.sparse.to_dense() if hasattr(values, "sparse") else values
            return to_series(pa.array(plain, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            pass  # values of mixed kinds, which can still be told apart as text
    texts = [None if gap else str(value) for value, gap in zip(values, values.isna(), strict=True)]
    return pl.Series(texts, dtype=pl.String)
