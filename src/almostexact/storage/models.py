"""The fitted models of a study, as plain arrays. Format 3 adds them to both kinds of study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from almostexact.encoding.encoder import Encoder
from almostexact.models.factors import Factors
from almostexact.models.flexible import Flexible
from almostexact.models.propensity import Propensity
from almostexact.models.strata import Strata
from almostexact.models.terms import as_table, from_table
from almostexact.study import Study

Arrays = Mapping[str, np.ndarray]
_FACTORS = ("covariates", "kinds", "knots", "main", "scales")
_FLEXIBLE = ("coefficients", "errors", "limits")


def write(study: Study, staging: Path) -> None:
    arrays: dict[str, Any] = {}
    strata = study.design.strata
    if strata is not None and strata.model is not None:
        arrays |= _named("propensity", strata.model.factors, _FACTORS)
        arrays["propensity/coefficients"] = strata.model.coefficients
    modelled = None if study.options.outcome is None else study.estimation().modelled
    for k, model in enumerate(modelled.models if modelled else ()):
        arrays |= _named(f"outcome/{k}", model.factors, _FACTORS)
        arrays |= _named(f"outcome/{k}", model, _FLEXIBLE)
        arrays[f"outcome/{k}/terms"] = as_table(model.terms)
    np.savez_compressed(staging / "models.npz", **arrays)


def _named(prefix: str, owner: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {f"{prefix}/{key}": getattr(owner, key) for key in keys}


def read(encoder: Encoder, parts: dict[str, Path]) -> tuple[Strata | None, list[Flexible]]:
    if "models" not in parts:
        return None, []
    with np.load(parts["models"], allow_pickle=False) as stored:
        arrays = dict(stored)
    propensity, models = None, list[Flexible]()
    if "propensity/coefficients" in arrays:
        propensity = Propensity(_factors(arrays, "propensity"), arrays["propensity/coefficients"])
    while f"{(prefix := f'outcome/{len(models)}')}/terms" in arrays:
        own = {key: arrays[f"{prefix}/{key}"] for key in _FLEXIBLE}
        models.append(
            Flexible(_factors(arrays, prefix), from_table(arrays[f"{prefix}/terms"]), **own)
        )
    return None if encoder.stratum is None else Strata(encoder.stratum, propensity), models


def _factors(arrays: Arrays, prefix: str) -> Factors:
    return Factors(**{key: arrays[f"{prefix}/{key}"] for key in _FACTORS})
