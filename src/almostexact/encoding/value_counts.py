"""A column's values and their counts, which add up over partitions and give its levels or bins."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.encoding import binning
from almostexact.encoding.data import Covariate
from almostexact.encoding.encoder import too_many_levels
from almostexact.encoding.levels import Rule, as_numbers, encode_column, pivot_of
from almostexact.encoding.selection import judge_values

MOST_POINTS = 1 << 16  # distinct numbers up to which quantiles are exact
_PROXY_ROWS = 1 << 21
_SHOWN = 1_000


def most_values(dtype: pl.DataType, rule: Rule) -> int:
    binned = rule.bins is not None and (dtype.is_numeric() or dtype.is_temporal())
    return MOST_POINTS if binned else limits.LEVELS


@dataclass(frozen=True)
class ValueCounts:
    """A column's distinct values and their counts, thinned to even ranks if they are too many."""

    values: pl.DataFrame  # value, count
    missing: int
    apart: int  # distinct values within each chunk, summed
    most: int | None = None  # values that are kept
    whole: bool = True  # nothing was thinned out

    @classmethod
    def of(cls, column: pl.Series, most: int | None) -> "ValueCounts":
        present = column.drop_nulls().alias("value")
        numbers = present.to_numpy() if present.dtype.is_integer() else np.zeros(0)
        if len(numbers) and int(numbers.max()) - int(numbers.min()) < 256:
            covariate, codes = encode_column(present, Rule(None))
            ones = np.count_nonzero(codes)
            counts = [len(codes) - ones, ones] if covariate.size == 2 else np.bincount(codes)
            values = pl.DataFrame({"value": covariate.levels, "count": counts})
        else:
            values = present.value_counts().cast({"count": pl.Int64})
        return cls(values, column.null_count(), values.height, most).thinned()

    def __add__(self, other: "ValueCounts") -> "ValueCounts":
        values = pl.concat([self.values, other.values]).group_by("value").agg(pl.sum("count"))
        both = ValueCounts(
            values,
            self.missing + other.missing,
            self.apart + other.apart,
            self.most,
            self.whole and other.whole,
        )
        return both.thinned()

    def thinned(self) -> "ValueCounts":
        most = self.most
        if most is None or self.values.height <= (
            most if self.whole or most == MOST_POINTS else _SHOWN
        ):
            return self
        points = MOST_POINTS // 2 if most == MOST_POINTS else _SHOWN // 2
        ordered = self.values.sort("value")
        ranks = ordered["count"].cum_sum().to_numpy()
        kept = np.unique(np.searchsorted(ranks, np.linspace(0, ranks[-1], points)))
        counts = np.diff(ranks[kept], prepend=0)
        return replace(
            self,
            values=pl.DataFrame({"value": ordered["value"].gather(kept), "count": counts}),
            whole=False,
        )

    @property
    def present(self) -> int:
        return int(self.values["count"].sum())

    def unusable(self, name: str) -> str | None:
        distinct = self.values.height if self.whole else self.apart
        return judge_values(self.values["value"].alias(name), self.present, distinct)

    def proxy(self, name: str) -> pl.Series:
        """A column with the same values in the same shares, and a gap if there is one."""
        ordered = self.values.sort("value")
        counts = ordered["count"].to_numpy()
        repeats = np.maximum(np.rint(counts * min(_PROXY_ROWS / max(self.present, 1), 1)), 1)
        repeats = repeats.astype(np.int64) if self.values.height > 2 else 1
        column = ordered["value"].gather(np.repeat(np.arange(len(counts)), repeats))
        return column.alias(name).extend_constant(None, int(self.missing > 0))

    def covariate(self, name: str, rule: Rule) -> Covariate:
        column = self.proxy(name)
        covariate = encode_column(column, rule)[0]
        if covariate.cuts is None:
            if not self.whole:
                raise too_many_levels(name, self.apart)
            return covariate
        levels = covariate.levels
        if not self.whole and not column.dtype.is_temporal():  # the ends of its bins were not seen
            levels = pl.Series(binning.edge_labels(covariate.cuts))
        return replace(covariate, levels=levels, values=None, pivot=pivot_of(as_numbers(column)))
