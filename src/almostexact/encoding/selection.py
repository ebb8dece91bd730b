"""Decide which columns are covariates."""

import re

import polars as pl

from almostexact import limits
from almostexact.errors import InputError, listing, option
from almostexact.options import Options
from almostexact.reading.table import Table

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|key|index|seqn|row|rownames)$|^id[\W_])|[a-z]I[dD]$")
_FEWEST_ROWS = 20  # in fewer rows, distinct values are no sign of an identifier


def choose_covariates(table: Table, options: Options) -> tuple[list[str], list[str]]:
    """The covariates' names, and notices about columns left out."""
    roles = {options.treatment: "treatment", options.outcome: "outcome", options.id: "id"}
    if len({options.treatment, options.outcome}) == 1 or options.id == options.treatment:
        raise InputError(
            f"Column {options.treatment!r} is named as the treatment and as "
            f"{'the id' if options.id == options.treatment else 'the outcome'}. Name two "
            "different columns."
        )
    named = options.covariates or tuple(options.fixed or ())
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
        others = [c for c in table.frame.columns if c not in roles and c != options.cluster]
        names, notices = _by_default(table, list(dict.fromkeys([*others, *options.exact])), options)
    if len(names) > limits.COVARIATES:
        raise InputError(
            f"There are {len(names):,} covariates, and the limit is {limits.COVARIATES:,}. Choose "
            f"among them with {option('covariates')}."
        )
    _check_against(table, names, options)
    return names, notices


def _by_default(table: Table, others: list[str], options: Options) -> tuple[list[str], list[str]]:
    wanted = {*options.exact, *(options.bins if isinstance(options.bins, dict) else ())}
    reasons = {name: unusable(table, name) for name in others if name not in wanted}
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
    return names, notices


def unusable(table: Table, name: str) -> str | None:
    """Why a column is no covariate by default, if it is not."""
    column = table.frame[name]
    if name in table.unnamed:
        return "unnamed"
    if name in table.problems and not _ID_NAME.search(name):
        return None  # numbers with one stray word are distinct text, but no identifier
    if column.null_count() == len(column):
        return "empty"
    return "identifiers" if _is_identifier(column) else None


def _is_identifier(column: pl.Series) -> bool:
    """Text that hardly repeats, row numbers, and mostly distinct values under a name like `id`."""
    text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
    if not text and not column.dtype.is_numeric():
        return False
    head = [value for value in column.head(100).to_list() if value is not None]
    if len(set(head)) * 10 < len(head):  # spares most columns the full count
        return False
    present = column.drop_nulls()
    if _ID_NAME.search(column.name):
        return present.n_unique() > len(present) / 2
    if len(present) < _FEWEST_ROWS:
        return False
    if text:
        return present.n_unique() > 0.9 * len(present)
    if column.dtype.is_float() and not all(value.is_integer() for value in head):
        return False
    values = present.cast(pl.Float64).to_numpy()
    return bool(values.max() - values.min() < 2 * len(values)) and present.n_unique() == len(
        present
    )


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
