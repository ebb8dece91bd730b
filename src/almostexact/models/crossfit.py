"""Cross-fitting: each row is predicted by models that did not see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.models.flexible import Flexible
from almostexact.models.regressors import Regressors
from almostexact.models.terms import in_pieces
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats, Ints
from almostexact.runtime.hashing import hashed, mixed

FOLDS = 5
_USUAL_ROWS = 0.99
Model = TypeVar("Model", Flexible, Regressors)


def folds_of(keys: Ints, seed: int, split: int) -> Ints:
    """Rows that have one key are in one fold."""
    salt = np.random.SeedSequence([seed, split]).generate_state(1, np.uint64)[0]
    return ((mixed(salt, hashed(keys)) >> np.uint64(32)) % np.uint64(FOLDS)).astype(int)


@dataclass(frozen=True)
class CrossFit(Generic[Model]):
    seed: int
    models: Sequence[Model]  # for each split of the rows, one without each fold

    @classmethod
    def fit(
        cls,
        fit: Callable[[EncodedData, Floats], Model],
        sample: tuple[EncodedData, Floats, Ints],
        seed: int,
        splits: int,
        side_by_side: bool,
    ) -> "CrossFit[Model]":
        """`sample` has the rows, their outcomes and their keys."""
        data, outcome, keys = sample

        def one(number: int) -> Model:
            rows = np.flatnonzero(folds_of(keys, seed, number // FOLDS) != number % FOLDS)
            return fit(data.take(rows), outcome[rows])

        numbers = range(splits * FOLDS)
        if not side_by_side:
            return cls(seed, list(map(one, numbers)))
        with parallel.one_blas_thread():
            return cls(seed, parallel.each(one, numbers, task="Fitting the outcome model"))

    def predict(self, data: EncodedData, keys: Ints) -> Floats:
        """Arms by rows: the mean over the splits."""
        found, splits = np.zeros((2, data.rows)), len(self.models) // FOLDS

        def one(folds: Ints, split: int, fold: int) -> None:
            rows, model = np.flatnonzero(folds == fold), self.models[split * FOLDS + fold]
            found[:, rows] += in_pieces(data, rows, model.predict) / splits

        with parallel.one_blas_thread():
            for split in range(splits):
                folds = folds_of(keys, self.seed, split)
                parallel.each(partial(one, folds, split), range(FOLDS), rows=data.rows)
        return found


def stacked(
    fitted: CrossFit[Flexible], sample: tuple[EncodedData, Floats, Ints]
) -> CrossFit[Flexible]:
    """Blend the models with their linear fits, as best predicts unseen rows (Breiman, 1996).

    On a noisy outcome many chosen terms are chance, and differ from fold to fold.
    """
    data, outcome, keys = sample

    def blended(share: float) -> CrossFit[Flexible]:
        return CrossFit(fitted.seed, [model.blended(share) for model in fitted.models])

    linear, full = (
        np.choose(data.treated, own.predict(data, keys)) for own in (blended(0), fitted)
    )
    return blended(best_share(linear, full, outcome))


def best_share(linear: Floats, full: Floats, outcome: Floats) -> float:
    """The rows on which the fits differ most have no say, or a few extrapolations would decide."""
    distances = np.abs(full - linear)
    if not (unit := np.quantile(distances, _USUAL_ROWS, method="lower")):
        return 1.0
    usual = distances <= unit
    change, left = (full - linear)[usual] / unit, (outcome - linear)[usual] / unit
    return float(np.clip((left * change).sum() / np.square(change).sum(), 0, 1))
