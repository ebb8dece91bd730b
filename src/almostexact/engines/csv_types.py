"""The SQL type of each column of a CSV file, judged on all of its rows.

DuckDB's own guess from a sample would round a late 1.5 in a column of whole numbers. Its guess from
all rows cannot be interrupted, and settles 01/02/2020 without a word.
"""

import numpy as np
import polars as pl

from almostexact.reading.table import Table
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools

_WHOLE = "(0|[1-9][0-9]{0,17})"  # leading zeros, or more digits, make a code
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_PATTERNS = {
    "BIGINT": f"[-+]?{_WHOLE}",
    "DOUBLE": rf"[-+]?({_WHOLE}(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "DATE": _DAY,
    "TIMESTAMP": rf"{_DAY}([ T][0-9]{{2}}:[0-9]{{2}}(:[0-9]{{2}}(\.[0-9]+)?Z?)?)?",
}


def fitting(chunk: Table) -> Bools:
    """Columns by types: whether every value can be read as that type."""

    def one(column: pl.Series) -> list[bool]:
        texts = column.drop_nulls().unique()
        return [texts.str.contains(f"^ *{pattern} *$").all() for pattern in _PATTERNS.values()]

    return np.array(parallel.each(one, chunk.frame.get_columns(), rows=chunk.frame.height))


def narrowest(fits: Bools) -> list[str]:
    return [list(_PATTERNS)[row.argmax()] if row.any() else "VARCHAR" for row in fits]
