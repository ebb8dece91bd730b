"""Read a file of any format, which its first bytes tell."""

import gzip
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any

import polars as pl

from almostexact.errors import InputError, option, suggestion
from almostexact.reading import grid
from almostexact.reading.cells import without_missing_codes
from almostexact.reading.decoding import read_bounded
from almostexact.reading.delimited import read_delimited
from almostexact.reading.excel import read_excel
from almostexact.reading.hints import Hints
from almostexact.reading.statistical import read_statistical
from almostexact.reading.table import Table

STANDARD_INPUT = "-"
_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*": "xport",
}
_BY_ENDING = {".dta": "dta", ".por": "por"}  # old Stata files and portable SPSS have no signature


def read_file(path: str, hints: Hints) -> Table:
    name = "standard input" if path == STANDARD_INPUT else repr(Path(path).name)
    try:
        with _opened(path) as (stream, on_disk):
            start = stream.peek(16)
            ending = Path(path.lower().removesuffix(".gz")).suffix
            kind = next(
                (k for mark, k in _SIGNATURES.items() if start.startswith(mark)),
                _BY_ENDING.get(ending),
            )
            if hints.sheet is not None and kind != "excel" and not hints.borrowed:
                raise InputError(
                    f"{option('sheet')} is for workbooks, and {name} is none. Leave it out."
                )
            if kind is None:
                return read_delimited(read_bounded(stream, name), hints, name)
            if on_disk:
                return _read_binary(on_disk, kind, hints, name)
            with tempfile.TemporaryDirectory() as folder:
                with (copy := Path(folder) / "input").open("wb") as target:
                    shutil.copyfileobj(stream, target)
                return _read_binary(copy, kind, hints, name)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(
            f"{name} is a damaged gzip file ({error}). Copy or compress it again."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None


@contextmanager
def _opened(path: str) -> Iterator[tuple[Any, Path | None]]:
    """The unpacked bytes, and a file that holds just those if there is one."""
    with ExitStack() as stack:
        stream: Any
        on_disk = None
        if path == STANDARD_INPUT:
            stream = BufferedReader(sys.stdin.buffer)
            stack.callback(stream.detach)
        else:
            file = _existing(path)
            stream, on_disk = stack.enter_context(file.open("rb")), file if file.is_file() else None
        if stream.peek(2).startswith(b"\x1f\x8b"):
            unpacked = stack.enter_context(gzip.GzipFile(fileobj=stream))
            stream, on_disk = unpacked, None
        yield stream, on_disk


def _existing(path: str) -> Path:
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{path!r} is a folder. Name the file in it that holds the data.")
    if not file.exists():
        beside = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
        hint = suggestion(file.name, beside)
        raise InputError(
            f"There is no file {path!r}. {hint if hint.endswith('?') else 'Check the path.'}"
        )
    return file


def _read_binary(path: Path, kind: str, hints: Hints, name: str) -> Table:
    if kind == "excel":
        return read_excel(path, hints, name)
    if kind != "parquet":
        return read_statistical(path, kind, hints, name)
    try:
        frame = pl.read_parquet(path, glob=False)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(
            f"Cannot read {name} as Parquet ({str(error).splitlines()[0]}). Write it again."
        ) from None
    frame, unnamed, notices = grid.name_columns(frame.columns, frame, name)
    verbatim = frozenset(filter(hints.verbatim, frame.columns))
    table = Table(frame, name=name, categorical=verbatim, unnamed=unnamed, notices=tuple(notices))
    return without_missing_codes(table, hints)
