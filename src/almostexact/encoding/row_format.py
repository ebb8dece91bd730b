"""Encoded rows as a table of named columns, which is how an engine stores and moves them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding.data import Covariate, EncodedData, EncodedRows
from almostexact.encoding.encoder import EncodedChunk, Encoder
from almostexact.encoding.levels import code_type
from almostexact.encoding.measures import Measures, measure_keys


@dataclass(frozen=True)
class RowFormat:
    """Codes are packed into the columns `codes_0`, `codes_1` and so on, from the lowest bit up.

    Each takes the bits that its missing code needs, and none spans two columns.
    """

    covariates: tuple[Covariate, ...]
    measured: dict[str, str]  # the column of each measure

    @classmethod
    def of(cls, encoder: Encoder) -> "RowFormat":
        return cls(encoder.covariates, measure_keys(encoder.options))

    def _fields(self) -> Iterator[tuple[str, int, int]]:
        """Each covariate's column, lowest bit and number of bits."""
        word = shift = 0
        for covariate in self.covariates:
            width = max(covariate.size, 1).bit_length()
            if shift + width > 63:
                word, shift = word + 1, 0
            yield f"codes_{word}", shift, width
            shift += width

    @cached_property
    def schema(self) -> dict[str, Any]:
        binned = [j for j, covariate in enumerate(self.covariates) if covariate.cuts is not None]
        return {
            "row": pl.Int64,
            "treated": pl.Boolean,
            "excluded": pl.Int8,
            **dict.fromkeys(self.measured.values(), pl.Float64),
            **{name: pl.Int64 for name, _, _ in self._fields()},
            **{f"value_{j}": pl.Float64 for j in binned},
        }

    def frame(self, chunk: EncodedChunk) -> pl.DataFrame:
        rows, data = chunk.rows, chunk.rows.data
        columns: dict[str, Any] = {}
        for (name, shift, _), codes in zip(self._fields(), data.codes, strict=True):
            columns[name] = columns.get(name, 0) | codes.astype(np.int64) << shift
        columns |= {
            f"value_{j}": c.values for j, c in enumerate(data.covariates) if c.values is not None
        }
        columns |= {column: chunk.measures[name] for name, column in self.measured.items()}
        return pl.DataFrame(
            {
                "row": rows.numbers,
                "treated": pl.Series(rows.treated).scatter(np.flatnonzero(~rows.known), None),
                "excluded": chunk.exclusions,
                **{name: rows.spread(values, 0) for name, values in columns.items()},
            }
        )

    def rows(self, frame: pl.DataFrame) -> EncodedRows:
        own = included(frame)

        @lru_cache(maxsize=1)
        def octets(name: str) -> np.ndarray:
            words = np.ascontiguousarray(own[name].to_numpy(), "<i8")
            return np.ascontiguousarray(words.view(np.uint8).reshape(-1, 8).T)

        codes = np.empty(
            (len(self.covariates), own.height), code_type(max(c.size for c in self.covariates))
        )
        for j, (name, shift, width) in enumerate(self._fields()):
            if shift % 8 + width <= 8:  # bytes are shifted many times faster than words
                np.right_shift(octets(name)[shift // 8], shift % 8, out=codes[j])
            else:
                np.right_shift(own[name].to_numpy(), shift, out=codes[j], casting="unsafe")
            codes[j] &= (1 << width) - 1
        covariates = tuple(
            c if c.cuts is None else replace(c, values=own[f"value_{j}"].to_numpy(writable=True))
            for j, c in enumerate(self.covariates)
        )
        return EncodedRows(
            EncodedData(covariates, codes, own["treated"].to_numpy().astype(bool)),
            treated=frame["treated"].fill_null(False).to_numpy(),
            known=frame["treated"].is_not_null().to_numpy(),
            included=(frame["excluded"] == 0).to_numpy(),
            given_numbers=frame["row"].to_numpy(),
        )

    def measures(self, frame: pl.DataFrame) -> Measures:
        own = included(frame.select("excluded", *self.measured.values()))
        return {name: own[column].to_numpy() for name, column in self.measured.items()}


def included(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.filter(excluded=0) if frame["excluded"].max() else frame
