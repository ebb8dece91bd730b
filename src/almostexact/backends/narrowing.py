"""Make columns of numbers narrower for the disk, without loss.

Parquet's encodings would save as much, but take several times as long to write and to read.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

_UNSIGNED = (np.uint8, np.uint16, np.uint32)
_SAMPLED = 4096  # values that show whether a column has few distinct ones


class Narrowing(NamedTuple):
    """A stored value is the column's 64 bits, less `least`, without `shift` trailing zeros."""

    dtype: Any
    least: int = 0
    shift: int = 0
    first: int | None = None  # if given, the same is true of each value's rise over the one before

    def undone(self, stored: pl.Series) -> pl.Series:
        words = stored.to_numpy().astype(np.int64, copy=self[1:] != (0, 0, None))
        if self.shift:
            words <<= self.shift
        if self.least:
            words += self.least
        if self.first is not None:
            words[0] = self.first
            np.cumsum(words, out=words)
        return pl.Series(stored.name, words.view(np.float64) if self.dtype == pl.Float64 else words)


def narrowed(column: pl.Series) -> tuple[pl.Series, Narrowing | None]:
    """Sums and differences may wrap around, and then wrap back."""
    if column.dtype not in (pl.Int64, pl.Float64) or column.has_nulls() or len(column) < 2:
        return column, None
    words, first = column.to_numpy().view(np.int64), None
    if column.dtype == pl.Float64:
        return pl.Series(column.name, words), Narrowing(pl.Float64)
    if all((own[1:] >= own[:-1]).all() for own in (words[:64], words)):
        first, words = int(words[0]), np.diff(words, prepend=words[:1])
        words[0] = words[1]
    least, most, shift = int(words.min()), int(words.max()), 0
    if most - least > 255 and (bits := int(np.bitwise_or.reduce(words))):
        shift = (bits & -bits).bit_length() - 1
    span = (most - least) >> shift
    if span >> 32:
        return pl.Series(column.name, words), Narrowing(pl.Int64, first=first)
    kind = next(own for own in _UNSIGNED if span <= np.iinfo(own).max)
    stored = (words >> shift if shift else words).astype(kind)
    stored -= np.array(least >> shift).astype(kind)
    own = pl.Series(column.name, stored.view(bool) if span <= 1 else stored)
    return own, Narrowing(pl.Int64, least, shift, first)


def with_dictionary(column: Any) -> Any:
    """An Arrow array of wide whole numbers, as a dictionary if it has few distinct ones."""
    wide = pa.types.is_integer(column.type) and column.type.bit_width >= 32
    if not wide or len(column) < _SAMPLED or column.null_count:
        return column
    sample = column.to_numpy()[:: len(column) // _SAMPLED]
    if len(np.unique(sample)) > 0.8 * len(sample):
        return column
    coded = column.dictionary_encode()
    size = len(coded.dictionary)
    indices = coded.indices.cast(
        pa.uint8() if size <= 2**8 else pa.uint16() if size <= 2**16 else pa.int32()
    )
    coded = pa.DictionaryArray.from_arrays(indices, coded.dictionary, safe=False)
    return coded if coded.nbytes < column.nbytes else column


def without_dictionary(column: Any) -> Any:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
