"""Fit the encoder on an engine, from the counts of each column's values."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from almostexact import limits
from almostexact.backends.backend import Backend
from almostexact.encoding.arms import read_arms
from almostexact.encoding.data import Covariate
from almostexact.encoding.encoder import Encoder, exclusions, included_rows, rule_for, usable_column
from almostexact.encoding.levels import Rule, tidy
from almostexact.encoding.outcome import read_outcome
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
    said = [] if options.outcome is None else read_outcome(table, options.outcome)[1]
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
        counts = _count(backend, replace(options, missing="skip"), sound, rules)
        names, notices = choose_covariates(table, options, partial(_unusable, table, counts))
    counted = counts.keys() >= set(names)
    if not counted or (options.missing == "drop" and any(counts[name].missing for name in names)):
        counts = _count(backend, options, names, rules)

    seen = counts[options.treatment].values.sort("value")
    distinct = replace(
        table, frame=seen["value"].alias(options.treatment).to_frame(), line_word="a row"
    )
    arms = read_arms(distinct, options.treatment, options.treated, seen["count"].to_numpy())
    covariates = [counts[name].covariate(name, rules[name]) for name in names]
    for j, model in enumerate(like):
        if model.cuts is not None:
            covariates[j] = replace(model, has_missing=covariates[j].has_missing)
    rough = [n for n in names if not counts[n].whole and not isinstance(rules[n].bins, tuple)]
    if rough and not like:
        notices.append(f"The bins of {listing(rough, 30)} are at approximate quantiles.")
    read = table.inferred(filter(None, [options.treatment, options.outcome, *names]))
    notes = (*read, *arms.notices, *said, *notices)
    return Encoder(options, tuple(covariates), arms.treated_values, arms.labels, notes)


def _unusable(table: Table, counts: Counts, name: str) -> str | None:
    if name in counts:
        return counts[name].unusable(name)
    if name in table.unnamed:
        return "unnamed"
    return "identifiers" if is_id_name(name) else None


def _count(backend: Backend, options: Options, names: list[str], rules: dict[str, Rule]) -> Counts:
    most = {options.treatment: limits.LEVELS}
    for name in names:
        most[name] = most_values(backend.table.column(name, "Covariate").dtype, rules[name])
    columns = [options.treatment, *filter(None, [options.outcome]), *names]
    return backend.fold(columns, partial(_count_chunk, options, most), _merged)


def _count_chunk(options: Options, most: dict[str, int], chunk: Table) -> Counts:
    treatment = tidy(chunk.frame[options.treatment])
    columns = [usable_column(chunk, name) for name in most if name != options.treatment]
    outcome = None if options.outcome is None else read_outcome(chunk, options.outcome)[0]
    included = exclusions(treatment.is_not_null().to_numpy(), outcome, columns, options) == 0

    def one(column: pl.Series) -> ValueCounts:
        own = column if column is treatment else included_rows(column, included)
        return ValueCounts.of(own, most[column.name])

    return dict(
        zip(most, parallel.each(one, [treatment, *columns], rows=len(included)), strict=True)
    )


def _merged(one: Counts, other: Counts) -> Counts:
    return dict(zip(one, map(operator.add, one.values(), other.values()), strict=True))
