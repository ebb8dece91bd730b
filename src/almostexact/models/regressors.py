"""A user's scikit-learn regressor as the outcome model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.errors import InputError, option, shorten
from almostexact.models.factors import Factors, FactorValues
from almostexact.models.terms import main_terms, products
from almostexact.runtime.arrays import Floats


def seeded_copy(estimator: Any, seed: int, name: str) -> Any:
    """`name` is the option that gave it."""
    from sklearn.base import clone

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = clone(estimator)
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        return model.set_params(**dict.fromkeys(unseeded, seed % 2**32)) if unseeded else model
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"The {name.replace('_', ' ')} {type(estimator).__name__} cannot be copied for fitting. "
            f"Give {option(name)} a scikit-learn estimator, with get_params."
        ) from error


@dataclass(frozen=True)
class Regressors:
    """One copy for each arm. Each sees standardised quantities and dummies, and no missing value."""

    factors: Factors
    arms: list[Any]

    @classmethod
    def fit(
        cls, regressor: Any, seed: int, factors: Factors, data: EncodedData, outcome: Floats
    ) -> "Regressors":
        from sklearn.base import is_classifier

        inputs, arms = _inputs(factors, data), []
        for rows in (~data.treated, data.treated):
            arms.append(model := seeded_copy(regressor, seed, "outcome_model"))
            if _call(model, is_classifier, model):
                raise _failure(model, "it is a classifier, and a 0/1 outcome too needs a regressor")
            _call(model, model.fit, inputs[rows], outcome[rows])
        return cls(factors, arms)

    def predict(self, data: EncodedData) -> Floats:
        """Arms by rows."""
        inputs, found = _inputs(self.factors, data), np.zeros((2, data.rows))
        for row, model in zip(found, self.arms if data.rows else (), strict=False):
            predicted = np.ravel(_call(model, model.predict, inputs))
            if predicted.shape != row.shape or not np.isfinite(predicted).all():
                raise _failure(model, "it did not predict one finite number for each row")
            row[:] = predicted
        return found


def _inputs(factors: Factors, data: EncodedData) -> Floats:
    if not len(factors.main):
        return np.zeros((data.rows, 1))
    return products(FactorValues(factors, data), main_terms(factors)).T


def _call(model: Any, method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return method(*arguments)
    except MemoryError:
        raise
    except Exception as error:  # a regressor may raise anything
        raise _failure(model, f"{type(error).__name__}: {shorten(str(error), 300)}") from error


def _failure(model: Any, cause: str) -> InputError:
    return InputError(
        f"The outcome model {type(model).__name__} failed ({cause}). Check its settings, or use "
        f"{option('outcome_model', 'flexible')}."
    )
