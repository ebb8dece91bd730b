"""Multiple imputation of covariates by chained equations, on scikit-learn's IterativeImputer.

Each covariate's level is drawn from a discriminant analysis of the other covariates, the treatment
and the outcome. That model is fitted to a bootstrap sample each time, so that imputations differ
by as much as it is uncertain. This module is imported only when it is needed.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from almostexact.encoding.data import Covariate, EncodedData, name_order
from almostexact.errors import InputError, option
from almostexact.runtime import parallel, progress
from almostexact.runtime.arrays import Floats, Ints

_SWEEPS = 4
_MOST_ROWS = 20_000  # to fit on
_MOST_DUMMIES = 30  # of one predictor; its rarer levels share the reference
_ROWS_PER_COLUMN = 8  # that each arm needs for a model of its own


def impute(data: EncodedData, outcomes: list[Floats], times: int, seed: int) -> list[EncodedData]:
    """A missing outcome counts as that outcome's mean."""
    for covariate in data.covariates:
        if not covariate.size:
            raise InputError(
                f"Covariate {covariate.name!r} has no values to impute from. Leave it out of "
                f"{option('covariates')}."
            )
    order = name_order(data.names)
    scaled = [
        np.nan_to_num(own - np.nanmean(own)) / (np.nanstd(own) or 1.0)
        for own in outcomes or [np.zeros(data.rows)]
    ]
    given = 1 + len(scaled)
    known = [
        np.where(data.codes[j] < data.covariates[j].size, data.codes[j], np.nan) for j in order
    ]
    table = np.column_stack([*known, data.treated, *scaled])

    completed = []
    for number in range(times):
        generator = np.random.default_rng([seed, number])
        codes = data.codes.copy()
        codes[order] = _chain(table, given, generator)[:, :-given].T
        covariates = zip(data.covariates, codes, strict=True)
        filled = tuple(_filled(covariate, own, generator) for covariate, own in covariates)
        completed.append(replace(data, covariates=filled, codes=codes))
        progress.advance("Imputing", number + 1, times)
    return completed


def _chain(table: Floats, given: int, generator: np.random.Generator) -> Floats:
    imputer = IterativeImputer(
        _Draw(lambda: generator, given),
        initial_strategy="most_frequent",
        max_iter=_SWEEPS,
        tol=0,
        skip_complete=True,
        imputation_order="roman",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # draws are not meant to settle
        warnings.filterwarnings("ignore", "Only one sample available")  # a level seen once
        return imputer.fit_transform(table)


def _filled(covariate: Covariate, codes: Ints, generator: np.random.Generator) -> Covariate:
    """A number whose bin was imputed takes the value of a random unit in that bin."""
    values = covariate.values
    if values is not None and covariate.has_missing:
        gaps, values = np.isnan(values), values.copy()
        for code in np.unique(codes[gaps]):
            rows = gaps & (codes == code)
            values[rows] = generator.choice(values[~gaps & (codes == code)], np.count_nonzero(rows))
    return replace(covariate, has_missing=False, values=values)


class _Draw(BaseEstimator):  # type: ignore[misc]
    """One equation of the chain. Its inputs are codes, and then the treatment and the outcomes."""

    def __init__(self, generator: Callable[[], np.random.Generator], given: int) -> None:
        self.given = given  # the inputs that are no codes
        self.generator = generator  # a function, since cloning would copy a generator's state

    def fit(self, inputs: Floats, levels: Floats) -> "_Draw":
        rows = self.generator().integers(0, len(levels), min(len(levels), _MOST_ROWS))
        inputs, levels = inputs[rows], levels[rows]
        counts = [np.bincount(column.astype(np.intp)) for column in inputs.T[: -self.given]]
        ranked = [
            np.argsort(-n, kind="stable")[1 : min(np.count_nonzero(n), _MOST_DUMMIES + 1)]
            for n in counts
        ]
        self.columns_ = np.repeat(np.arange(len(ranked)), list(map(len, ranked))).astype(np.intp)
        self.levels_ = np.concatenate([np.empty(0), *ranked])
        design, treated = self._design(inputs), inputs[:, -self.given] > 0
        if min(treated.sum(), (~treated).sum()) >= _ROWS_PER_COLUMN * design.shape[1]:
            self.models_ = [_discriminant(design[arm], levels[arm]) for arm in (~treated, treated)]
        else:
            self.models_ = [_discriminant(design, levels)] * 2
        return self

    def predict(self, inputs: Floats) -> Floats:
        drawn = np.empty(len(inputs))
        for arm, (classes, model) in enumerate(self.models_):
            own = np.flatnonzero(inputs[:, -self.given] == arm)
            for rows in (own[slice(*span)] for span in parallel.spans(len(own), _MOST_ROWS)):
                chances = (
                    np.ones((len(rows), 1))
                    if model is None
                    else model.predict_proba(self._design(inputs[rows]))
                )
                below = chances.cumsum(axis=1)[:, :-1] < self.generator().random((len(rows), 1))
                drawn[rows] = classes[below.sum(axis=1)]
        return drawn

    def _design(self, inputs: Floats) -> Floats:
        return np.hstack([inputs[:, self.columns_] == self.levels_, inputs[:, -self.given :]])


def _discriminant(design: Floats, levels: Floats) -> tuple[Floats, Any]:
    classes = np.unique(levels)
    if len(classes) == 1 or len(classes) == len(levels):
        return classes[:1], None
    # A little shrinkage keeps the covariance invertible, even where the outcome has no noise.
    shrinkage = min(0.05 * design.shape[1] / len(levels), 0.5)
    return classes, LinearDiscriminantAnalysis(solver="lsqr", shrinkage=shrinkage).fit(
        design, levels
    )
