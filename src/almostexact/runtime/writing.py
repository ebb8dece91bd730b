"""Write files safely: whole or not at all, and with users' text still text in a spreadsheet."""

import os
import secrets
from pathlib import Path

import polars as pl

from almostexact.runtime.disk import writing_to

_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^[-+]?[0-9]+(\.[0-9]+)?$"
STAGING = ".almostexact-partial-"


def inert(texts: pl.Series) -> pl.Series:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    risky = texts.str.contains(_FORMULA) & ~texts.str.contains(_NUMBER)
    return (
        ("'" + texts).zip_with(risky.fill_null(False), texts).alias(texts.name)
        if risky.any()
        else texts
    )


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    worded = (pl.String, pl.Categorical, pl.Enum, pl.Duration)
    columns = [_as_text(column) if column.dtype in worded else column for column in frame]
    header = pl.DataFrame([[name] for name in inert(pl.Series(frame.columns))], orient="col")
    with path.open("wb") as file:
        # Excel takes a file for UTF-8 only if it has the mark.
        texts = [*(c for c in columns if c.dtype == pl.String), pl.Series(frame.columns)]
        marked = any(column.str.contains(r"[^\x00-\x7f]").any() for column in texts)
        header.write_csv(file, include_header=False, include_bom=marked)
        pl.DataFrame(columns).write_csv(file, include_header=False)


def _as_text(column: pl.Series) -> pl.Series:
    return inert(column.dt.to_string() if column.dtype == pl.Duration else column.cast(pl.String))


def staging_name() -> str:
    return STAGING + secrets.token_hex(4)


def flush(path: Path) -> None:
    """Make sure that a file is on the disk before it replaces another."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_bytes(path: Path, content: bytes) -> None:
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(staging_name())
        try:
            partial.write_bytes(content)
            flush(partial)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
