"""The options of `match`, checked once."""

import datetime as dt
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from almostexact.errors import InputError, listing, option, shorten, suggestion

# A count, cut points, or no bins. Dates are cut at ISO 8601 texts such as 2020-12-31T0930.
Binning = int | tuple[float, ...] | tuple[str, ...] | None
METHODS = ("dame", "flame", "hybrid", "malts", "dame-malts")
STOPS = ("max_steps", "stop_treated", "stop_control", "max_seconds")
DEFAULT_BINS = 5
MOST_BINS = 1_000


@dataclass(frozen=True)
class Options:
    treatment: str
    outcome: str | None
    covariates: tuple[str, ...] | None
    id: str | None
    treated: object
    cluster: str | None
    method: str
    weights: dict[str, float] | str | None  # fixed, or "permutation"
    learner: Any  # "ridge", "boosting" or an estimator
    holdout: float | str  # a share, "crossfit", "table" or "none"
    max_loss: float
    max_pe_increase: float | None
    exact: tuple[str, ...]
    bins: int | dict[str, Binning] | None
    missing: str
    imputations: int | None
    replace: bool
    min_matches: int
    screen: bool
    flame_c: float | None
    flame_steps: int | None
    neighbors: int | None
    max_steps: int | None
    stop_treated: float | None
    stop_control: float | None
    max_seconds: float | None
    seed: int
    threads: int | None

    @property
    def fixed(self) -> dict[str, float] | None:
        """The weights, if the user gave them."""
        return self.weights if isinstance(self.weights, dict) else None

    @property
    def columns(self) -> list[str]:
        """Every column that an option names."""
        roles = filter(None, [self.treatment, self.outcome, self.id, self.cluster])
        binned = self.bins if isinstance(self.bins, dict) else ()
        return [*roles, *(self.covariates or ()), *self.exact, *(self.fixed or ()), *binned]

    @property
    def binned(self) -> list[str]:
        """The columns that `bins` asks by name to cut."""
        rules = self.bins if isinstance(self.bins, dict) else {}
        return [name for name, rule in rules.items() if rule is not None]

    @property
    def ridge(self) -> bool:
        return isinstance(self.learner, str) and self.learner == "ridge"

    def never_dropped(self, names: Sequence[str]) -> np.ndarray:
        """`max_loss=0` is exact matching, even where a covariate could be dropped at no loss."""
        return np.isin(names, self.exact) | (self.max_loss == 0)

    def as_dict(self) -> dict[str, Any]:
        learner = (
            self.learner if isinstance(self.learner, str) else " ".join(repr(self.learner).split())
        )
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "learner": learner
        }


def parse_options(given: Mapping[str, Any]) -> Options:
    return Options(
        treatment=column_name("treatment", given["treatment"]),
        outcome=_optional_name("outcome", given["outcome"]),
        covariates=None
        if given["covariates"] is None
        else column_names("covariates", given["covariates"]),
        id=_optional_name("id", given["id"]),
        treated=_label(given["treated"]),
        cluster=_optional_name("cluster", given["cluster"]),
        method=choice("method", given["method"], METHODS),
        weights=_weights(given["weights"]),
        learner=_learner(given["learner"]),
        holdout=_holdout(given["holdout"]),
        max_loss=number("max_loss", given["max_loss"], 0, 1),
        max_pe_increase=_optional_number("max_pe_increase", given["max_pe_increase"], 0),
        exact=column_names("exact", () if given["exact"] is None else given["exact"]),
        bins=_bins(given["bins"]),
        missing=choice("missing", given["missing"], ("skip", "drop", "impute")),
        imputations=_optional_whole("imputations", given["imputations"], 2),
        replace=flag("replace", given["replace"]),
        min_matches=whole("min_matches", given["min_matches"], 1, 10**9),
        flame_c=_optional_number("flame_c", given["flame_c"], 0),
        flame_steps=_optional_whole("flame_steps", given["flame_steps"], 0),
        neighbors=_optional_whole("neighbors", given["neighbors"], 1),
        max_steps=_optional_whole("max_steps", given["max_steps"], 0),
        stop_treated=_optional_number("stop_treated", given["stop_treated"], 1e-9, 1),
        stop_control=_optional_number("stop_control", given["stop_control"], 1e-9, 1),
        max_seconds=_optional_number("max_seconds", given["max_seconds"], 0),
        screen=flag("screen", given["screen"]),
        seed=whole("seed", given["seed"], 0),
        threads=_optional_whole("threads", given["threads"], 1),
    )


def _refuse(name: str, value: object, wanted: str) -> InputError:
    return InputError(f"{option(name)} must be {wanted}, not {shorten(repr(value))}.")


def choice(name: str, value: object, allowed: Sequence[str]) -> str:
    if isinstance(value, str) and value.lower() in allowed:
        return value.lower()
    error = _refuse(name, value, f"one of {listing(allowed)}")
    hint = suggestion(value, allowed) if isinstance(value, str) else ""
    raise InputError(f"{error} {hint}") if hint.endswith("?") else error


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _refuse(name, value, "True or False")
    return bool(value)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def number(name: str, value: Any, least: float, most: float = math.inf) -> float:
    if not _is_number(value) or not least <= value <= most or math.isinf(value):
        span = f"of at least {least:g}" if math.isinf(most) else f"from {least:g} to {most:g}"
        raise _refuse(name, value, f"a number {span}")
    return float(value)


