"""Decide which columns are covariates."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.errors import InputError, listing, option
from almostexact.options import Options
from almostexact.options.checks import not_importances
from almostexact.reading.table import Table

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|key|index|seqn|row|rownames)$|^id[\W_])|[a-z]I[dD]$")
_FEWEST_ROWS = 20  # in fewer rows, distinct values are no sign of an identifier


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.search(name))


def choose_covariates(
    table: Table, options: Options, judge: Callable[[str], str | None] | None = None
) -> tuple[list[str], list[str]]:
    """The covariates' names, and notices about columns left out. `judge` stands in for `unusable`."""
    roles = {options.treatment: "treatment", **dict.fromkeys(options.outcomes, "outcome")}
    roles |= dict.fromkeys(options.events.values(), "event")
    roles |= {} if options.id is None else {options.id: "id"}
    if len({options.treatment, options.outcome}) == 1 or options.id == options.treatment:
        raise InputError(
            f"Column {options.treatment!r} is named as the treatment and as "
            f"{'the id' if options.id == options.treatment else 'the outcome'}. Name two "
            "different columns."
        )
    named = options.covariates or tuple(options.fixed or ())
    if options.fixed and list(options.fixed)[:3] == ["0", "1", "2"] and "0" not in table.frame:
        by_row = InputError(f"{option('weights')} takes one for each covariate, not for each row.")
        raise not_importances(by_row, None)
    for name in (*named, *options.exact, *(options.fixed or ())):
        table.column(name, "Covariate")
        if name in roles:
            raise InputError(
                f"Column {name!r} is the {roles[name]}, so it cannot also be a covariate. Remove it "
                "from the covariates."
            )
    notices: list[str] = []
    if named:
        names = [*named, *(name for name in options.exact if name not in named)]
    else:
        names, notices = _by_default(table, options, judge or partial(unusable, table))
    if len(names) > limits.COVARIATES:
        raise InputError(
            f"There are {len(names):,} covariates, and the limit is {limits.COVARIATES:,}. Choose "
            f"among them with {option('covariates')}."
        )
    _check_against(table, names, options)
    return names, notices


def default_candidates(table: Table, options: Options) -> list[str]:
    roles = options.roles
    return list(
        dict.fromkeys([*(c for c in table.frame.columns if c not in roles), *options.exact])
    )


def _by_default(
    table: Table, options: Options, judge: Callable[[str], str | None]
) -> tuple[list[str], list[str]]:
    others = default_candidates(table, options)
    wanted = {*options.exact, *(options.bins if isinstance(options.bins, dict) else ())}
    reasons = {name: judge(name) for name in others if name not in wanted}
    names = [name for name in others if not reasons.get(name)]
    notices = [
        f"Left out as {reason}: {listing(name for name in reasons if reasons[name] == reason)}. "
        f"To match on such a column, name it in {option('covariates')}."
        for reason in dict.fromkeys(filter(None, reasons.values()))
    ]
    if not names:
        raise InputError(
            " ".join([f"There is no covariate to match on in {table.name}.", *notices])
        )
    caution = (
        f"No {option('covariates')} were named, so the other columns were used. Name them if the "
        "treatment could have changed any of those: matching on such a column biases the effect."
    )
    return names, [caution, *notices]


def unusable(table: Table, name: str) -> str | None:
    """Why a column is no covariate by default, if it is not."""
    column = table.frame[name]
    if name in table.unnamed:
        return "unnamed"
    if name in table.problems and not _ID_NAME.search(name):
        return None  # numbers with one stray word are distinct text, but no identifier
    if column.dtype.is_nested() or column.dtype == pl.Object:
        return None  # refused later, by name
    head = [value for value in column.head(100).to_list() if value is not None and value == value]
    if len(set(head)) * 10 < len(head):  # spares most columns the full count
        return None
    present = column.drop_nulls().drop_nans() if column.dtype.is_float() else column.drop_nulls()
    if (
        column.dtype.is_float()
        and not _ID_NAME.search(name)
        and not all(v.is_integer() for v in head)
    ):
        return None
    return judge_values(present, len(present), present.n_unique())


def judge_values(values: pl.Series, rows: int, distinct: int) -> str | None:
    """Identifiers are text that hardly repeats, row numbers, and ids by name that seldom repeat.

    `values` are some of a column's, with its least and greatest among them.
    """
    text = values.dtype in (pl.String, pl.Categorical, pl.Enum)
    if not rows:
        return "empty"
    if not text and not values.dtype.is_numeric():
        return None
    if _ID_NAME.search(values.name):
        found = distinct > rows / 2
    elif text or rows < _FEWEST_ROWS or distinct < rows:
        found = text and rows >= _FEWEST_ROWS and distinct > 0.9 * rows
    else:
        numbers = values.cast(pl.Float64).to_numpy()
        found = bool((numbers == numbers.round()).all() and np.ptp(numbers) < 2 * rows)
    return "identifiers" if found else None


def _check_against(table: Table, names: list[str], options: Options) -> None:
    for source, given in (("weights", options.fixed), ("bins", options.bins)):
        for name in given if isinstance(given, dict) else ():
            if name not in names:
                table.column(name, f"The column in {option(source)}")
                raise InputError(
                    f"{option(source)} names {name!r}, which is not a covariate. Add it to "
                    f"{option('covariates')}, or remove it from {option(source)}."
                )
    if options.fixed is not None:
        lacking = [name for name in names if name not in (*options.fixed, *options.exact)]
        if lacking:
            raise InputError(
                f"{option('weights')} has no weight for {listing(map(repr, lacking))}. Give every "
                "covariate a weight; zero is allowed."
            )
