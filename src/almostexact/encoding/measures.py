"""Read the numbers that are kept with each row: outcomes, events and survey weights."""

from collections.abc import Sequence

import numpy as np

from almostexact.encoding.levels import as_numbers, tidy
from almostexact.encoding.outcome import read_outcome
from almostexact.errors import InputError, option
from almostexact.options import Options
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Floats

Measures = dict[str, Floats]  # by column, with NaN where a value is missing


def measure_keys(options: Options) -> dict[str, str]:
    """The name under which each measure is stored."""
    return {
        name: "outcome" if name == options.outcome else f"measure_{k}"
        for k, name in enumerate(options.measured)
    }


def joined(parts: Sequence[Measures]) -> Measures:
    return {name: np.concatenate([own[name] for own in parts]) for name in parts[0]}


def read_measures(table: Table, options: Options) -> tuple[Measures, list[str]]:
    """Of every input row, and notices. A time is missing wherever its event is."""
    found, notices = {}, []
    for name in options.outcomes:
        found[name], said = read_outcome(table, name)
        notices += said
    for time, name in options.events.items():
        found[name] = _read_events(table, name)
        _refuse(
            table, f"Outcome column {time!r}", found[time], found[time] < 0, "A time to an event"
        )
        found[time] = np.where(np.isnan(found[name]), np.nan, found[time])
    if options.survey_weights is not None:
        found[options.survey_weights] = _read_weights(table, options.survey_weights)
    return found, notices


def _refuse(table: Table, where: str, values: Floats, faulty: Bools, what: str) -> None:
    for row in np.flatnonzero(faulty)[:1].tolist():
        raise InputError(
            f"{where} has the value {values[row]:g} in {table.place(row)}. {what} must be finite and "
            "cannot be negative; correct it."
        )


def _read_events(table: Table, name: str) -> Floats:
    column = table.column(name, "Event column")
    remedy = (
        "It must be 1 (or yes) where the event was seen, and 0 (or no) where the time is censored. "
        "Recode it."
    )
    try:
        values = read_outcome(table, name)[0]
    except InputError:
        raise InputError(
            f"Event column {name!r} holds other values than 0 and 1. {remedy}"
        ) from None
    for row in np.flatnonzero((values != 0) & (values != 1) & ~np.isnan(values))[:1].tolist():
        raise InputError(
            f"Event column {name!r} has the value {column[row]!r} in {table.place(row)}. {remedy}"
        )
    return values


def _read_weights(table: Table, name: str) -> Floats:
    column, where = (
        tidy(table.column(name, "Survey weight column")),
        f"Survey weight column {name!r}",
    )
    if not column.dtype.is_numeric() and column.count():
        raise InputError(
            f"{where} does not hold numbers. Give {option('survey_weights')} a column with the "
            "number of people that each row stands for."
        )
    values = as_numbers(column)
    _refuse(table, where, values, (values < 0) | np.isinf(values), "A weight")
    return values


def require_weights(table: Table, name: str, weights: Floats, included: Bools) -> None:
    for row in np.flatnonzero(np.isnan(weights) & included)[:1].tolist():
        raise InputError(
            f"Survey weight column {name!r} is missing in {table.place(row)}. Give every unit a "
            "weight; a weight of 0 leaves it out."
        )
