"""Smoothed CATEs: a model of the groups' effects, as a function of the covariates."""

import numpy as np

from almostexact.encoding.sample import Sample
from almostexact.estimation.analysis import Analysis
from almostexact.estimation.features import Features
from almostexact.estimation.weighting import dot
from almostexact.runtime.arrays import Bools, Floats, Ints

_FOLDS = 4
_SMALL_GROUP = 8
_MOST_ROWS = 100_000  # for the trees
_FEWEST_ROWS = 200
_MOST_CATEGORIES = 255
_MOST_GAP = 0.1  # between the arms' shares of the levels, as a total variation distance


def smooth(analysis: Analysis, seed: int) -> Floats:
    """A ridge fit, and boosted trees for what it leaves, each only as far as validation supports."""
    control, treated = (model.predictions for model in analysis.models)
    # Over the two arms of a group these average to its CATE. Unlike the units' own effects, which
    # share donors, each holds one unit's noise alone, so validation is not fooled.
    effects = analysis.signs * (2 * analysis.outcome - control - treated)
    weights, folds = _precision_and_folds(analysis, seed)
    linear = _ridge(analysis.features, effects, weights, folds)
    used = ~analysis.screened & _balanced(analysis, weights)
    return linear + _trees(analysis.sample, used, effects - linear, weights, folds, seed)


def _balanced(analysis: Analysis, weights: Floats) -> Bools:
    """Trees could use any other covariate to tell the arms apart, and take that for an effect."""
    signed = weights * analysis.signs
    gaps = [np.abs(np.bincount(codes, signed)).sum() for codes in analysis.sample.codes]
    return np.array(gaps) < _MOST_GAP * weights.sum()


def _precision_and_folds(analysis: Analysis, seed: int) -> tuple[Floats, Ints]:
    """Each group gives its two arms the same weight, by its precision.

    A small group stays in one fold, so that what its arms share cancels there.
    """
    generator, rows = np.random.default_rng(seed), analysis.sample.rows
    weights, folds = np.zeros(rows), generator.integers(0, _FOLDS, rows)
    for run in analysis.weighting.runs:
        counts = run.groups.counts
        precision = counts.prod(axis=1) / counts.sum(axis=1) ** 2 * run.owners().sum(axis=1)
        weights += run.groups.membership.scatter(precision[:, None] / counts)
        drawn = np.append(generator.permutation(run.groups.size) % _FOLDS, 0)[run.groups.of_row]
        folds = np.where(run.groups.per_row(counts.sum(axis=1)) <= _SMALL_GROUP, drawn, folds)
    return weights, folds


def _ridge(features: Features, effects: Floats, weights: Floats, folds: Ints) -> Floats:
    design, mean = features.design, dot(weights, effects) / weights.sum()
    grams, crosses = [], []
    for fold in range(_FOLDS):
        own = weights * (folds == fold)
        rows = np.flatnonzero(own)
        grams.append(design.gram(rows, own[rows]))
        crosses.append(design.totals(own * (effects - mean)))
    if not all(gram.any() for gram in grams):
        return np.full(len(effects), mean)
    gram, cross = np.sum(grams, axis=0), np.sum(crosses, axis=0)

    def validation_error(strength: float) -> float:
        error = 0.0
        for held_gram, held_cross in zip(grams, crosses, strict=True):
            fit = np.linalg.solve(
                gram - held_gram + strength * features.penalty, cross - held_cross
            )
            error += fit @ (held_gram @ fit - 2 * held_cross)
        return error

    strength = min(weights.sum() * np.geomspace(100, 1e-7, 19), key=validation_error)
    return design.predict(np.linalg.solve(gram + strength * features.penalty, cross)) + mean


def _tree_inputs(sample: Sample, used: Bools, rows: Ints | slice) -> tuple[Floats, list[bool]]:
    """Rows by covariates, with NaN where missing, and which covariates are categories."""
    columns, categorical = [], []
    for j in np.flatnonzero(used):
        covariate, codes = sample.covariates[j], sample.codes[j, rows]
        by_code = np.where(codes < covariate.size, codes, np.nan)
        columns.append(by_code if covariate.values is None else covariate.values[rows])
        categorical.append(not covariate.numeric and 2 < covariate.size < _MOST_CATEGORIES)
    return np.column_stack(columns), categorical


def _trees(
    sample: Sample, used: Bools, left: Floats, weights: Floats, folds: Ints, seed: int
) -> Floats:
    from sklearn.ensemble import HistGradientBoostingRegressor

    rows = np.random.default_rng(seed).permutation(np.flatnonzero(weights))[:_MOST_ROWS]
    held = folds[rows] == 0
    if min(held.sum(), (~held).sum()) < _FEWEST_ROWS / _FOLDS or not left[rows].std() > 0:
        return np.zeros(sample.rows)
    used = used & [
        (codes[rows[~held]] < c.size).any()
        for c, codes in zip(sample.covariates, sample.codes, strict=True)
    ]
    if not used.any():
        return np.zeros(sample.rows)
    inputs, categorical = _tree_inputs(sample, used, rows)
    unit = left[rows].std()
    target, weight = left[rows] / unit, weights[rows]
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
        return np.zeros(sample.rows)
    model.set_params(max_iter=rounds).fit(inputs, target, sample_weight=weight)
    pieces = (slice(start, start + _MOST_ROWS) for start in range(0, sample.rows, _MOST_ROWS))
    return np.asarray(
        unit * np.concatenate([model.predict(_tree_inputs(sample, used, p)[0]) for p in pieces])
    )
