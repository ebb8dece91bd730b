"""Check another model's effects against the main groups, as the paper does for an SVM."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr

from almostexact.backends.partitioned import Partitioned
from almostexact.errors import InputError
from almostexact.inference.analysis import Analysis
from almostexact.inference.design import Design
from almostexact.inference.estimation import Estimation
from almostexact.matching.main_groups import MainGroups
from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.runtime.hashing import hashed

FALSE_DISCOVERIES = 0.05
MOST_GROUPS = 500_000  # that an engine brings to the driver
_SIGNS = {"positive": 1.0, "+": 1.0, "negative": -1.0, "-": -1.0, "neutral": 0.0, "0": 0.0}
_NEAREST = 3
_MOST_COMPARISONS = 2e9  # of a group's covariate with another's, in the search for neighbours


@dataclass(frozen=True)
class Comparison:
    groups: pl.DataFrame  # a row for each that has predictions, in order of number
    codes: Ints  # covariates by those groups, with a code of its own for a dropped covariate
    signs: bool  # whether the predictions were read as such
    sampled: bool


def _read_predictions(design: Design, predictions: Any) -> Partitioned[Floats]:
    """For the included rows."""
    numbers = design.rows.map(attrgetter("included_numbers"))
    if isinstance(predictions, str):
        design.backend.table.column(predictions, "Predictions column")
        return design.backend.column(predictions, numbers).map(np.asarray).map(_as_numbers, numbers)
    values, rows = np.asarray(predictions), design.row_counts.rows
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"The predictions have the shape {values.shape}. Give one for each of the {rows:,} input "
            "rows, in their order; NaN where there is none."
        )
    return numbers.map(_as_numbers(values.ravel(), np.arange(rows)).take)


def _as_numbers(values: np.ndarray, rows: Ints) -> Floats:
    if values.dtype.kind not in "biuf":
        values = np.array(list(map(_prediction, values.tolist(), rows.tolist())), float)
    if np.isinf(values).any():
        raise InputError(
            f"The prediction for row {rows[np.isinf(values).argmax()]} is infinite. Use NaN for none."
        )
    return values.astype(float)


def _prediction(value: Any, row: int) -> float:
    if str(value) in ("None", "<NA>"):
        return np.nan
    try:
        word = str(value).strip().lower()
        return _SIGNS[word] if word in _SIGNS else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"The prediction for row {row} is {value!r}. Give numbers, or the words positive, "
            "negative and neutral."
        ) from None


def compare(estimation: Estimation, given: Any) -> Comparison:
    design, backend, analysis = (
        estimation.design,
        estimation.design.backend,
        estimation.fitted[0].analysis,
    )
    main, predictions = design.main_groups, _read_predictions(design, given)
    known = main.map(lambda own, values: own.matched & ~np.isnan(values), predictions)
    (units, not_signs), noises, moments = backend.total(
        analysis.map(_totals, predictions, known), "Auditing"
    )
    if not units:
        raise InputError("No matched unit has a prediction, so there is nothing to audit.")
    spread = np.sqrt(max(moments[2] / moments[0] - (moments[1] / moments[0]) ** 2, 0))
    least = 1e-6 * spread or 1e-300  # noise-free data still have rounding error
    sums = design.group_totals(
        [main.map(_owned_sums, known, predictions, analysis, pair) for pair in (0, 1)]
    )
    share = 1.0 if design.sharded is None else min(MOST_GROUPS / design.counts.groups, 1.0)
    figures = main.map(_group_figures, analysis, *sums, noises[1] / noises[0], least, share)
    frames, codes = zip(*backend.parts(figures, "Auditing"), strict=True)
    groups = _with_verdicts(pl.concat(frames), not not_signs)
    return Comparison(groups, np.concatenate(codes, axis=1), not not_signs, share < 1)


def _totals(analysis: Analysis, predictions: Floats, known: Bools) -> tuple[Ints, Floats, Floats]:
    """The predictions, and those that are no signs; units and noise by arm; the outcome's powers."""
    used, outcome = analysis.weights.for_estimand("ate") > 0, analysis.outcome
    treated, values = analysis.weights.treated[used], predictions[known]
    return (
        np.array([len(values), np.count_nonzero(~np.isin(values, (-1, 0, 1)))]),
        np.array([np.bincount(treated, own, 2) for own in (None, analysis.noise[used])]),
        np.array([len(outcome), outcome.sum(), np.square(outcome).sum()]),
    )


