"""Fit a user's learner, or boosting, on the holdout, and measure its error out of sample."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from almostexact.encoding.data import Observations, name_order
from almostexact.errors import InputError, option, shorten
from almostexact.models.regressors import seeded_copy
from almostexact.runtime.arrays import Bools, Floats, Ints

_FOLDS = 3
_ONE_SPLIT = 3_000  # rows in an arm from which one test third is precise enough
_MOST_LEVELS = 100  # the rarer levels of a covariate share one code
_MOST_CLASSES = 20

Predictor = Callable[[Ints], Floats]


class Trainer:
    """Rows, covariates and levels are put in an order of their own, so the input's is irrelevant."""

    def __init__(self, holdout: Observations, learner: Any, seed: int) -> None:
        from sklearn.base import is_classifier

        assert holdout.outcome is not None
        self.by_name = np.array(name_order(holdout.names))
        codes = np.array(
            [_by_frequency(row, holdout.outcome) for row in holdout.codes[self.by_name]]
        )
        order = np.lexsort((*codes, holdout.outcome, holdout.treated))
        self.codes = codes[:, order].T  # rows by covariates, in order of name
        self._sizes = codes.max(axis=1) + 1
        self._boosting = isinstance(learner, str) and learner == "boosting"
        self._learner = _prototype(learner, seed)
        self._classifier = is_classifier(self._learner)
        self.outcome = holdout.outcome[order]
        if self._classifier:
            self._check_classes()
        self.splits = list(_splits(holdout.treated[order], np.random.default_rng(seed)))

    def _check_classes(self) -> None:
        if (classes := len(np.unique(self.outcome))) > _MOST_CLASSES:
            raise InputError(
                f"The learner {type(self._learner).__name__} is a classifier, but the outcome has "
                f"{classes:,} values. Give {option('learner')} a regressor."
            )

    def fit(self, rows: Ints, kept: Bools) -> Predictor:
        """Fit on these rows and covariates. The predictor takes the codes of all covariates."""
        from sklearn.base import clone

        outcome = self.outcome[rows]
        if not kept.any() or np.ptp(outcome) == 0:
            return lambda codes: np.full(len(codes), outcome.mean())
        model = clone(self._learner)
        if self._boosting:
            leaf = int(np.clip(len(rows) // 25, 2, 20))
            model.set_params(categorical_features=self._sizes[kept] > 2, min_samples_leaf=leaf)
        values, classes = np.unique(outcome, return_inverse=True)
        self._call(
            model.fit,
            self._inputs(self.codes[rows], kept),
            classes if self._classifier else outcome,
        )

        def predict(codes: Ints) -> Floats:
            inputs = self._inputs(codes, kept)
            if self._classifier and hasattr(model, "predict_proba"):
                predicted = self._call(model.predict_proba, inputs) @ values
            else:
                predicted = np.ravel(self._call(model.predict, inputs))
                predicted = values[predicted] if self._classifier else predicted
            if predicted.shape != (len(codes),) or not np.isfinite(predicted).all():
                raise self._failure("it did not predict one finite number for each row")
            return predicted

        return predict

    def error(self, kept: Bools) -> float:
        """PE: the mean squared error on unseen rows, summed over the arms."""
        total = 0.0
        for train, test, weight in self.splits:
            residuals = self.outcome[test] - self.fit(train, kept)(self.codes[test])
            total += weight * float(np.square(residuals).sum())
        return total

    def _inputs(self, codes: Ints, kept: Bools) -> Floats:
        if self._boosting:
            return codes[:, kept].astype(float)
        # One-hot, so that no learner reads a code as a number; one column serves two levels.
        levels = [np.arange(size) if size > 2 else [1] for size in self._sizes]
        return np.hstack([codes[:, [j]] == levels[j] for j in np.flatnonzero(kept)]).astype(float)

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            # Sets are scored side by side, so each fit keeps to one thread.
            with _thread_pools().limit(limits=1, user_api="openmp"):
                return method(*arguments)
        except (MemoryError, InputError):
            raise
        except Exception as error:  # a learner may raise anything
            raise self._failure(f"{type(error).__name__}: {shorten(str(error), 300)}") from error

    def _failure(self, cause: str) -> InputError:
        return InputError(
            f"The learner {type(self._learner).__name__} failed on the holdout ({cause}). Check its "
            f"settings, or use {option('learner', 'boosting')}."
        )


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _by_frequency(codes: Ints, outcome: Floats) -> Ints:
    counts = np.bincount(codes)
    least = np.full(len(counts), np.inf)
    np.minimum.at(least, codes, outcome)
    return np.minimum(np.argsort(np.lexsort((least, -counts))), _MOST_LEVELS - 1)[codes].astype(
        np.uint8
    )


def _splits(treated: Bools, generator: np.random.Generator) -> Iterator[tuple[Ints, Ints, float]]:
    """Training rows, test rows, and the weight that makes a sum over an arm's tests a mean."""
    for arm in (False, True):
        rows = generator.permutation(np.flatnonzero(treated == arm))
        tests = np.array_split(rows, min(_FOLDS, len(rows)))
        tests = tests[:1] if len(rows) >= _ONE_SPLIT else tests
        for test in tests if len(rows) > 1 else ():
            yield np.setdiff1d(rows, test), np.sort(test), 1 / sum(map(len, tests))


def _prototype(learner: Any, seed: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import RidgeCV

    if isinstance(learner, str) and learner == "ridge":
        return RidgeCV(alphas=np.geomspace(0.01, 100, 5))
    if isinstance(learner, str):
        learner = HistGradientBoostingRegressor(
            max_iter=30, learning_rate=0.25, max_leaf_nodes=12, early_stopping=False
        )
    return seeded_copy(learner, seed, "learner")
