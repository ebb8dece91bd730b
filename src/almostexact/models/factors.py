"""Simple functions of one covariate. A flexible model is a weighted sum of their products."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from almostexact.encoding.data import Covariate, EncodedData, name_order
from almostexact.encoding.levels import FEW_VALUES, pivot_of
from almostexact.runtime.arrays import Bools, Floats, Ints

_KNOTS = 64  # quantiles of a quantity
_MOST_LEVELS = 100  # of one covariate; its rarer levels have no factor
_MOST_MAIN = 500  # factors of a linear model, whose fit is cubic in them
_FEWEST_ROWS = 3  # of a level that has one


class Kind(IntEnum):
    """Saved studies hold these numbers."""

    LEVEL = 0  # the code is the knot
    OTHER_LEVELS = 1
    LINEAR = 2
    EXCESS = 3  # over the knot, or zero
    SHORTFALL = 4
    ABOVE = 5  # 1 above the knot, or else 0
    AT_MOST = 6


def quantity(covariate: Covariate, codes: Ints) -> Floats | None:
    """NaN where missing. None if the covariate holds labels."""
    if covariate.values is not None:
        return covariate.values
    if not covariate.numeric or covariate.size <= 2:
        return None
    return np.append(np.array(covariate.levels.to_list(), float), np.nan)[codes]


def of_values(kind: int, knot: float, values: np.ndarray) -> np.ndarray:
    """`values` are codes for the first two kinds, and standardised quantities for the others."""
    match int(kind):  # numpy compares its integers with an enum slowly
        case Kind.LEVEL:
            return values == knot
        case Kind.OTHER_LEVELS:
            return values != knot
        case Kind.LINEAR:
            return values
        case Kind.EXCESS:
            return np.maximum(values - knot, 0)
        case Kind.SHORTFALL:
            return np.maximum(knot - values, 0)
        case Kind.ABOVE:
            return values > knot
        case _:
            return values <= knot


@dataclass(frozen=True)
class Factors:
    """They are in an order of their own, so that of the columns and the labels is irrelevant."""

    covariates: Ints
    kinds: Ints
    knots: Floats
    main: Ints  # the factors that make up a linear model: each quantity, and all levels but one
    scales: Floats  # for each covariate: its least value, its greatest, its mean and its spread

    @classmethod
    def of(cls, data: EncodedData, used: Bools) -> "Factors":
        """Of the covariates that are `used`."""
        scales = np.zeros((len(data.covariates), 4))
        listed: list[tuple[int, int, float]] = []
        support: dict[int, float] = {}  # the rows behind each factor of a linear model
        for j in filter(used.__getitem__, name_order(data.names)):
            covariate, codes = data.covariates[j], data.codes[j]
            values = quantity(covariate, codes)
            if values is not None and len(known := values[~np.isnan(values)]):
                scales[j] = _scale(known)
            if values is not None and scales[j, 3]:
                support[len(listed)] = np.inf
                listed.append((j, Kind.LINEAR, 0.0))
                knots = _knots(standardised(values, scales[j]))
                listed += [(j, kind, knot) for knot in knots for kind in _WITH_KNOTS]
            for rank, code in _levels(covariate, codes):
                if rank:
                    support[len(listed)] = int(np.count_nonzero(codes == code))
                listed += [(j, Kind.LEVEL, code), (j, Kind.OTHER_LEVELS, code)]
        main = np.sort(sorted(support, key=lambda k: -support[k])[:_MOST_MAIN]).astype(int)
        covariates, kinds, knots = np.array(listed, float).reshape(-1, 3).T
        return cls(covariates.astype(int), kinds.astype(int), knots, main, scales)


_WITH_KNOTS = (Kind.EXCESS, Kind.SHORTFALL, Kind.ABOVE, Kind.AT_MOST)


def _scale(known: Floats) -> tuple[float, float, float, float]:
    ordered = np.sort(known)
    origin, unit = pivot_of(ordered)
    near_one = (ordered - origin) / unit
    return ordered[0], ordered[-1], origin + unit * near_one.mean(), unit * near_one.std()


def standardised(values: Floats, scale: Floats) -> Floats:
    """Held within the range that was seen, and with the mean in place of a missing value."""
    least, greatest, mean, spread = scale
    return np.nan_to_num((np.clip(values, least, greatest) - mean) / spread)


def _knots(values: Floats) -> Floats:
    """Midway between neighbouring values, so that rounding cannot move a row across one."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return np.zeros(0)
    shares = np.arange(1, _KNOTS) / _KNOTS
    below = np.searchsorted(distinct, np.quantile(values, shares, method="lower"))
    below = np.unique(np.minimum(below, len(distinct) - 2))
    return np.asarray((distinct[below] + distinct[below + 1]) / 2)


def _levels(covariate: Covariate, codes: Ints) -> list[tuple[int, int]]:
    """The rank by frequency and the code of each level that gets factors. Missing is a level."""
    counts = np.bincount(codes, minlength=covariate.size + 1)
    if covariate.values is not None or (covariate.numeric and covariate.size > FEW_VALUES):
        some_missing = _FEWEST_ROWS <= counts[-1] < len(codes)
        return [(1, covariate.size)] if some_missing else []
    first_rows = np.full(len(counts), len(codes))
    first_rows[codes[::-1]] = np.arange(len(codes))[::-1]
    ranked = np.lexsort((first_rows, -counts))[:_MOST_LEVELS]
    levels = list(enumerate(ranked[counts[ranked] >= _FEWEST_ROWS].tolist()))
    return levels if len(levels) > 2 else levels[1:]


class FactorValues:
    """The factors on some rows. Each covariate is standardised once."""

    def __init__(self, factors: Factors, data: EncodedData) -> None:
        self.factors, self.data = factors, data
        self._standardised: dict[int, Floats] = {}

    def source(self, factor: int) -> np.ndarray:
        """The codes or the standardised values that the factor is a function of."""
        j = int(self.factors.covariates[factor])
        if int(self.factors.kinds[factor]) <= Kind.OTHER_LEVELS:
            return self.data.codes[j]
        if j not in self._standardised:
            values = quantity(self.data.covariates[j], self.data.codes[j])
            assert values is not None
            self._standardised[j] = standardised(values, self.factors.scales[j])
        return self._standardised[j]

    def of(self, factor: int) -> np.ndarray:
        own = self.factors
        return of_values(own.kinds[factor], own.knots[factor], self.source(factor))
