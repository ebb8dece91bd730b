"""Check another model's effects against the main groups, as the paper does for an SVM."""

from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr

from almostexact.errors import InputError
from almostexact.estimation.run import Run
from almostexact.estimation.study import Study
from almostexact.runtime.arrays import Bools, Floats, Ints

FALSE_DISCOVERIES = 0.05
_SIGNS = {"positive": 1.0, "+": 1.0, "negative": -1.0, "-": -1.0, "neutral": 0.0, "0": 0.0}
_NEAREST = 3
_MOST_COMPARISONS = 2e9  # of a group's covariate with another's, in the search for neighbours


def read_predictions(study: Study, predictions: Any) -> tuple[Floats, bool]:
    """A prediction for each row of the sample, and whether they are all signs."""
    if isinstance(predictions, str):
        predictions = study.table.column(predictions, "Predictions column")
    values, rows = np.asarray(predictions), len(study.encoded.included)
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"The predictions have the shape {values.shape}. Give one for each of the {rows:,} input "
            "rows, in their order; NaN where there is none."
        )
    values = values.ravel()
    if values.dtype.kind not in "biuf":
        values = np.array([_prediction(value, row) for row, value in enumerate(values.tolist())])
    if np.isinf(values).any():
        raise InputError(
            f"The prediction for row {np.isinf(values).argmax()} is infinite. Use NaN for none."
        )
    values = values.astype(float)[study.encoded.included]
    known = values[~np.isnan(values) & study.shown.matched]
    if not len(known):
        raise InputError("No matched unit has a prediction, so there is nothing to audit.")
    return values, bool(np.isin(known, (-1, 0, 1)).all())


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


def compare(study: Study, predictions: Floats, signs: bool) -> pl.DataFrame:
    """A row for each group that has predictions."""
    shown, known = study.shown, study.shown.matched & ~np.isnan(predictions)
    units = shown.owners(known)
    with np.errstate(invalid="ignore"):
        predicted = np.bincount(shown.of_row[known], predictions[known], shown.size) / units
    cates, (adjusted, errors) = shown.by_group(lambda run: run.cates), _adjusted_cates(study, known)
    if signs:
        predicted = np.sign(predicted) * (np.abs(predicted) >= 0.5)
        one_sided = ndtr(predicted * adjusted / errors)
        p_values = np.where(predicted == 0, 2 * ndtr(-np.abs(adjusted) / errors), one_sided)
        opposite = (predicted * cates < 0) & (predicted * adjusted < 0)
        disagrees = opposite | _discoveries(np.where(predicted == 0, p_values, np.nan))
    else:
        p_values = 2 * ndtr(-np.abs(adjusted - predicted) / errors)
        disagrees = _discoveries(p_values)
    columns = {
        "group": np.arange(shown.size),
        "n_main": units,
        "prediction": predicted,
        "cate": cates,
    }
    columns |= {
        "adjusted_cate": adjusted,
        "se": errors,
        "p_value": p_values,
        "disagrees": disagrees,
    }
    return pl.DataFrame(columns).filter(units > 0)


def _adjusted_cates(study: Study, known: Bools) -> tuple[Floats, Floats]:
    """Each group's CATE, moved by regression to the covariates of its own units, and its error.

    One group says little about its own variance, so that is shrunk toward its arm's.
    """
    analysis, shown = study.analyses[0], study.shown
    control, treated = (model.predictions for model in analysis.models)
    modelled = np.bincount(shown.of_row[known], (treated - control)[known], shown.size)
    used = analysis.weighting.weights("ate") > 0
    typical = np.array(
        [analysis.noise[used & (study.sample.treated == arm)].mean() for arm in (0, 1)]
    )

    def figures(run: Run) -> Floats:
        means, counts = run.means(analysis.residuals), run.groups.counts
        own = np.nan_to_num(run.variances(analysis.residuals, means))
        variances = (own * (counts - 1) + 10 * typical) / (counts + 9)
        return np.column_stack([means[:, 1] - means[:, 0], (variances / counts).sum(axis=1)])

    gaps, variances = shown.by_group(figures).T
    least = 1e-6 * analysis.outcome.std() or 1e-300  # noise-free data still have rounding error
    return gaps + modelled / np.maximum(shown.owners(known), 1), np.maximum(
        np.sqrt(variances), least
    )


def _discoveries(p_values: Floats) -> Bools:
    """Benjamini and Hochberg's rule, so that many groups do not mean many false alarms."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    passing = ordered[
        ordered <= FALSE_DISCOVERIES * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)
    ]
    return np.asarray(p_values <= passing.max(initial=-1.0))


def disagreements(compared: pl.DataFrame, codes: Ints, importance: Floats) -> pl.DataFrame:
    """The groups that disagree, worst first, each with its nearest groups.

    `codes` is covariates by groups, with a code of its own for a dropped covariate. Distance is
    the number of covariates that differ, and importance breaks ties.
    """
    worst = compared.filter("disagrees").drop("disagrees").sort("p_value", "group")
    candidates, cates = compared["group"].to_numpy(), compared["cate"].to_numpy()
    codes, costs = codes[:, candidates], 1 + importance / (2 * importance.sum() or 1)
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
