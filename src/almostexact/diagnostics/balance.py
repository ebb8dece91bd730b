"""How alike the arms are before and after matching, on the covariates' original values."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import polars as pl

from almostexact.diagnostics import balance_kernel
from almostexact.encoding.data import Covariate, EncodedData
from almostexact.encoding.levels import FEW_VALUES, pivot_of
from almostexact.importance.by_level import level_moments
from almostexact.inference.weights import ARMS, Weights, dot
from almostexact.runtime import parallel
from almostexact.runtime.adding import same
from almostexact.runtime.arrays import Floats, Ints
from almostexact.study import Study

# A row's kind is 3 * arm + its part in the estimand.
OTHER, MATCHED, UNMATCHED = 0, 1, 2
KINDS = 6
_COUNTED, _WEIGHTED = 0, 1
MISSING_LEVEL = "(missing)"


@dataclass(frozen=True)
class Sums:
    """Arrays are [line of the table, kind of row, counted or weighted]."""

    size: Floats
    first: Floats  # the sum of (value - offset) / unit
    second: Floats  # the sum of its square
    covariate: str = same()
    levels: Sequence[str | None] = same()  # None for a line of quantities
    pivot: tuple[float, float] = same()  # the offset and the unit


BalanceSums = tuple[list[Sums], Floats]  # and by arm, the sum of the weights and of their squares


def balances(study: Study, estimands: Sequence[str]) -> list[pl.DataFrame]:
    known = study.results.balances
    if lacking := [estimand for estimand in estimands if estimand not in known]:
        design = study.design
        data = design.rows.map(attrgetter("data"))
        stages = [design.weights]
        if study.options.balance:
            stages.append(design.weights.map(Weights.with_calibrated, None))
        before = design.unit_weights
        if before is not None:  # at a mean of 1, so that their sums count units
            total = design.backend.total(before.map(np.sum), "Balance")
            before = before.map(np.multiply, design.row_counts.included.sum() / total)
        asked = [
            data.map(_balance_sums, own, before, estimand) for estimand in lacking for own in stages
        ]
        sums = iter(design.backend.totals(asked, "Balance"))
        for estimand in lacking:
            table = known[estimand] = _balance_table(next(sums), estimand)
            if study.options.balance:
                matched = _balance_table(next(sums), estimand)["smd_after"].alias("smd_matched")
                table.insert_column(table.get_column_index("smd_after"), matched)
    return [known[estimand] for estimand in estimands]


def _balance_sums(
    data: EncodedData, weighting: Weights, before: Floats | None, estimand: str
) -> BalanceSums:
    """They add up over partitions. In a survey, a row counts for its weight `before` matching."""
    weights, is_target = weighting.for_estimand(estimand), weighting.roles(estimand)[0]
    matched = is_target & (weighting.targets > 0)
    offered = np.logical_or.reduce([~run.held for run in weighting.runs])
    unmatched = is_target & offered & ~matched
    kinds = 3 * data.treated.view(np.uint8) + matched + 2 * unmatched.view(np.uint8)
    counted = np.ones(data.rows) if before is None else before

    def one(j: int) -> list[Sums]:
        covariate = data.covariates[j]
        totals = np.zeros((KINDS, covariate.size + 1, 2))
        balance_kernel.tally(data.codes[j], kinds, weights, totals)
        if before is not None:
            surveyed = np.zeros_like(totals)
            balance_kernel.tally(data.codes[j], kinds, before, surveyed)
            totals[..., _COUNTED] = surveyed[..., _WEIGHTED]
        own = [] if covariate.values is None else [_value_sums(covariate, kinds, counted, weights)]
        return own + level_sums(covariate, totals.transpose(1, 0, 2))

    sums = parallel.each(one, range(len(data.covariates)), rows=data.rows // 4)
    arms = [weights * (data.treated == arm) for arm in ARMS["ate"]]
    return [part for parts in sums for part in parts], np.array(
        [[w.sum(), dot(w, w)] for w in arms]
    )


def _value_sums(covariate: Covariate, kinds: Ints, before: Floats, after: Floats) -> Sums:
    moments = [level_moments(kinds, covariate, own, KINDS) for own in (before, after)]
    size, first, second = np.stack(moments, axis=-1)[:, None]
    return Sums(size, first, second, covariate.name, [None], covariate.pivot)


def level_sums(covariate: Covariate, totals: Floats) -> list[Sums]:
    """The lines that follow from totals by code. Numbers that may be codes get both kinds."""
    known, parts = totals[:-1], []
    size = known.sum(axis=0, keepdims=True)
    if covariate.cuts is None:
        if covariate.numeric:
            values = np.array(covariate.levels.to_list(), float)
            offset, unit = pivot_of(values)
            first, second = (
                np.einsum("l,lkh->kh", ((values - offset) / unit) ** k, known)[None] for k in (1, 2)
            )
            parts.append(Sums(size, first, second, covariate.name, [None], (offset, unit)))
        if not covariate.numeric or 2 < covariate.size <= FEW_VALUES:
            shown = slice(1 if covariate.size == 2 else 0, None)
            labels = list(map(str, covariate.levels[shown]))
            sizes = np.broadcast_to(size, known[shown].shape)
            parts.append(Sums(sizes, known[shown], known[shown], covariate.name, labels, (0, 1)))
    if covariate.has_missing:
        gaps = totals[-1:]
        parts.append(Sums(size + gaps, gaps, gaps, covariate.name, [MISSING_LEVEL], (0, 1)))
    return parts


def _balance_table(summed: BalanceSums, estimand: str) -> pl.DataFrame:
    """Differences are divided by the spread before matching in the arm that the estimand is for."""
    parts = summed[0]
    sizes = [total**2 / squares if squares else 0.0 for total, squares in summed[1]]
    lines = [len(part.levels) for part in parts]
    size, first, second = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("size", "first", "second")
    )
    offset, unit = np.repeat([part.pivot for part in parts], lines, axis=0).T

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


def worst_lines(balance: pl.DataFrame, column: str) -> pl.DataFrame:
    """Each covariate's line with the largest difference in `column`, largest first."""
    ordered = balance.sort(
        pl.col(column).abs(), descending=True, nulls_last=True, maintain_order=True
    )
    return ordered.unique("covariate", keep="first", maintain_order=True)
