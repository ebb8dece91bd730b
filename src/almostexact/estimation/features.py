"""The regressors that outcome models and the smoother use."""

from dataclasses import dataclass

import numpy as np

from almostexact.encoding.sample import Covariate, Sample
from almostexact.importance.design import Design, Number, level_totals, one_hot_penalty
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints

_MOST_SLOPES = 12  # a covariate with more bins is near enough to linear within each


@dataclass(frozen=True)
class Features:
    """A dummy for each level; for a binned covariate also its value, and a slope in each bin."""

    design: Design
    penalty: Floats  # the shape of the ridge penalty; the last column is the free intercept


def features(sample: Sample, used: Bools) -> Features:
    ones = np.ones(sample.rows)
    sizes = [covariate.size + covariate.has_missing for covariate in sample.covariates]

    def rank(j: int) -> Ints:
        if not used[j]:
            return np.zeros(0, np.int64)
        counts = level_totals(sample.codes[j], ones, sizes[j])
        return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]

    ranked = parallel.each(rank, range(len(sizes)), rows=sample.rows // 4)
    numbers, ridge = [], []
    for j, covariate in enumerate(sample.covariates):
        if used[j] and (scaled := _standardised(covariate)) is not None:
            numbers.append(Number(scaled))
            ridge.append(0.1)  # so that the common slope is preferred to the bins' own
            if sizes[j] <= _MOST_SLOPES:
                counts = np.maximum(level_totals(sample.codes[j], ones, sizes[j]), 1)
                centres = level_totals(sample.codes[j], scaled, sizes[j]) / counts
                numbers.append(Number(scaled - centres.take(sample.codes[j]), j))
                ridge += [4.0] * sizes[j]
    design = Design.build(sample.codes, ranked, sizes, [*numbers, Number(ones)])
    penalty = np.diag(np.concatenate([np.zeros(design.edges[-1]), ridge, [0.0]]))
    penalty[: design.edges[-1], : design.edges[-1]] = one_hot_penalty(np.diff(design.edges))
    return Features(design, penalty)


def _standardised(covariate: Covariate) -> Floats | None:
    """A binned covariate's values, with the mean where one is missing."""
    if covariate.values is None or np.isnan(covariate.values).all():
        return None
    scaled = covariate.values / (np.nanmax(np.abs(covariate.values)) or 1.0)
    scaled = np.nan_to_num(scaled - np.nanmean(scaled))
    return scaled / spread if (spread := scaled.std()) > 0 else None
