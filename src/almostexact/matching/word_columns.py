"""Keys and sets as columns of a table: `key_0`, `key_1` and so on, one for each word."""

from typing import Any

import numpy as np
import polars as pl

from almostexact.matching.packing import Layout
from almostexact.runtime.arrays import Words


def word_schema(layout: Layout, *prefixes: str) -> dict[str, Any]:
    """Signed, since Spark has no other integers."""
    return {f"{prefix}_{w}": pl.Int64 for prefix in prefixes for w in range(layout.length)}


def as_columns(prefix: str, words: Words) -> dict[str, np.ndarray]:
    return {
        f"{prefix}_{w}": np.ascontiguousarray(row).view(np.int64) for w, row in enumerate(words)
    }


def as_words(frame: pl.DataFrame, prefix: str, layout: Layout) -> Words:
    rows = [frame[name].to_numpy() for name in word_schema(layout, prefix)]
    return np.array(rows, np.int64).reshape(layout.length, frame.height).view(np.uint64)
