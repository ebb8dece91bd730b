"""Fit the encoder to a table in memory, which encodes its rows in the same pass."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.encoding.arms import read_arms
from almostexact.encoding.data import Covariate, EncodedData, EncodedRows
from almostexact.encoding.encoder import (
    EncodedChunk,
    Encoder,
    exclusions,
    included_rows,
    rule_for,
    too_many_levels,
    usable_column,
)
from almostexact.encoding.levels import Rule, as_numbers, encode_column, with_cuts
from almostexact.encoding.measures import read_measures
from almostexact.encoding.selection import choose_covariates
from almostexact.errors import InputError
from almostexact.options import Options
from almostexact.reading.table import Table
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Ints


def fit_and_encode(
    table: Table, options: Options, like: Sequence[Covariate]
) -> tuple[Encoder, EncodedChunk]:
    """For a separate holdout, `like` has the data's covariates, whose bins it takes."""
    names, notices = ([c.name for c in like], []) if like else choose_covariates(table, options)
    arms = read_arms(table, options.treatment, options.treated, control=options.control)
    measures, said = read_measures(table, options)
    columns = [usable_column(table, name) for name in names]
    excluded = exclusions(table, arms.known, measures, columns, options)
    included = excluded == 0

    def one(j: int) -> tuple[Covariate, Ints]:
        column = included_rows(columns[j], included)
        if like:
            return _like(table, column, like[j])
        return encode_column(column, rule_for(table, names[j], options))

    covariates, codes = zip(*parallel.each(one, range(len(names)), rows=len(included)), strict=True)
    for covariate in covariates:
        if covariate.size > limits.LEVELS:
            raise too_many_levels(covariate.name, covariate.size)
    data = EncodedData(covariates, np.array(codes), arms.treated[included])
    read = table.inferred([options.treatment, *options.measured, *names])
    encoder = Encoder(
        options,
        tuple(replace(covariate, values=None) for covariate in covariates),
        arms.treated_values,
        arms.labels,
        (*read, *arms.notices, *said, *notices),
        arms.control_values,
    )
    rows = EncodedRows(data, arms.treated, arms.known, included)
    kept = {name: own[included] for name, own in measures.items()}
    return encoder, EncodedChunk(rows, kept, excluded)


def _like(table: Table, column: pl.Series, model: Covariate) -> tuple[Covariate, Ints]:
    if model.cuts is None:
        return encode_column(column, Rule(None))
    if not (column.dtype.is_numeric() or column.dtype.is_temporal()):
        raise InputError(
            f"Covariate {column.name!r} is numeric in the data but not in {table.name}. Give it "
            "the same type in both."
        )
    return with_cuts(column.name, as_numbers(column), model.cuts, model.levels.to_list())
