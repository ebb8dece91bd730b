"""Each covariate's distribution in each arm, before and after matching.

A cell is a stage and an arm. Its weights are scaled to a mean of 1, so that they add up to its units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import Covariate, EncodedData
from almostexact.encoding.levels import FEW_VALUES, pivot_of
from almostexact.inference.design import Design
from almostexact.inference.weights import Weights
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats

BEFORE, AFTER = 0, 1
MOST_SAMPLED = 200_000  # rows of a cell that an engine brings together, for quantiles
Sample = tuple[Floats, Floats]  # values in rising order, and their weights


@dataclass(frozen=True)
class Description:
    """Arrays start with [stage, arm]."""

    covariate: Covariate
    counts: Floats  # of each code, and last of missing values
    powers: Floats | None  # of a quantity: the sums of w, wx, wxx, wxxx and ww, for its rescaled x

    @property
    def shares(self) -> Floats:
        """Of each level, among the values that are known."""
        return _ratio(self.counts[..., :-1], self.counts[..., :-1].sum(axis=-1, keepdims=True))

    def _moment(self, power: int) -> Floats:
        assert self.powers is not None
        return _ratio(self.powers[..., power], self.powers[..., 0])

    @property
    def means(self) -> Floats:
        offset, unit = _pivot(self.covariate)
        return self._moment(1) * unit + offset

    @property
    def _variances(self) -> Floats:
        variances = self._moment(2) - self._moment(1) ** 2
        return np.where(variances <= 1e-13 * self._moment(2), 0, variances)

    @property
    def deviations(self) -> Floats:
        """With Bessel's correction, for the effective number of units."""
        assert self.powers is not None
        squares = self.powers[..., 0] ** 2
        correction = _ratio(squares, np.maximum(squares - self.powers[..., 4] * (1 + 1e-12), 0))
        return np.sqrt(self._variances * correction) * _pivot(self.covariate)[1]

    @property
    def skewness(self) -> float:
        """In both arms together, before matching."""
        assert self.powers is not None
        sums = self.powers[BEFORE].sum(axis=0)
        mean, second, third = _ratio(sums[1:4], sums[0])
        variance = second - mean**2
        central = third - 3 * mean * second + 2 * mean**3
        return float(central / variance**1.5) if variance > 1e-13 * second else 0.0

    @property
    def differences(self) -> Floats:
        """For each stage, the size of the difference over the arms' pooled spread at that stage."""
        if self.powers is not None:
            distances = np.abs(self.means[:, 1] - self.means[:, 0])
            spreads = np.hypot(*self.deviations.T) / np.sqrt(2)
            same = (spreads == 0) & (distances <= 1e-12 * np.abs(self.means[:, 0]))
            return np.where(same, 0, _ratio(distances, spreads))
        # Yang and Dalton's (2012) Mahalanobis distance, in closed form by Sherman and Morrison.
        control, treated = self.shares.transpose(1, 0, 2)
        terms = (treated - control) ** 2 / np.maximum((treated + control) / 2, 1e-300)
        total = terms.sum(axis=1)
        return np.sqrt(_ratio(total, np.maximum(1 - total / 4 - 1e-12, 0)))