def _optional_number(name: str, value: Any, least: float, most: float = math.inf) -> float | None:
    return None if value is None else number(name, value, least, most)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not _is_number(value) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
        raise _refuse(name, value, f"a whole number {span}")
    return int(value)


def _optional_whole(name: str, value: Any, least: int) -> int | None:
    return None if value is None else whole(name, value, least)


def column_name(name: str, value: object) -> str:
    """Columns go by their names as text, so pandas' column 0 is `0` or `"0"`."""
    if not isinstance(value, str | Integral) or isinstance(value, bool):
        raise _refuse(name, value, "the name of a column")
    return str(value)


def _optional_name(name: str, value: object) -> str | None:
    return None if value is None else column_name(name, value)


def column_names(name: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise _refuse(name, value, "a list of column names")
    names = [column_name(name, item) for item in value]
    if isinstance(value, set | frozenset):
        names.sort()
    if len(set(names)) < len(names):
        twice = next(item for item in names if names.count(item) > 1)
        raise InputError(f"{option(name)} names {twice!r} twice. Name each column once.")
    return tuple(names)


def _label(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and not isinstance(value, str | int | float):
        raise _refuse("treated", value, "one value of the treatment column")
    return value


def _learner(value: Any) -> Any:
    if isinstance(value, str):
        return choice("learner", value, ("ridge", "boosting"))
    if isinstance(value, type) or not (hasattr(value, "fit") and hasattr(value, "predict")):
        raise _refuse(
            "learner", value, '"ridge", "boosting" or an instance of a scikit-learn estimator'
        )
    return value


def _weights(value: Any) -> dict[str, float] | str | None:
    if value is None or (isinstance(value, str) and value == "permutation"):
        return value
    if not hasattr(value, "items"):
        raise _refuse(
            "weights", value, 'a mapping from each covariate to its weight, or "permutation"'
        )
    weights = {}
    for name, weight in value.items():
        if not _is_number(weight) or not 0 <= weight < math.inf:
            kind = "negative" if _is_number(weight) and weight < 0 else "not a finite number"
            raise InputError(
                f"The weight of {str(name)!r} in {option('weights')} is {kind} ({weight!r}). "
                "Weights must be zero or more."
            )
        weights[column_name("weights", name)] = float(weight)
    if not any(weights.values()):
        raise InputError(f"{option('weights')} has no weight above zero. Give at least one.")
    return weights


def _holdout(value: Any) -> float | str:
    if value is False or value is np.False_:
        return "none"
    if isinstance(value, str) and value == "crossfit":
        return value
    if _is_number(value) and 0 < value < 1:
        return float(value)
    if isinstance(value, str | os.PathLike) or hasattr(value, "columns"):
        return "table"
    raise _refuse("holdout", value, 'a share between 0 and 1, a table, a path, "crossfit" or False')


def _bins(value: Any) -> int | dict[str, Binning] | None:
    if not isinstance(value, Mapping):
        return None if value is None else whole("bins", value, 2, MOST_BINS)
    return {column_name("bins", name): _binning(str(name), rule) for name, rule in value.items()}


def _binning(column: str, rule: Any) -> Binning:
    if rule is None:
        return None
    if isinstance(rule, Integral) and 2 <= int(rule) <= MOST_BINS:
        return int(rule)
    edges = list(rule) if isinstance(rule, Iterable) else []
    moments = [moment for edge in edges[:MOST_BINS] if (moment := _moment(edge)) is not None]
    dated = len(moments) == len(edges) > 0 and len({moment.tzinfo for moment in moments}) == 1
    if dated and all(a < b for a, b in pairwise(moments)):
        return tuple(map(_spelled, moments))
    numeric = 0 < len(edges) <= MOST_BINS and all(
        _is_number(edge) and edge == edge for edge in edges
    )
    if not numeric or any(a >= b for a, b in pairwise(edges)):
        raise InputError(
            f"{option('bins')} for {column!r} must be a count from 2 to {MOST_BINS:,}, increasing "
            f"edges (numbers or dates), or None; not {shorten(repr(rule))}."
        )
    return tuple(float(edge) for edge in edges if math.isfinite(edge))


def _moment(edge: Any) -> dt.datetime | None:
    """A date or a time in any usual type, or as ISO 8601 text. One with a zone is put in UTC."""
    if hasattr(edge, "start_time"):  # a pandas Period
        edge = edge.start_time
    if isinstance(edge, np.datetime64):
        edge = edge.astype("datetime64[us]").item()
    if not isinstance(edge, str | dt.date):
        return None
    try:
        moment = dt.datetime.fromisoformat(edge if isinstance(edge, str) else edge.isoformat())
    except ValueError:
        return None
    return moment.astimezone(dt.UTC) if moment.tzinfo else moment


def _spelled(moment: dt.datetime) -> str:
    """Without colons, which part the edges on the command line."""
    text = moment.isoformat().replace("+00:00", "Z").removesuffix("T00:00:00")
    return text.replace(":", "")