def _owned_sums(
    main: MainGroups, known: Bools, predictions: Floats, analysis: Analysis, pair: int
) -> Floats:
    """Two sums over each group's own units: of 1 and the prediction, or of the two arms' models."""
    control, treated = (model.predictions for model in analysis.predictions.models)
    values = (control, treated) if pair else (np.ones(len(known)), predictions)
    return np.column_stack(
        [np.bincount(main.of_row[known], own[known], main.size) for own in values]
    ).astype(float)


def _group_figures(
    main: MainGroups,
    analysis: Analysis,
    given: Floats,
    modelled: Floats,
    typical: Floats,
    least: float,
    share: float,
) -> tuple[pl.DataFrame, Ints]:
    """The adjusted CATE is moved by regression to the covariates of the group's own units.

    One group says little about its own variance, so that is shrunk toward its arm's `typical` one.
    """
    units, counts = given[:, 0], main.by_group(run.effective_counts for run in main.runs)
    chosen = (
        main.listed & (units > 0) & counts.all(axis=1) & (hashed(main.numbers) / 2**64 <= share)
    )
    own = np.nan_to_num(main.by_group(moments.variances for moments in analysis.residuals))
    variances = (own * (counts - 1) + 10 * typical) / (counts + 9)
    gaps = main.by_group(moments.differences for moments in analysis.residuals)
    columns = {
        "group": main.numbers,
        "n_main": units.astype(np.int64),
        "prediction": given[:, 1] / np.maximum(units, 1),
        "cate": main.by_group(moments.differences for moments in analysis.outcomes),
        "adjusted_cate": gaps + (modelled[:, 1] - modelled[:, 0]) / np.maximum(units, 1),
        "se": np.maximum(np.sqrt((variances / np.maximum(counts, 1)).sum(axis=1)), least),
    }
    return pl.DataFrame(columns).filter(chosen), main.codes(chosen)


def _with_verdicts(groups: pl.DataFrame, signs: bool) -> pl.DataFrame:
    names = ("prediction", "cate", "adjusted_cate", "se")
    predicted, cates, adjusted, errors = (groups[name].to_numpy() for name in names)
    if signs:
        predicted = np.where(np.abs(predicted) >= 0.5, np.sign(predicted), 0.0)
        one_sided = ndtr(predicted * adjusted / errors)
        p_values = np.where(predicted == 0, 2 * ndtr(-np.abs(adjusted) / errors), one_sided)
        opposite = (predicted * cates < 0) & (predicted * adjusted < 0)
        disagrees = opposite | _discoveries(np.where(predicted == 0, p_values, np.nan))
    else:
        p_values = 2 * ndtr(-np.abs(adjusted - predicted) / errors)
        disagrees = _discoveries(p_values)
    return groups.with_columns(prediction=predicted, p_value=p_values, disagrees=disagrees)


def _discoveries(p_values: Floats) -> Bools:
    """Benjamini and Hochberg's rule, so that many groups do not mean many false alarms."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    passing = ordered[
        ordered <= FALSE_DISCOVERIES * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)
    ]
    return np.asarray(p_values <= passing.max(initial=-1.0))


def disagreements(comparison: Comparison, importance: Floats) -> pl.DataFrame:
    """The groups that disagree, worst first, each with its nearest groups.

    Distance is the number of covariates that differ, and importance breaks ties.
    """
    compared, codes = comparison.groups, comparison.codes
    worst = compared.filter("disagrees").drop("disagrees").sort("p_value", "group")
    candidates, cates = compared["group"].to_numpy(), compared["cate"].to_numpy()
    costs = 1 + importance / (2 * importance.sum() or 1)
    nearest: list[list[int] | None] = [None] * worst.height
    distances, means = np.full((2, worst.height), np.nan)
    searched = worst["group"].head(max(int(_MOST_COMPARISONS / codes.size), 20)).to_numpy()
    for k, own in enumerate(np.searchsorted(candidates, searched) if len(candidates) > 1 else ()):
        distance = np.zeros(len(candidates))
        for row, cost in zip(codes, costs, strict=True):
            distance += cost * (row != row[own])
        distance[own] = np.inf
        size = min(_NEAREST, len(candidates) - 1)
        near = np.argpartition(distance, size - 1)[:size]
        near = near[np.lexsort((near, distance[near]))]
        nearest[k] = candidates[near].tolist()
        distances[k] = distance[near[0]]
        means[k] = cates[near].mean()
    return worst.with_columns(
        pl.Series("nearest_groups", nearest, pl.List(pl.Int64)),
        pl.Series("nearest_distance", distances, nan_to_null=True).cast(pl.Int64),
        pl.Series("nearest_cate", means, nan_to_null=True),
    )
