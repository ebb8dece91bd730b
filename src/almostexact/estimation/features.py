"""The regressors that outcome models and the smoother use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from almostexact.encoding.sample import Covariate, Sample
from almostexact.importance.design import Design, Number, level_totals, one_hot_penalty
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints

_MOST_SLOPES = 12  # a covariate with more bins is near enough to linear within each
_COMMON_SLOPE, _BIN_SLOPE = 0.1, 4.0  # penalties, beside 1 for a level: one slope is preferred


@dataclass(frozen=True)
class Tally:
    """What the regressors are made from, for each covariate in use. It adds up over shards."""

    counts: dict[int, Floats]  # by code
    sums: dict[int, Floats]  # of a binned covariate's values, by code
    squares: dict[int, float]

    def without(self, covariates: Bools) -> "Tally":
        return replace(
            self, counts={j: counts for j, counts in self.counts.items() if not covariates[j]}
        )


@dataclass(frozen=True)
class Features:
    """A dummy for each level; for a binned covariate also its value, and a slope in each bin."""

    design: Design
    penalty: Floats  # the shape of the ridge penalty; the last column is the free intercept


def tally(sample: Sample, unused: Bools | None = None) -> Tally:
    ones, found = np.ones(sample.rows), Tally({}, {}, {})

    def count(j: int) -> Floats:
        covariate, codes = sample.covariates[j], sample.codes[j]
        size = covariate.size + covariate.has_missing
        if covariate.values is not None:
            values = np.nan_to_num(covariate.rescaled())
            found.sums[j] = level_totals(codes, values, size)
            found.squares[j] = float(np.square(values).sum())
        return level_totals(codes, ones, size)

    used = [j for j in range(len(sample.covariates)) if unused is None or not unused[j]]
    return replace(
        found,
        counts=dict(zip(used, parallel.each(count, used, rows=sample.rows // 4), strict=True)),
    )


def features(sample: Sample, counted: Tally) -> Features:
    sizes = [covariate.size + covariate.has_missing for covariate in sample.covariates]
    ranked: list[Ints] = [np.zeros(0, np.int64)] * len(sizes)
    numbers, ridge = [], []
    for j, counts in counted.counts.items():
        ranked[j] = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        known = counts[: sample.covariates[j].size].sum()
        if j not in counted.sums or not known:
            continue
        # Values are standardised, with the mean in place of a missing one.
        mean = counted.sums[j].sum() / known
        spread = np.sqrt(max(counted.squares[j] - known * mean**2, 0) / counts.sum())
        if spread > 1e-12:
            values = sample.covariates[j].rescaled()
            numbers.append(Number(np.nan_to_num(values - mean) / spread))
            ridge.append(_COMMON_SLOPE)
            if sizes[j] <= _MOST_SLOPES:
                centres = counted.sums[j] / np.maximum(counts, 1)
                numbers.append(
                    Number(np.nan_to_num(values - centres.take(sample.codes[j])) / spread, j)
                )
                ridge += [_BIN_SLOPE] * sizes[j]
    design = Design.build(sample.codes, ranked, sizes, [*numbers, Number(np.ones(sample.rows))])
    shape = np.diag(np.concatenate([np.zeros(design.edges[-1]), ridge, [0.0]]))
    shape[: design.edges[-1], : design.edges[-1]] = one_hot_penalty(np.diff(design.edges))
    return Features(design, shape)


def penalty(covariates: Sequence[Covariate], counted: Tally) -> Floats:
    """The penalty alone, which needs no rows."""
    empty = tuple(replace(c, values=None if c.cuts is None else np.zeros(0)) for c in covariates)
    return features(
        Sample(empty, np.zeros((len(empty), 0), np.uint8), np.zeros(0, bool), None), counted
    ).penalty
