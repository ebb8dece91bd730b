"""Read a file into a table."""

from pathlib import Path

import polars as pl

from almostexact.errors import InputError
from almostexact.reading.table import Table, check_names


def read_file(path: str) -> Table:
    name = repr(Path(path).name)
    if not Path(path).is_file():
        raise InputError(f"There is no file {path!r}. Check the path.")
    try:
        if path.lower().endswith((".parquet", ".pq")):
            return Table(pl.read_parquet(path, glob=False), name=name)
        header = pl.read_csv(path, has_header=False, n_rows=1, infer_schema=False, glob=False)
        check_names(header.row(0), name)
        frame = pl.read_csv(path, infer_schema_length=None, null_values=["NA"], glob=False)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"Cannot read {name}: {str(error).splitlines()[0]}") from error
    return Table(frame, name=name)
