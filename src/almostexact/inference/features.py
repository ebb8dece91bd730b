"""The regressors that outcome models and the smoother use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from almostexact.encoding.data import Covariate, EncodedData
from almostexact.importance.by_level import level_moments, level_totals
from almostexact.importance.design_matrix import DesignMatrix, Slope, one_hot_penalty
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints

_MOST_SLOPES = 12  # a covariate with more bins is near enough to linear within each
_COMMON_SLOPE, _BIN_SLOPE = 0.1, 4.0  # penalties, beside 1 for a level: one slope is preferred


@dataclass(frozen=True)
class LevelTotals:
    """What the regressors are made from, for each covariate in use. It adds up over partitions."""

    counts: dict[int, Floats]  # by code
    sums: dict[int, Floats]  # of a binned covariate's values, by code
    squares: dict[int, float]


@dataclass(frozen=True)
class Features:
    """A dummy for each level; for a binned covariate also its value, and a slope in each bin."""

    design: DesignMatrix
    penalty: Floats  # the shape of the ridge penalty; the last column is the free intercept


def count_levels(data: EncodedData, unused: Bools | None = None) -> LevelTotals:
    ones, found = np.ones(data.rows), LevelTotals({}, {}, {})

    def count(j: int) -> Floats:
        covariate, codes = data.covariates[j], data.codes[j]
        size = covariate.size + covariate.has_missing
        if covariate.values is not None:
            _, found.sums[j], squares = level_moments(codes, covariate, ones, size)
            found.squares[j] = float(squares.sum())
        return level_totals(codes, ones, size)

    used = [j for j in range(len(data.covariates)) if unused is None or not unused[j]]
    return replace(
        found,
        counts=dict(zip(used, parallel.each(count, used, rows=data.rows // 4), strict=True)),
    )


def features(data: EncodedData, counted: LevelTotals) -> Features:
    sizes = [covariate.size + covariate.has_missing for covariate in data.covariates]
    ranked: list[Ints] = [np.zeros(0, np.int64)] * len(sizes)
    for j, counts in counted.counts.items():
        ranked[j] = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    binned = [j for j in counted.counts if j in counted.sums]
    slopes = [own for j in binned for own in _slopes(j, data.covariates[j], counted)]
    ridge = [
        _BIN_SLOPE if own.by_level else _COMMON_SLOPE for own in slopes for _ in range(own.width)
    ]
    design = DesignMatrix.build(data.codes, ranked, sizes, slopes, intercept=True)
    shape = np.diag(np.concatenate([np.zeros(design.edges[-1]), ridge, [0.0]]))
    shape[: design.edges[-1], : design.edges[-1]] = one_hot_penalty(np.diff(design.edges))
    return Features(design, shape)


def _slopes(j: int, covariate: Covariate, counted: LevelTotals) -> list[Slope]:
    """A binned covariate's values, standardised, with the mean in place of a missing one."""
    counts = counted.counts[j]
    if not (known := counts[: covariate.size].sum()):
        return []
    mean = counted.sums[j].sum() / known
    spread = np.sqrt(max(counted.squares[j] - known * mean**2, 0) / counts.sum())
    if spread <= 1e-12:
        return []
    common = Slope(j, covariate, mean, spread)
    if len(counts) > _MOST_SLOPES:
        return [common]
    return [common, common._replace(centres=counted.sums[j] / np.maximum(counts, 1))]


def penalty(covariates: Sequence[Covariate], counted: LevelTotals) -> Floats:
    """The penalty alone, which needs no rows."""
    empty = tuple(replace(c, values=None if c.cuts is None else np.zeros(0)) for c in covariates)
    return features(
        EncodedData(empty, np.zeros((len(empty), 0), np.uint8), np.zeros(0, bool)), counted
    ).penalty