class Descriptions:
    def __init__(self, design: Design, estimand: str) -> None:
        self._design = design
        inputs = len(design.encoder.inputs)
        self._data = design.rows.map(attrgetter("data")).map(EncodedData.first, inputs)
        after = design.weights.map(Weights.for_estimand, estimand)
        before = after.map(np.ones_like) if design.unit_weights is None else design.unit_weights
        self._weights = before, after
        bins = design.options.bins
        codes = {name for name in bins if bins[name] is None} if isinstance(bins, dict) else set()
        covariates = design.encoder.covariates[:inputs]
        quantities = [_is_quantity(own) and own.name not in codes for own in covariates]
        sizes, sums = design.backend.total(
            self._data.map(_sums, before, after, quantities), "Describing"
        )
        self.units = sizes[..., 0].round().astype(int)
        self.effective = np.nan_to_num(_ratio(sizes[..., 1] ** 2, sizes[..., 2]))
        scales = np.nan_to_num(_ratio(sizes[..., 0], sizes[..., 1]))[..., None]
        self.covariates = [
            Description(covariate, counts * scales, powers if quantity else None)
            for covariate, quantity, (counts, powers) in zip(
                covariates, quantities, sums, strict=True
            )
        ]

    @cached_property
    def sampled(self) -> bool:
        """Whether `samples` may leave rows out."""
        return self._design.sharded is not None and bool(self.units.max() > MOST_SAMPLED)

    def samples(self, names: Sequence[str]) -> dict[str, list[list[Sample]]]:
        """For each of these quantities, its known values by [stage][arm]."""
        if not names:
            return {}
        chosen = np.isin(self._design.encoder.inputs, list(names))
        found: dict[str, list[list[Sample]]] = {name: [] for name in names}
        for weights in self._weights:
            rows, own = self._draw(self._data.map(EncodedData.select, chosen), weights)
            for covariate, codes in zip(rows.covariates, rows.codes, strict=True):
                values = _values(covariate, codes)
                arms = (~np.isnan(values) & (rows.treated == arm) for arm in (False, True))
                found[covariate.name].append([_in_order(values[arm], own[arm]) for arm in arms])
        return found

    def _draw(
        self, data: Partitioned[EncodedData], weights: Partitioned[Floats]
    ) -> tuple[EncodedData, Floats]:
        used, most = weights.map(np.flatnonzero), MOST_SAMPLED if self.sampled else self.units.max()
        rows, (own,) = self._design.sampler.among(data, used).draw(
            data.map(EncodedData.take, used), most, weights.map(np.take, used)
        )
        return rows, own


def quantiles(sample: Sample, shares: Sequence[float]) -> Floats:
    """Weights of mean 1 count as frequencies, so equal weights give the usual linear quantiles."""
    values, weights = sample
    if not len(values):
        return np.full(len(shares), np.nan)
    ends = np.cumsum(weights / weights.mean())
    ranks = 1 + (len(values) - 1) * np.array(shares)
    low, high = (
        values[np.minimum(np.searchsorted(ends, np.floor(ranks) + step - 1e-6), len(values) - 1)]
        for step in (0, 1)
    )
    return low + (ranks % 1) * (high - low)


def _in_order(values: Floats, weights: Floats) -> Sample:
    order = np.argsort(values)
    return values[order], weights[order]


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below == 0, np.nan, below)


def _is_quantity(covariate: Covariate) -> bool:
    return covariate.cuts is not None or (covariate.numeric and covariate.size > FEW_VALUES)


def _level_values(covariate: Covariate) -> Floats:
    return np.array([*covariate.levels.to_list(), np.nan], float)


def _pivot(covariate: Covariate) -> tuple[float, float]:
    return covariate.pivot if covariate.cuts is not None else pivot_of(_level_values(covariate))


def _values(covariate: Covariate, codes: np.ndarray) -> Floats:
    return _level_values(covariate)[codes] if covariate.values is None else covariate.values


def _sums(
    data: EncodedData, before: Floats, after: Floats, quantities: list[bool]
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """They add up over partitions. The first has each cell's units, weights and squared weights."""
    arms = data.treated.astype(np.intp)
    sizes = [[np.bincount(arms, own, 2) for own in (w > 0, w, w * w)] for w in (before, after)]

    def one(j: int) -> tuple[Floats, Floats]:
        covariate, codes = data.covariates[j], data.codes[j]
        cells = arms * (covariate.size + 1) + codes
        counts = np.array([np.bincount(cells, w, 2 * covariate.size + 2) for w in (before, after)])
        powers = np.zeros((2, 2, 5))
        if quantities[j]:
            (offset, unit), known = _pivot(covariate), codes < covariate.size
            x = np.where(known, (_values(covariate, codes) - offset) / unit, 0)
            for stage, w in enumerate((before * known, after * known)):
                terms = (w, w * x, w * x * x, w * x * x * x, w * w)
                powers[stage] = np.transpose([np.bincount(arms, term, 2) for term in terms])
        return counts.reshape(2, 2, -1), powers

    each = parallel.each(one, range(len(quantities)), rows=data.rows)
    return np.transpose(sizes, (0, 2, 1)), each
