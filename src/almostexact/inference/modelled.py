"""Cross-fitted predictions of the outcome under each arm, over all partitions."""

import zlib
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import Observations
from almostexact.errors import InputError, count, option
from almostexact.inference.design import Design
from almostexact.inference.outcome import Outcome
from almostexact.models.crossfit import FOLDS, CrossFit, folds_of, stacked
from almostexact.models.factors import Factors
from almostexact.models.flexible import MOST_ROWS, Flexible
from almostexact.models.regressors import Regressors
from almostexact.runtime.arrays import Bools, Floats, Ints

FEWEST_ROWS = 10  # in each arm
_SPLITS = 2
_ONE_SPLIT = 10_000  # rows from which a second split adds little


@dataclass(frozen=True)
class Modelled:
    predictions: list[Partitioned[Floats]]  # for each imputation: included rows by arms
    models: list[Flexible]  # those behind them, unless they were the user's

    @classmethod
    def of(cls, design: Design, outcome: Outcome) -> "Modelled":
        model = design.options.outcome_model
        remedy = f"Use {option('outcome_model', 'linear')}."
        require_rows(design, outcome, "A flexible outcome model", remedy)
        predictions, models = [], list[Flexible]()
        for k, runs in enumerate(design.imputations):
            fitted, keys = cross_fit(design, outcome, k, model)
            own = runs[0].map(attrgetter("data")).map(fitted.predict, keys)
            predictions.append(design.kept(own.map(np.transpose), 2))
            models += fitted.models if isinstance(model, str) else []
        return cls(predictions, models)


def require_rows(design: Design, outcome: Outcome, purpose: str, remedy: str) -> None:
    known = design.row_counts.included - outcome.missing
    for rows, noun in zip(known.tolist(), ("control", "treated unit"), strict=True):
        if rows < FEWEST_ROWS:
            which = f" with {outcome.name}" if any(outcome.missing) else ""
            raise InputError(
                f"{purpose} needs {FEWEST_ROWS} units in each arm, and the data has only "
                f"{count(rows, noun)}{which}. {remedy}"
            )


def cross_fit(
    design: Design, outcome: Outcome, imputation: int, model: Any = "flexible"
) -> tuple[CrossFit[Any], Partitioned[Ints]]:
    """The models, and each row's key to its folds. Each of several imputations has its own split."""
    data = design.imputations[imputation][0].map(attrgetter("data"))
    options, sampler = design.options, design.sampler
    choices = [sampler.numbers]
    # Or a model would learn a cluster's noise from its other units.
    if (clusters := design.sampling_units(None).clusters) is not None:
        choices.insert(0, clusters.map(_cluster_keys))
    sample, (values, *drawn) = sampler.draw(data, MOST_ROWS, outcome.observed, *choices)
    if any(outcome.missing):
        known = np.flatnonzero(~np.isnan(values))
        sample, values = Observations.of(sample, None, known), values[known]
        drawn = [keys[known] for keys in drawn]
    flexible, seed = isinstance(model, str), options.seed + imputation
    splits = _SPLITS if len(design.imputations) == 1 and sample.rows < _ONE_SPLIT else 1
    k = 0 if _fills_folds(drawn[0], sample.treated, seed, splits) else -1
    used = ~design.screened & np.isin(sample.names, design.encoder.inputs)
    factors = Factors.of(sample, used)
    fit: Any = (
        partial(Flexible.fit, factors)
        if flexible
        else partial(Regressors.fit, model, seed, factors)
    )
    rows = sample, values, drawn[k]
    fitted: CrossFit[Any] = CrossFit.fit(fit, rows, seed, splits, flexible)
    return stacked(fitted, rows) if flexible else fitted, choices[k]


def _cluster_keys(clusters: tuple[pl.Series, Ints]) -> Ints:
    labels, codes = clusters
    return np.array([zlib.crc32(text.encode()) for text in labels], np.int64)[codes]


def _fills_folds(keys: Ints, treated: Bools, seed: int, splits: int) -> bool:
    """With very few clusters, one fold may hold most of an arm. Folds are then made of rows."""
    folds = [folds_of(keys, seed, split) for split in range(splits)]
    shares = [
        np.bincount(own[arm], minlength=FOLDS) / arm.sum()
        for own in folds
        for arm in (~treated, treated)
    ]
    return bool(np.max(shares) <= 0.6)
