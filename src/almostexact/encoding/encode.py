"""Encode a table: choose its rows and columns, and turn them into a sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.encoding.arms import Arms, read_arms
from almostexact.encoding.levels import Rule, as_numbers, encode_column, tidy, with_cuts
from almostexact.encoding.outcome import read_outcome
from almostexact.encoding.sample import Covariate, Sample
from almostexact.encoding.selection import choose_covariates
from almostexact.errors import InputError, count, listing, option
from almostexact.options import DEFAULT_BINS, Options
from almostexact.reading.table import Table
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Encoded:
    sample: Sample
    arms: Arms
    included: Bools  # which input rows are in the sample
    excluded: dict[str, int]  # rows, by the first reason that applies
    notices: tuple[str, ...]

    def spread(self, values: np.ndarray, otherwise: object) -> np.ndarray:
        """From a value for each row of the sample to one for each input row."""
        if self.sample.rows == len(self.included):
            return values
        full = np.full((len(self.included), *values.shape[1:]), otherwise, values.dtype)
        full[self.included] = values
        return full

    def select(self, column: pl.Series) -> pl.Series:
        """The sample's rows of an input column."""
        return _rows_of(column, self.included)


def encode(table: Table, options: Options) -> Encoded:
    table.column(options.treatment, "Treatment column")
    if options.outcome is not None:
        table.column(options.outcome, "Outcome column")
    if options.id is not None:
        _check_id(table, options.id)
    names, notices = choose_covariates(table, options)
    rules = [rule_for(table, name, options) for name in names]
    return _encode(table, options, names, rules, notices)


def encode_holdout(table: Table, options: Options, like: Sample) -> Encoded:
    """Encode a separate holdout, with the bins of the data that is to be matched."""
    return _encode(table, options, like.names, like.covariates, [])


def rule_for(table: Table, name: str, options: Options) -> Rule:
    categorical = name in table.categorical
    if options.bins is None and "malts" in options.method:
        return Rule(DEFAULT_BINS, categorical=categorical)  # MALTS never matches on bins anyway
    if not isinstance(options.bins, dict):
        return Rule(options.bins, categorical=categorical)
    return Rule(options.bins.get(name, DEFAULT_BINS), name in options.bins, categorical)


def _encode(
    table: Table,
    options: Options,
    names: Sequence[str],
    rules: Sequence[Rule | Covariate],
    notices: list[str],
) -> Encoded:
    arms = read_arms(table, options.treatment, options.treated)
    outcome, said = (None, []) if options.outcome is None else read_outcome(table, options.outcome)
    columns = [usable_column(table, name) for name in names]

    included, excluded = exclusions(arms.known, outcome, columns, options)
    treated = arms.treated[included]
    if treated.all() or not treated.any():
        raise no_arm_left(table.name, bool(treated.any()), excluded)

    def one(j: int) -> tuple[Covariate, Ints]:
        column, rule = _rows_of(columns[j], included), rules[j]
        return encode_column(column, rule) if isinstance(rule, Rule) else _like(table, column, rule)

    covariates, codes = zip(*parallel.each(one, range(len(names)), rows=len(treated)), strict=True)
    sample = Sample(
        covariates, np.array(codes), treated, None if outcome is None else outcome[included]
    )
    for covariate in covariates:
        if covariate.size > limits.LEVELS:
            raise too_many_levels(covariate.name, covariate.size)
    read = table.inferred(filter(None, [options.treatment, options.outcome, *names]))
    return Encoded(sample, arms, included, excluded, (*read, *arms.notices, *said, *notices))


def exclusions(
    known: Bools, outcome: Floats | None, columns: Sequence[pl.Series], options: Options
) -> tuple[Bools, dict[str, int]]:
    """The rows that are included, and a count of the others by the first reason that applies."""
    gaps = {"no treatment": ~known}
    if outcome is not None:
        gaps["no outcome"] = np.isnan(outcome)
    if options.missing == "drop" and (holed := [c.is_null() for c in columns if c.has_nulls()]):
        gaps["a missing covariate"] = np.logical_or.reduce([column.to_numpy() for column in holed])
    included, excluded = np.ones(len(known), bool), {}
    for reason, gap in gaps.items():
        if lost := int(np.count_nonzero(gap & included)):
            excluded[reason] = lost
            included &= ~gap
    return included, excluded


def no_arm_left(where: str, has_treated: bool, excluded: dict[str, int]) -> InputError:
    reasons = listing(f"{count(n, 'row')} with {reason}" for reason, n in excluded.items())
    remedy = f", or use {option('missing', 'skip')}" * ("a missing covariate" in excluded)
    return InputError(
        f"No {'control' if has_treated else 'treated'} units are left in {where} after excluding "
        f"{reasons}. Fill in those values{remedy}."
    )


def too_many_levels(name: str, levels: int) -> InputError:
    return InputError(
        f"Covariate {name!r} has {levels:,} levels, and the limit is {limits.LEVELS:,}. Group its "
        f"values, or leave it out of {option('covariates')}."
    )


def _rows_of(column: pl.Series, included: Bools) -> pl.Series:
    return column if included.all() else column.filter(included)


def _like(table: Table, column: pl.Series, model: Covariate) -> tuple[Covariate, Ints]:
    if model.cuts is None:
        return encode_column(column, Rule(None))
    if not (column.dtype.is_numeric() or column.dtype.is_temporal()):
        raise InputError(
            f"Covariate {column.name!r} is numeric in the data but not in {table.name}. Give it "
            "the same type in both."
        )
    return with_cuts(column.name, as_numbers(column), model.cuts, model.levels.to_list())


def usable_column(table: Table, name: str) -> pl.Series:
    column = tidy(table.column(name, "Covariate"))
    if column.dtype.is_float() and len(rows := column.is_infinite().arg_true()):
        raise InputError(
            f"Covariate {column.name!r} is infinite in {table.place(rows[0])}. Correct the value "
            "or make it missing."
        )
    return column


def _check_id(table: Table, name: str) -> None:
    column = tidy(table.labels(name, "The id column"))
    if column.has_nulls():
        problem = f"is missing in {table.place(column.is_null().arg_true()[0])}"
    elif column.n_unique() < len(column):
        row = (~column.is_first_distinct()).arg_true()[0]
        problem = f"repeats {column[row]!r} in {table.place(row)}"
    else:
        return
    raise InputError(
        f"The id column {name!r} {problem}. Each unit needs an id of its own; for units that "
        f"belong together, use {option('cluster')}."
    )
