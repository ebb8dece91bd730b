"""Smoothed CATEs: a model of the groups' effects, as a function of the covariates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from almostexact.backends.partitioned import Partitioned, together
from almostexact.encoding.data import EncodedData, Observations
from almostexact.inference.analysis import Analysis
from almostexact.inference.design import Design
from almostexact.inference.estimation import Estimation
from almostexact.inference.features import Features
from almostexact.inference.weights import dot
from almostexact.runtime.arrays import Bools, Floats, Ints

_FOLDS = 4
_SMALL_GROUP = 8
_MOST_ROWS = 100_000  # for the trees
_FEWEST_ROWS = 200
_MOST_CATEGORIES = 255
_MOST_GAP = 0.1  # between the arms' shares of the levels, as a total variation distance


def smooth(estimation: Estimation) -> Floats:
    """For each input row, with NaN for those that are excluded. Imputations are averaged."""
    design = estimation.design
    each = [_smooth(design, fitted.analysis) for fitted in estimation.fitted]
    return design.by_input_row(together(each).map(np.mean, 0), np.nan)


def _smooth(design: Design, analysis: Partitioned[Analysis]) -> Partitioned[Floats]:
    """A ridge fit, and boosted trees for what it leaves, each only as far as validation supports."""
    backend, seed, task = design.backend, design.options.seed, "Smoothing"
    units = analysis.map(_Units, seed)
    weight, weighted, rows, levels = backend.total(units.map(_Units.totals), task)
    mean = weighted / weight
    parts = backend.parts(units.map(_Units.cross_products, mean), task)
    grams, crosses = (np.sum([own[k] for own in parts], axis=0) for k in (0, 1))
    linear = units.map(_Units.predict, _ridge(grams, crosses, parts[0][2], weight), mean)
    # Trees could use an unbalanced covariate to tell the arms apart, and take that for an effect.
    used = ~design.screened & (np.array([np.abs(own).sum() for own in levels]) < _MOST_GAP * weight)
    drawn = backend.parts(units.map(_Units.draw, linear, rows), task)
    weights, folds = (np.concatenate([own[k] for own in drawn]) for k in (1, 2))
    trees = _fit_trees(
        Observations.stack([own[0] for own in drawn]), used, weights, folds == 0, seed
    )
    return (
        linear
        if trees is None
        else units.map(lambda own, base: base + trees.predict(own.data), linear)
    )


@dataclass(frozen=True)
class _Units:
    """One partition's."""

    analysis: Analysis
    seed: int

    @property
    def data(self) -> EncodedData:
        return self.analysis.weights.runs[0].data

    @property
    def features(self) -> Features:
        return self.analysis.predictions.regression.features

    @cached_property
    def effects(self) -> Floats:
        """Over the two arms of a group these average to its CATE.

        Unlike the units' own effects, which share donors, each holds one unit's noise alone, so
        validation is not fooled.
        """
        control, treated = (model.predictions for model in self.analysis.predictions.models)
        return self.analysis.signs * (2 * self.analysis.outcome - control - treated)

    @cached_property
    def weights(self) -> Floats:
        """Each group gives its two arms the same weight, by its precision."""
        weights = np.zeros(self.data.rows)
        for run in self.analysis.weights.runs:
            precision = (
                run.counts.prod(axis=1) / run.counts.sum(axis=1) ** 2 * run.main_counts.sum(axis=1)
            )
            weights += run.spread((precision * run.effective_counts.all(axis=1))[:, None])
        return weights

    @cached_property
    def folds(self) -> Ints:
        """A small group stays in one fold, so that what its arms share cancels there."""
        generator = np.random.default_rng(self.seed)
        folds = generator.integers(0, _FOLDS, self.data.rows)
        for run in self.analysis.weights.runs:
            drawn = np.append(generator.permutation(run.groups.size) % _FOLDS, 0)[run.groups.of_row]
            folds = np.where(
                run.groups.per_row(run.counts.sum(axis=1)) <= _SMALL_GROUP, drawn, folds
            )
        return folds

    def totals(self) -> tuple[float, float, int, list[Floats]]:
        """Of the weights, weighted effects and rows with weight, and each level's signed weight."""
        signed, pairs = (
            self.weights * self.analysis.signs,
            zip(self.data.covariates, self.data.codes, strict=True),
        )
        levels = [
            np.bincount(codes, signed, covariate.size + 1).astype(float)
            for covariate, codes in pairs
        ]
        return (
            self.weights.sum(),
            dot(self.weights, self.effects),
            int(np.count_nonzero(self.weights)),
            levels,
        )

    def cross_products(self, mean: float) -> tuple[list[Floats], list[Floats], Floats]:
        """The regressors' with each other and with the effects, by fold; and their penalty."""
        grams, crosses = [], []
        for fold in range(_FOLDS):
            own = self.weights * (self.folds == fold)
            rows = np.flatnonzero(own)
            grams.append(self.features.design.gram(rows, own[rows]))
            crosses.append(self.features.design.totals(own * (self.effects - mean)))
        return grams, crosses, self.features.penalty

    def predict(self, coefficients: Floats, mean: float) -> Floats:
        return self.features.design.predict(coefficients) + mean

    def draw(self, linear: Floats, all_rows: int) -> tuple[Observations, Floats, Ints]:
        """Its share of the rows for the trees, with what `linear` leaves of their effects."""
        rows = np.random.default_rng(self.seed).permutation(np.flatnonzero(self.weights))
        rows = rows[: -(-_MOST_ROWS * len(rows) // all_rows)]
        return (
            Observations.of(self.data, self.effects - linear, rows),
            self.weights[rows],
            self.folds[rows],
        )


def _ridge(grams: Floats, crosses: Floats, penalty: Floats, weight: float) -> Floats:
    if not all(gram.any() for gram in grams):
        return np.zeros(len(penalty))
    gram, cross = grams.sum(axis=0), crosses.sum(axis=0)

    def validation_error(strength: float) -> float:
        error = 0.0
        for held_gram, held_cross in zip(grams, crosses, strict=True):
            fit = np.linalg.solve(gram - held_gram + strength * penalty, cross - held_cross)
            error += fit @ (held_gram @ fit - 2 * held_cross)
        return error

    strength = min(weight * np.geomspace(100, 1e-7, 19), key=validation_error)
    return np.linalg.solve(gram + strength * penalty, cross)


@dataclass(frozen=True)
class _Trees:
    model: Any
    used: Bools
    unit: float

    def predict(self, data: EncodedData) -> Floats:
        pieces = (slice(start, start + _MOST_ROWS) for start in range(0, data.rows, _MOST_ROWS))
        fitted = [self.model.predict(_tree_inputs(data, self.used, piece)[0]) for piece in pieces]
        return self.unit * np.concatenate([np.zeros(0), *fitted])


def _tree_inputs(data: EncodedData, used: Bools, rows: slice) -> tuple[Floats, list[bool]]:
    """Rows by covariates, with NaN where missing, and which covariates are categories."""
    columns, categorical = [], []
    for j in np.flatnonzero(used):
        covariate, codes = data.covariates[j], data.codes[j, rows]
        by_code = np.where(codes < covariate.size, codes, np.nan)
        columns.append(by_code if covariate.values is None else covariate.values[rows])
        categorical.append(not covariate.numeric and 2 < covariate.size < _MOST_CATEGORIES)
    return np.column_stack(columns), categorical


def _fit_trees(
    data: Observations, used: Bools, weight: Floats, held: Bools, seed: int
) -> _Trees | None:
    """None if they do not help on the rows that are `held` out."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    assert data.outcome is not None
    unit = data.outcome.std()
    if min(held.sum(), (~held).sum()) < _FEWEST_ROWS / _FOLDS or not unit > 0:
        return None
    pairs = zip(data.covariates, data.codes, strict=True)
    used = used & [(codes[~held] < covariate.size).any() for covariate, codes in pairs]
    if not used.any():
        return None
    (inputs, categorical), target = _tree_inputs(data, used, slice(None)), data.outcome / unit
    model = HistGradientBoostingRegressor(
        max_iter=150,
        max_leaf_nodes=12,
        early_stopping=False,
        categorical_features=categorical,
        random_state=seed % 2**32,
    )
    model.fit(inputs[~held], target[~held], sample_weight=weight[~held])
    best, rounds = 0.0, 0
    for step, fitted in enumerate(model.staged_predict(inputs[held]), 1):
        # The gain over no trees, less two standard errors, so that luck does not pass.
        gains = weight[held] * (target[held] ** 2 - (target[held] - fitted) ** 2)
        if (gain := gains.mean() - 2 * gains.std() / np.sqrt(len(gains))) > best:
            best, rounds = gain, step
    if not rounds:
        return None
    return _Trees(
        model.set_params(max_iter=rounds).fit(inputs, target, sample_weight=weight), used, unit
    )
