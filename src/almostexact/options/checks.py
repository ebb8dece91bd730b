"""Check the value of an option. Each check takes the option's name, and gives the value to use."""

import codecs
import datetime as dt
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

from almostexact.errors import InputError, listing, option, shorten, suggestion

# A count, cut points, or no bins. Dates are cut at ISO 8601 texts such as 2020-12-31T0930.
Binning = int | tuple[float, ...] | tuple[str, ...] | None
MOST_BINS = 1_000
_LEAST_BYTES = 1 << 20


def _plain(value: Any) -> Any:
    """A numpy scalar as Python's own."""
    return value.item() if type(value).__module__ == "numpy" and value.ndim == 0 else value


def _refuse(name: str, value: object, wanted: str) -> InputError:
    return InputError(f"{option(name)} must be {wanted}, not {shorten(repr(value))}.")


def choice(name: str, value: object, allowed: Sequence[str]) -> str:
    if isinstance(value, str) and value.lower() in allowed:
        return value.lower()
    error = _refuse(name, value, f"one of {listing(allowed)}")
    hint = suggestion(value, allowed) if isinstance(value, str) else ""
    raise InputError(f"{error} {hint}") if hint.endswith("?") else error


def flag(name: str, value: object) -> bool:
    if not isinstance(_plain(value), bool):
        raise _refuse(name, value, "True or False")
    return bool(value)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def number(name: str, value: Any, least: float, most: float = math.inf) -> float:
    if not _is_number(value) or not least <= value <= most or math.isinf(value):
        span = f"of at least {least:g}" if math.isinf(most) else f"from {least:g} to {most:g}"
        raise _refuse(name, value, f"a number {span}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not _is_number(value) or not 0 < value < math.inf:
        raise _refuse(name, value, "a number above zero")
    return float(value)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not _is_number(value) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
        raise _refuse(name, value, f"a whole number {span}")
    return int(value)


def column_name(name: str, value: object) -> str:
    """Columns go by their names as text, so pandas' column 0 is `0` or `"0"`."""
    if not isinstance(value, str | Integral) or isinstance(value, bool):
        raise _refuse(name, value, "the name of a column")
    return str(value)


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


def label(name: str, value: object) -> object:
    value = _plain(value)
    if not isinstance(value, str | int | float):
        raise _refuse(name, value, "one value of the treatment column")
    return value


def event(name: str, value: Any) -> str | dict[str, str]:
    if isinstance(value, Mapping) and value:
        return {column_name(name, time): column_name(name, own) for time, own in value.items()}
    if isinstance(value, list | tuple | Mapping):
        raise _refuse(name, value, "a column, or a mapping from each time to its column of events")
    return column_name(name, value)


def caliper(name: str, value: Any) -> float | dict[str, float]:
    if isinstance(value, Mapping) and value:
        return {column_name(name, own): number(name, width, 0) for own, width in value.items()}
    if not _is_number(value):
        raise _refuse(name, value, "a number above zero, or a mapping from columns to widths")
    return positive(name, value)


def _model(name: str, value: Any, named: Sequence[str], kind: str) -> Any:
    if isinstance(value, str):
        return choice(name, value, named)
    if isinstance(value, type) or not (hasattr(value, "fit") and hasattr(value, "predict")):
        words = ", ".join(f'"{own}"' for own in named)
        raise _refuse(name, value, f"{words} or an instance of a scikit-learn {kind}")
    return value


def learner(name: str, value: Any) -> Any:
    return _model(name, value, ("ridge", "boosting", "flexible"), "estimator")


def outcome_model(name: str, value: Any) -> Any:
    return _model(name, value, ("linear", "flexible"), "regressor")


def propensity(name: str, value: Any) -> int | str:
    if isinstance(value, str):
        return value
    if not _is_number(value) or not isinstance(value, Integral) or not 2 <= int(value) <= 100:
        raise _refuse(name, value, "a number of strata from 2 to 100, or the name of a column")
    return int(value)


def weights(name: str, value: Any) -> dict[str, float] | str:
    if isinstance(value, str) and value == "permutation":
        return value
    if not hasattr(value, "items"):
        wanted = 'a mapping from each covariate to its weight, or "permutation"'
        raise not_importances(_refuse(name, value, wanted), value)
    weights = {}
    for column, weight in value.items():
        if not _is_number(weight) or not 0 <= weight < math.inf:
            kind = "negative" if _is_number(weight) and weight < 0 else "not a finite number"
            raise InputError(
                f"The weight of {str(column)!r} in {option(name)} is {kind} ({weight!r}). "
                "Weights must be zero or more."
            )
        weights[column_name(name, column)] = float(weight)
    if not any(weights.values()):
        raise InputError(f"{option('weights')} has no weight above zero. Give at least one.")
    return weights


def not_importances(error: InputError, value: object) -> InputError:
    """Elsewhere, `weights` names a column of sampling weights."""
    column = value if isinstance(value, str) else ...
    return InputError(
        f"{error} For a column of sampling weights, use {option('survey_weights', column)}."
    )


def holdout(name: str, value: Any) -> float | str:
    if _plain(value) is False:
        return "none"
    if isinstance(value, str) and value == "crossfit":
        return value
    if _is_number(value) and 0 < value < 1:
        return float(value)
    if isinstance(value, str | os.PathLike) or hasattr(value, "columns"):
        return "table"
    raise _refuse(name, value, 'a share between 0 and 1, a table, a path, "crossfit" or False')


def bins(name: str, value: Any) -> int | dict[str, Binning] | None:
    if not isinstance(value, Mapping):
        return None if value is None else whole(name, value, 2, MOST_BINS)
    return {column_name(name, own): _binning(str(own), rule) for own, rule in value.items()}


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
    if type(edge).__name__ == "datetime64":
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


def text(_: str, value: object) -> str:
    return str(value)


def texts(_: str, value: Any) -> tuple[str, ...]:
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(str(own).strip() for own in values)


def delimiter(name: str, value: object) -> str:
    value = "\t" if value in ("tab", "\\t") else value
    if not (isinstance(value, str) and len(value.encode()) == 1 and value not in '"\r\n\0'):
        raise InputError(f"{option(name)} must be one character, or tab; not {value!r}.")
    return value


def encoding(name: str, value: Any) -> str:
    try:
        codecs.lookup(value)
        "".encode(value)
    except (LookupError, TypeError):
        raise InputError(
            f"{option(name)} names {value!r}, which is no known encoding. Common ones are utf-8, "
            "cp1252 and cp1251."
        ) from None
    return str(value)


def size(name: str, value: object) -> int:
    """In bytes."""
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", str(value).lower())
    if found:
        unit = (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
        if float(found[1]) * unit >= _LEAST_BYTES:
            return int(float(found[1]) * unit)
    raise InputError(f"{option(name)} must be a size over 1MB, such as 4GB; not {value!r}.")
