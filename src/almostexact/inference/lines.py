"""The means that calibration brings together: of each quantity, each level and each missing value."""

from dataclasses import dataclass

import numpy as np

from almostexact.encoding.data import Covariate, EncodedData
from almostexact.encoding.levels import FEW_VALUES, pivot_of
from almostexact.importance import design_kernel
from almostexact.importance.by_level import add_lines, level_moments, level_totals
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats

_MOST_LINES = 400  # of levels; the fit is quadratic in them, so the rarest are left out


@dataclass(frozen=True)
class Totals:
    """Of some weights, for each covariate. They add up over partitions."""

    by_code: list[Floats]
    powers: Floats  # of a binned covariate's rescaled values, and of their squares

    @classmethod
    def of(cls, data: EncodedData, weights: Floats) -> "Totals":
        powers = np.zeros((len(data.covariates), 2))

        def one(j: int) -> Floats:
            covariate = data.covariates[j]
            if covariate.values is not None:
                moments = level_moments(data.codes[j], covariate, weights, covariate.size + 1)
                powers[j] = moments[1:].sum(axis=1)
            return level_totals(data.codes[j], weights, covariate.size + 1)

        return cls(parallel.each(one, range(len(powers)), rows=data.rows // 4), powers)

    @property
    def size(self) -> float:
        return float(self.by_code[0].sum())


@dataclass(frozen=True)
class Lines:
    """Each is a function of one covariate, with a mean of 0 and a spread of 1 among the targets.

    A line is 0 where its covariate is missing, so it compares the means of the known values.
    """

    tables: dict[int, Floats]  # by covariate: its lines by its codes
    scales: dict[int, tuple[float, float]]  # by binned covariate: the mean and spread of its values

    @classmethod
    def of(cls, donors: EncodedData, targets: Totals, used: Bools) -> "Lines":
        tables, scales = {}, {}
        levels = np.array([0 if c.cuts is not None else c.size for c in donors.covariates])[used]
        most = int(min(levels.max(initial=1), _MOST_LINES))
        while most > 2 and np.minimum(levels, most).sum() > _MOST_LINES:
            most -= 1
        for j in np.flatnonzero(used).tolist():
            covariate, counts = donors.covariates[j], targets.by_code[j]
            on_offer = np.bincount(donors.codes[j], minlength=len(counts)) > 0
            tables[j] = _by_code(covariate, counts, on_offer, most)
            if (
                covariate.values is not None
                and (known := counts[:-1].sum())
                and on_offer[:-1].any()
            ):
                mean, square = targets.powers[j] / known
                spread = np.sqrt(square - mean**2) if square - mean**2 > 1e-13 * square else 0
                scales[j] = mean, spread or float(np.nanstd(covariate.rescaled())) or 1.0
        return cls(tables, scales)

    def _values(self, data: EncodedData, j: int) -> Floats:
        mean, spread = self.scales[j]
        return np.nan_to_num((data.covariates[j].rescaled() - mean) / spread, copy=False)

    def matrix(self, data: EncodedData) -> Floats:
        """Lines by rows."""
        by_code = (table[:, data.codes[j]] for j, table in self.tables.items())
        return np.vstack([*by_code, *(self._values(data, j) for j in self.scales)])

    def combined(self, data: EncodedData, coefficients: Floats) -> Floats:
        """`coefficients @ matrix`, without the matrix."""
        found = np.zeros(data.rows)
        *by_table, slopes = np.split(
            coefficients, np.cumsum([len(own) for own in self.tables.values()])
        )
        effects = {j: own @ self.tables[j] for j, own in zip(self.tables, by_table, strict=True)}

        def part(span: tuple[int, int]) -> None:
            rows = slice(*span)
            for j, own in effects.items():
                if own.any():
                    design_kernel.add_level_effects(data.codes[j, rows], own, found[rows])
            for (j, (mean, spread)), slope in zip(self.scales.items(), slopes, strict=True):
                add_lines(data.codes[j], data.covariates[j], mean, slope / spread, rows, found)

        parallel.each(part, parallel.spans(data.rows, 1 << 16), rows=data.rows // 4)
        return found

    def means(self, totals: Totals) -> Floats:
        by_code = (table @ totals.by_code[j] for j, table in self.tables.items())
        by_value = (
            (totals.powers[j, 0] - mean * totals.by_code[j][:-1].sum()) / spread
            for j, (mean, spread) in self.scales.items()
        )
        return np.hstack([*by_code, *by_value]) / totals.size


def _by_code(covariate: Covariate, counts: Floats, on_offer: Bools, most: int) -> Floats:
    """No weights can make up for a level that no donor has, so it counts as unknown."""
    codes, lines = np.arange(len(counts)), []
    known = codes < covariate.size
    if covariate.cuts is None:
        if covariate.numeric and covariate.size > 2:
            values = np.array([*covariate.levels.to_list(), 0], float)
            origin, unit = pivot_of(values[:-1])
            lines.append(_standardised((values - origin) / unit, counts * known, known))
        if not covariate.numeric or covariate.size <= FEW_VALUES:
            shared = known & on_offer
            ranked = np.argsort(-counts, kind="stable")
            commonest = ranked[shared[ranked]][: 1 if covariate.size == 2 else most]
            lines += [_standardised(codes == code, counts * shared, shared) for code in commonest]
    if on_offer[-1] and on_offer[:-1].any():
        lines.append(_standardised(~known, counts, codes >= 0))
    return np.array(lines).reshape(-1, len(counts))


def _standardised(values: np.ndarray, counts: Floats, known: Bools) -> Floats:
    if not counts.any():
        return np.zeros(len(values))
    centred = values - np.average(values, weights=counts)
    spread = np.sqrt(np.average(centred**2, weights=counts))
    # Where the targets do not vary, the scale is that of a level which one of them has.
    return known * centred / (spread if spread > 1e-9 else 1 / np.sqrt(max(counts.sum(), 1)))
