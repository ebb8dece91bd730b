"""The keys of `study.json` that both kinds of study share.

They are written out, so that renaming a field in the code cannot change the format. A new option needs
a new key here, and studies that lack the key get the option's default.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from almostexact.encoding.data import Covariate
from almostexact.importance.importance import Importance
from almostexact.importance.loss import Loss
from almostexact.options import Options, split_outcomes
from almostexact.reading.read_options import ReadOptions
from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.study import Source

OPTIONS = (
    *("treatment", "outcome", "covariates", "id", "treated", "cluster", "method", "weights"),
    *("learner", "holdout", "max_loss", "max_pe_increase", "exact", "bins", "missing"),
    *("imputations", "replace", "min_matches", "screen", "flame_c", "flame_steps", "neighbors"),
    *("max_steps", "stop_treated", "stop_control", "max_seconds", "seed", "threads"),
)
FORMAT_3_OPTIONS = (
    *("design", "propensity", "balance", "outcome_model", "event", "horizon", "control"),
    *("survey_weights", "survey_strata", "ratio", "caliper"),
)
READING = ("sheet", "na", "text", "decimal", "delimiter", "encoding", "date_format")


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(value) if isinstance(value, list) else value


def write_options(options: Options) -> dict[str, Any]:
    values = options.as_dict()
    return {key: values[key] for key in (*OPTIONS, *FORMAT_3_OPTIONS)}


def read_options(stored: Mapping[str, Any]) -> Options:
    keys = (*OPTIONS, *FORMAT_3_OPTIONS)
    values = {key: _tuples(stored[key]) for key in keys if key in stored}
    return Options(**values | split_outcomes(values["outcome"]))


def write_source(source: Source) -> dict[str, Any]:
    return {
        "variable_labels": source.variable_labels,
        "value_labels": {name: list(own.items()) for name, own in source.value_labels.items()},
        "exclusions": source.exclusions,
    }


def read_source(stored: Mapping[str, Any], provenance: Mapping[str, Any]) -> Source:
    return Source(
        stored.get("variable_labels", {}),
        {name: dict(pairs) for name, pairs in stored.get("value_labels", {}).items()},
        stored.get("exclusions"),
        provenance=provenance,
    )


def numbered(key: str, place: int) -> str:
    """The key for the outcome at a place. The first has the plain one."""
    return f"{key}_{place}" if place else key


def write_reading(reading: ReadOptions) -> dict[str, Any]:
    return {key: reading.given()[key] for key in READING if key in reading.given()}


def read_reading(stored: Mapping[str, Any]) -> ReadOptions:
    return ReadOptions(**{key: _tuples(stored[key]) for key in READING if key in stored})


def level_table(covariates: Sequence[Covariate]) -> pl.DataFrame:
    return pl.DataFrame([c.levels.implode().alias(str(j)) for j, c in enumerate(covariates)])


def write_run(importance: Importance, stop: str | None) -> dict[str, Any]:
    return {
        "source": importance.source,
        "errors": importance.loss.errors,
        "warnings": importance.warnings,
        "stop": stop,
    }


def read_importance(
    run: Mapping[str, Any], names: tuple[str, ...], alone: Floats, screened: Bools
) -> Importance:
    loss = _SavedLoss(names, 1, _tuples(run["errors"]), alone)
    return Importance(loss, run["source"], screened, (), tuple(run["warnings"]))


@dataclass(frozen=True)
class _SavedLoss(Loss):
    """What a result still needs of its loss."""

    singles: Floats

    def alone(self) -> Floats:
        return self.singles

    def scores(self, dropped: Bools) -> Ints:
        raise TypeError("A saved study keeps the losses of its sets, not the model behind them.")
