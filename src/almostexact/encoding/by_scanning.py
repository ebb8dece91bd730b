"""Fit the encoder on an engine, from the counts of each column's values."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from almostexact import limits
from almostexact.backends.backend import Backend
from almostexact.encoding.arms import Arms, read_arms
from almostexact.encoding.data import Covariate
from almostexact.encoding.encoder import (
    Encoder,
    exclusions,
    in_arms,
    included_rows,
    rule_for,
    usable_column,
)
from almostexact.encoding.levels import Rule, tidy
from almostexact.encoding.measures import read_measures
from almostexact.encoding.selection import choose_covariates, default_candidates, is_id_name
from almostexact.encoding.value_counts import ValueCounts, most_values
from almostexact.errors import listing
from almostexact.options import Options
from almostexact.reading.table import Table
from almostexact.runtime import parallel

Counts = dict[str, ValueCounts]


def fit_by_scanning(backend: Backend, options: Options, like: Sequence[Covariate]) -> Encoder:
    """For a separate holdout, `like` has the data's covariates, whose bins it takes."""
    table = backend.table
    said, arms = read_measures(table, options)[1], None
    if options.control is not None:  # the rows of other arms must not count toward any level
        arms = _arms(table, options, treatment_counts(backend, options.treatment))
    rules = {name: rule_for(table, name, options) for name in table.frame.columns}
    rules |= {c.name: Rule(None, categorical=True) if c.cuts is None else Rule(2) for c in like}
    counts: Counts = {}
    notices: list[str]
    if like:
        names, notices = [covariate.name for covariate in like], []
    elif options.covariates or options.fixed:
        names, notices = choose_covariates(table, options)
    else:
        unsound = {*table.problems, *table.unnamed}
        sound = [name for name in default_candidates(table, options) if name not in unsound]
        counts = _count(backend, replace(options, missing="skip"), sound, rules, arms)
        names, notices = choose_covariates(table, options, partial(_unusable, table, counts))
    counted = counts.keys() >= set(names)
    if not counted or (options.missing == "drop" and any(counts[name].missing for name in names)):
        counts = _count(backend, options, names, rules, arms)

    arms = arms or _arms(table, options, counts[options.treatment])
    covariates = [counts[name].covariate(name, rules[name]) for name in names]
    for j, model in enumerate(like):
        if model.cuts is not None:
            covariates[j] = replace(model, has_missing=covariates[j].has_missing)
    rough = [n for n in names if not counts[n].whole and not isinstance(rules[n].bins, tuple)]
    if rough and not like:
        notices.append(f"The bins of {listing(rough, 30)} are at approximate quantiles.")
    read = table.inferred([options.treatment, *options.measured, *names])
    notes = (*read, *arms.notices, *said, *notices)
    return Encoder(
        options, tuple(covariates), arms.treated_values, arms.labels, notes, arms.control_values
    )


def treatment_counts(backend: Backend, name: str) -> ValueCounts:
    backend.table.column(name, "Treatment column")
    return backend.fold(
        [name], lambda chunk: ValueCounts.of(tidy(chunk.frame[name]), limits.LEVELS), operator.add
    )


def distinct_table(table: Table, name: str, counts: ValueCounts) -> Table:
    """A row for each of a column's values, in order."""
    return replace(table, frame=counts.values["value"].sort().to_frame(name), line_word="a row")


def _arms(table: Table, options: Options, counts: ValueCounts) -> Arms:
    distinct, sizes = distinct_table(table, options.treatment, counts), counts.values.sort("value")
    return read_arms(
        distinct, options.treatment, options.treated, sizes["count"].to_numpy(), options.control
    )


def _unusable(table: Table, counts: Counts, name: str) -> str | None:
    if name in counts:
        return counts[name].unusable(name)
    if name in table.unnamed:
        return "unnamed"
    return "identifiers" if is_id_name(name) else None


def _count(
    backend: Backend, options: Options, names: list[str], rules: dict[str, Rule], arms: Arms | None
) -> Counts:
    most = {options.treatment: limits.LEVELS}
    for name in names:
        most[name] = most_values(backend.table.column(name, "Covariate").dtype, rules[name])
    columns = list(dict.fromkeys([options.treatment, *options.measured, *names]))
    return backend.fold(columns, partial(_count_chunk, options, most, arms), _merged)


def _count_chunk(options: Options, most: dict[str, int], arms: Arms | None, chunk: Table) -> Counts:
    treatment = tidy(chunk.frame[options.treatment])
    columns = [tidy(usable_column(chunk, name)) for name in most if name != options.treatment]
    known = treatment.is_not_null().to_numpy()
    if arms is not None:
        known = in_arms(chunk, options.treatment, arms.treated_values, arms.control_values)[1]
    included = exclusions(chunk, known, read_measures(chunk, options)[0], columns, options) == 0

    def one(column: pl.Series) -> ValueCounts:
        own = column if column is treatment else included_rows(column, included)
        return ValueCounts.of(own, most[column.name])

    return dict(
        zip(most, parallel.each(one, [treatment, *columns], rows=len(included)), strict=True)
    )


def _merged(one: Counts, other: Counts) -> Counts:
    return dict(zip(one, map(operator.add, one.values(), other.values()), strict=True))
