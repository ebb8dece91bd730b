"""How alike the arms are before and after matching, on the covariates' original values."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from almostexact.encoding.levels import FEW_VALUES
from almostexact.encoding.sample import Covariate, Sample
from almostexact.estimation import balance_kernel
from almostexact.estimation.weighting import ARMS, Weighting, effective_size
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats, Ints

# A row's kind is 3 * arm + its part in the estimand.
OTHER, MATCHED, UNMATCHED = 0, 1, 2
KINDS = 6
_COUNTED, _WEIGHTED = 0, 1
MISSING_LEVEL = "(missing)"


@dataclass(frozen=True)
class Sums:
    """Arrays are [line of the table, kind of row, counted or weighted]."""

    covariate: str
    levels: list[str | None]  # None for a line of quantities
    size: Floats
    first: Floats  # the sum of (value - offset) / unit
    second: Floats  # the sum of its square
    offset: float = 0.0
    unit: float = 1.0


def balance(sample: Sample, weighting: Weighting, estimand: str) -> pl.DataFrame:
    weights, is_target = weighting.weights(estimand), weighting.roles(estimand)[0]
    matched = is_target & (weighting.targets > 0)
    offered = np.logical_or.reduce([~run.held for run in weighting.runs])
    unmatched = is_target & offered & ~matched
    kinds = 3 * sample.treated.view(np.uint8) + matched + 2 * unmatched.view(np.uint8)

    def one(j: int) -> list[Sums]:
        covariate = sample.covariates[j]
        totals = np.zeros((KINDS, covariate.size + 1, 2))
        balance_kernel.tally(sample.codes[j], kinds, weights, totals)
        own = [] if covariate.values is None else [_value_sums(covariate, kinds, weights)]
        return own + level_sums(covariate, totals.transpose(1, 0, 2))

    sums = parallel.each(one, range(len(sample.covariates)), rows=sample.rows // 4)
    sizes = [effective_size(weights * (sample.treated == arm)) for arm in ARMS["ate"]]
    return balance_table([part for parts in sums for part in parts], estimand, sizes)


def _value_sums(covariate: Covariate, kinds: Ints, weights: Floats) -> Sums:
    assert covariate.values is not None
    known = ~np.isnan(covariate.values)
    scaled, offset, unit = _rescale(covariate.values[known])
    kinds, both = kinds[known].astype(np.intp), (1.0, weights[known])
    powers = [
        np.stack([np.bincount(kinds, term * weight, KINDS) for weight in both], axis=-1)[None]
        for term in (np.ones(len(scaled)), scaled, scaled * scaled)
    ]
    return Sums(covariate.name, [None], powers[0], powers[1], powers[2], offset, unit)


def _rescale(values: Floats) -> tuple[Floats, float, float]:
    """Values near 1 and near their origin, whose squares neither overflow nor cancel."""
    offset = float(values[len(values) // 2]) if len(values) else 0.0
    unit = float(np.abs(values - offset).max(initial=0)) or 1.0
    return (values - offset) / unit, offset, unit


def level_sums(covariate: Covariate, totals: Floats) -> list[Sums]:
    """The lines that follow from totals by code. Numbers that may be codes get both kinds."""
    known, parts = totals[:-1], []
    size = known.sum(axis=0, keepdims=True)
    if covariate.cuts is None:
        if covariate.numeric:
            scaled, offset, unit = _rescale(np.array(covariate.levels.to_list(), float))
            first, second = (np.einsum("l,lkh->kh", scaled**power, known)[None] for power in (1, 2))
            parts.append(Sums(covariate.name, [None], size, first, second, offset, unit))
        if not covariate.numeric or 2 < covariate.size <= FEW_VALUES:
            shown = slice(1 if covariate.size == 2 else 0, None)
            labels: list[str | None] = [str(level) for level in covariate.levels[shown]]
            sizes = np.broadcast_to(size, known[shown].shape)
            parts.append(Sums(covariate.name, labels, sizes, known[shown], known[shown]))
    if covariate.has_missing:
        parts.append(
            Sums(covariate.name, [MISSING_LEVEL], size + totals[-1:], totals[-1:], totals[-1:])
        )
    return parts


def balance_table(parts: list[Sums], estimand: str, sizes: list[float]) -> pl.DataFrame:
    """Differences are divided by the spread before matching in the arm that the estimand is for."""
    lines = [len(part.levels) for part in parts]
    size, first, second = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("size", "first", "second")
    )
    offset, unit = (
        np.repeat([getattr(p, name) for p in parts], lines) for name in ("offset", "unit")
    )

    def moments(kinds: list[int], how: int, units: float | None = None) -> tuple[Floats, Floats]:
        total, ones, squares = (sums[:, kinds, how].sum(axis=1) for sums in (size, first, second))
        mean, count = ones / total, total if units is None else np.float64(units)
        variance = squares / total - mean**2
        return mean, np.where(variance > 1e-13 * squares / total, variance, 0) * count / (count - 1)

    with np.errstate(divide="ignore", invalid="ignore"):
        arms = [[3 * arm + part for part in (OTHER, MATCHED, UNMATCHED)] for arm in (0, 1)]
        before = [moments(kinds, _COUNTED) for kinds in arms]
        after = [moments(kinds, _WEIGHTED, units) for kinds, units in zip(arms, sizes, strict=True)]
        matched, unmatched = (
            moments([part, 3 + part], _COUNTED)[0] for part in (MATCHED, UNMATCHED)
        )
        variance = np.mean([before[arm][1] for arm in ARMS[estimand]], axis=0)
        # Where that arm does not vary, the spread of all rows gives the scale.
        spread = np.sqrt(np.where(variance > 0, variance, moments([*range(KINDS)], _COUNTED)[1]))

        def standardised(difference: Floats) -> Floats:
            return np.where(spread > 0, difference / spread, difference * 0)

        columns = {
            "mean_treated_before": before[1][0] * unit + offset,
            "mean_control_before": before[0][0] * unit + offset,
            "mean_treated_after": after[1][0] * unit + offset,
            "mean_control_after": after[0][0] * unit + offset,
            "smd_before": standardised(before[1][0] - before[0][0]),
            "smd_after": standardised(after[1][0] - after[0][0]),
            "variance_ratio_before": before[1][1] / before[0][1],
            "variance_ratio_after": after[1][1] / after[0][1],
            "mean_unmatched": unmatched * unit + offset,
            "smd_unmatched": standardised(unmatched - matched),
            "ess_treated": np.full(len(unit), sizes[1]),
            "ess_control": np.full(len(unit), sizes[0]),
        }
    return pl.DataFrame(
        [
            pl.Series(
                "covariate", [part.covariate for part in parts for _ in part.levels], pl.String
            ),
            pl.Series("level", [level for part in parts for level in part.levels], pl.String),
            *(
                pl.Series(name, np.where(np.isfinite(values), values, np.nan), nan_to_null=True)
                for name, values in columns.items()
            ),
        ]
    )
