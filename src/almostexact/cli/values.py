"""Turn the text of flags into the values that `match` takes."""

import csv
from typing import Any

from almostexact.errors import InputError, option
from almostexact.options.checks import not_importances


def names(text: str | None) -> list[str] | None:
    """`a,b,c`. A name that holds a comma goes in double quotes, as in a CSV file."""
    if text is None:
        return None
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
    ]


def _pairs(flag: str, text: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in names(text) or []:
        name, sign, value = (part.strip() for part in item.rpartition("="))
        if not sign or name in pairs:
            problem = (
                f"names {name!r} twice" if sign else f"has {item!r} where column=value belongs"
            )
            raise InputError(f"{option(flag)} {problem}. Write it as in {option(flag, example)}.")
        pairs[name] = value
    return pairs


def _number(text: str) -> int | float | str:
    """Text that is no number is passed on, for the option's own check to refuse by name."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def weights(text: str | None) -> object:
    if text is None or text == "permutation":
        return text
    try:
        return {name: _number(own) for name, own in _pairs("weights", text, "age=3,sex=1").items()}
    except InputError as error:
        raise error if "=" in text else not_importances(error, text) from None


def outcome(text: str | None) -> object:
    several = names(text) or []
    return several if len(several) > 1 else text


def event(text: str | None) -> object:
    return _pairs("event", text, "time=died") if text and "=" in text else text


def caliper(text: str | None) -> object:
    if text is None or "=" not in text:
        return text and _number(text)
    return {name: _number(width) for name, width in _pairs("caliper", text, "age=5").items()}


def holdout(text: str) -> object:
    return False if text.lower() in ("false", "none", "no") else _number(text)


def propensity(text: str | None) -> object:
    if text is None or text.lower() == "none":
        return None
    return int(text) if text.lstrip("-").isdecimal() else text


def bins(text: str) -> object:
    def rule(value: str) -> object:
        if ":" in value:
            return [_number(edge) for edge in value.split(":") if edge]
        return None if value.lower() == "none" else _number(value)

    if "=" not in text:
        return rule(text)
    return {
        name: rule(value) for name, value in _pairs("bins", text, "age=18:40:65,zip=none").items()
    }


def converted(arguments: dict[str, Any]) -> dict[str, Any]:
    readers = {
        "outcome": outcome,
        "event": event,
        "caliper": caliper,
        "covariates": names,
        "exact": names,
        "text": names,
        "weights": weights,
        "bins": bins,
        "holdout": holdout,
        "propensity": propensity,
    }
    found = {
        name: readers[name](value) if name in readers else value
        for name, value in arguments.items()
    }
    return found | {
        "na": [value for listed in arguments["na"] or () for value in names(listed) or ()]
    }
