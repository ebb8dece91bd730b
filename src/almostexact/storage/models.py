"""The fitted models of a study, as plain arrays. Format 3 adds them to both kinds of study."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.measures import Measures
from almostexact.inference.design import Design
from almostexact.inference.measured import Measured
from almostexact.inference.modelled import Modelled
from almostexact.models.factors import Factors
from almostexact.models.flexible import Flexible
from almostexact.models.propensity import Propensity
from almostexact.models.strata import Strata
from almostexact.models.terms import as_table, from_table
from almostexact.runtime.arrays import Floats
from almostexact.storage.keys import numbered
from almostexact.study import Study

Arrays = Mapping[str, np.ndarray]
_FACTORS = ("covariates", "kinds", "knots", "main", "scales")
_FLEXIBLE = ("coefficients", "errors", "limits")


def fitted(study: Study) -> list[Modelled]:
    """For each outcome, or none if the model is linear."""
    each = (study.estimation(outcome=name).modelled for name in study.options.outcomes)
    return [own for own in each if own is not None]


def write(study: Study, staging: Path) -> None:
    arrays: dict[str, Any] = {}
    strata = study.design.strata
    if strata is not None and strata.model is not None:
        arrays |= _named("propensity", strata.model.factors, _FACTORS)
        arrays["propensity/coefficients"] = strata.model.coefficients
    for place, modelled in enumerate(fitted(study)):
        for k, model in enumerate(modelled.models):
            prefix = f"{numbered('outcome', place)}/{k}"
            arrays |= _named(prefix, model.factors, _FACTORS) | _named(prefix, model, _FLEXIBLE)
            arrays[f"{prefix}/terms"] = as_table(model.terms)
    np.savez_compressed(staging / "models.npz", **arrays)


def _named(prefix: str, owner: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {f"{prefix}/{key}": getattr(owner, key) for key in keys}


def read(
    design: Design,
    measures: Partitioned[Measures],
    parts: dict[str, Path],
    predictions: Callable[[str], list[Partitioned[Floats]]],
) -> Measured:
    """`predictions` gives those that were saved under a key."""
    if "models" not in parts:
        return Measured(design, measures, {})
    with np.load(parts["models"], allow_pickle=False) as stored:
        arrays = dict(stored)
    propensity, options = None, design.options
    if "propensity/coefficients" in arrays:
        propensity = Propensity(_factors(arrays, "propensity"), arrays["propensity/coefficients"])
    if design.encoder.stratum is not None:
        design = replace(design, strata=Strata(design.encoder.stratum, propensity))
    saved = {
        name: Modelled(
            predictions(numbered("predictions", k)), _flexible(arrays, numbered("outcome", k))
        )
        for k, name in enumerate(() if options.linear else options.outcomes)
    }
    return Measured(design, measures, saved)


def _flexible(arrays: Arrays, key: str) -> list[Flexible]:
    models = list[Flexible]()
    while f"{(prefix := f'{key}/{len(models)}')}/terms" in arrays:
        own: dict[str, Any] = {name: arrays[f"{prefix}/{name}"] for name in _FLEXIBLE}
        models.append(
            Flexible(_factors(arrays, prefix), from_table(arrays[f"{prefix}/terms"]), **own)
        )
    return models


def _factors(arrays: Arrays, prefix: str) -> Factors:
    return Factors(**{key: arrays[f"{prefix}/{key}"] for key in _FACTORS})
