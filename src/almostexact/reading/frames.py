"""Take whatever the caller passed as data."""

import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.errors import InputError, option
from almostexact.reading.files import read_file
from almostexact.reading.hints import Hints
from almostexact.reading.table import Table, check_names, no_rows


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def read_table(data: Any, hints: Hints, name: str = "the data") -> Table:
    if is_path(data):
        table = replace(read_file(os.fspath(data), hints), file=os.path.basename(data))
    else:
        table = _convert(data, name)
    if table.frame.height > limits.ROWS:
        raise InputError(
            f"{table.name} has over {limits.ROWS:,} rows. Use {option('engine', 'duckdb')}."
        )
    if table.frame.is_empty():
        raise no_rows(table.name)
    return table


def _convert(data: Any, name: str) -> Table:
    if isinstance(data, pl.LazyFrame):
        return Table(data.collect(), name=name)
    if isinstance(data, pl.DataFrame):
        return Table(data.clone(), name=name)
    # A library that has not been imported cannot have made `data`.
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas and isinstance(data, pandas.DataFrame):
        return _from_pandas(data, name, pandas)
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        check_names(data.schema.names, name)
        return Table(pl.DataFrame(data), "arrow", name)
    raise InputError(
        f"Cannot read {name} from a {type(data).__name__}. Pass a pandas, polars or Arrow table, "
        "or the path of a file."
    )


def _from_pandas(data: Any, name: str, pandas: Any) -> Table:
    names = [str(column) for column in data.columns]
    check_names(names, name)
    # From pandas 3 a shallow copy is safe from the caller's later changes.
    own = data.copy(deep=int(pandas.__version__.split(".")[0]) < 3)
    columns, categorical = [], set()
    for label, (_, values) in zip(names, own.items(), strict=True):
        if isinstance(values.dtype, pandas.CategoricalDtype):
            categorical.add(label)
            columns.append(_categories(values.array).alias(label))
        else:
            columns.append(plain_series(values).alias(label))
    return Table(pl.DataFrame(columns), "pandas", name, own, frozenset(categorical))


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

        try:
            plain = values.sparse.to_dense() if hasattr(values, "sparse") else values
            return pl.Series(pa.array(plain, from_pandas=True))
        except (pa.ArrowException, OverflowError):
            pass  # values of mixed kinds, which can still be told apart as text
    texts = [None if gap else str(value) for value, gap in zip(values, values.isna(), strict=True)]
    return pl.Series(texts, dtype=pl.String)
