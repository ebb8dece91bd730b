"""The fitted encoder: each covariate's levels or bins, and which values are treated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.encoding.data import Covariate, EncodedData, EncodedRows
from almostexact.encoding.levels import Rule, as_numbers, code_type, encode_column, tidy, with_cuts
from almostexact.encoding.measures import Measures, read_measures, require_weights
from almostexact.errors import InputError, option
from almostexact.options import DEFAULT_BINS, Options
from almostexact.reading.table import Table
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Ints

REASONS = (  # for which a row is excluded
    *("no treatment", "no outcome", "a missing covariate"),
    *("another treatment", "a survey weight of zero"),
)


@dataclass(frozen=True)
class EncodedChunk:
    rows: EncodedRows
    measures: Measures  # of the included rows
    exclusions: Ints  # for each row: 0, or else one more than the place of its reason


@dataclass(frozen=True)
class Encoder:
    options: Options
    covariates: tuple[Covariate, ...]  # without any row's values
    treated_values: pl.Series
    labels: tuple[str, str]  # of the arms: control, treated
    notices: tuple[str, ...] = ()
    control_values: pl.Series | None = None  # unless they are all the others

    @property
    def stratum(self) -> Covariate | None:
        """The propensity stratum. It is the last covariate, and is added after encoding."""
        return self.covariates[-1] if self.options.propensity is not None else None

    @property
    def inputs(self) -> tuple[str, ...]:
        """The covariates that are columns of the input."""
        return self.names[: -1 if self.stratum else None]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.covariates)

    @property
    def columns(self) -> list[str]:
        """Those that `encode` reads."""
        return list(dict.fromkeys([self.options.treatment, *self.options.measured, *self.names]))

    def arms(self, table: Table) -> tuple[Bools, Bools]:
        """Whether each row is treated, and whether it is in either arm."""
        return in_arms(table, self.options.treatment, self.treated_values, self.control_values)

    def encode(self, table: Table, numbers: Ints | None = None) -> EncodedChunk:
        """Rows whose values the encoder has seen."""
        options = self.options
        treated, known = self.arms(table)
        measures = read_measures(table, options)[0]
        columns = [usable_column(table, name) for name in self.names]
        excluded = exclusions(table, known, measures, columns, options)
        included = excluded == 0

        def one(j: int) -> tuple[Covariate, Ints]:
            return encode_as(included_rows(columns[j], included), self.covariates[j])

        covariates, codes = zip(
            *parallel.each(one, range(len(columns)), rows=len(known)), strict=True
        )
        kind = code_type(max(covariate.size for covariate in covariates))
        data = EncodedData(covariates, np.array(codes, kind), treated[included])
        rows = EncodedRows(data, treated, known, included, numbers)
        return EncodedChunk(rows, {name: own[included] for name, own in measures.items()}, excluded)


def in_arms(
    table: Table, name: str, treated_values: pl.Series, control_values: pl.Series | None
) -> tuple[Bools, Bools]:
    treatment = treatment_values(table, name)
    treated = treatment.is_in(treated_values.implode())
    known = treated.is_not_null()
    if control_values is not None:
        known = (treated | treatment.is_in(control_values.implode())).fill_null(False)
    return treated.fill_null(False).to_numpy(), known.to_numpy()


def treatment_values(table: Table, name: str) -> pl.Series:
    """In the type that the levels of an encoded column have."""
    column = tidy(table.frame[name])
    return column.cast(pl.String) if column.dtype == pl.Enum else column


def encode_as(column: pl.Series, covariate: Covariate) -> tuple[Covariate, Ints]:
    """The covariate with these rows' values, and their codes."""
    changed = InputError(
        f"Column {column.name!r} changed between two scans of the data. Save it to a table or a "
        "file first."
    )
    if column.has_nulls() and not covariate.has_missing:
        raise changed
    if covariate.cuts is not None:
        own, codes = with_cuts(
            column.name, as_numbers(column), covariate.cuts, covariate.levels.to_list()
        )
        return replace(covariate, values=own.values), codes
    own, codes = encode_column(column, Rule(None))
    if own.levels.equals(covariate.levels):
        return covariate, codes
    lookup = own.levels.replace_strict(
        covariate.levels, range(covariate.size), default=None, return_dtype=pl.UInt32
    )
    if lookup.has_nulls():
        raise changed
    return covariate, np.append(lookup.to_numpy(), covariate.size).astype(np.uint32)[codes]


def rule_for(table: Table, name: str, options: Options) -> Rule:
    categorical = name in table.categorical
    if not isinstance(options.bins, dict):
        return Rule(options.bins, categorical=categorical)
    return Rule(options.bins.get(name, DEFAULT_BINS), name in options.bins, categorical)


def exclusions(
    table: Table, known: Bools, measures: Measures, columns: Sequence[pl.Series], options: Options
) -> Ints:
    """For each row, the number of its reason among `REASONS`, from 1; or 0."""
    excluded = np.zeros(len(known), np.uint8)
    for column in columns if options.missing == "drop" else ():
        if column.has_nulls():
            excluded[column.is_null().to_numpy()] = 3
    if options.outcomes:
        excluded[np.all([np.isnan(measures[name]) for name in options.outcomes], axis=0)] = 2
    excluded[~known] = 1
    if options.control is not None:
        excluded[~known & tidy(table.frame[options.treatment]).is_not_null().to_numpy()] = 4
    if (name := options.survey_weights) is not None:
        require_weights(table, name, measures[name], excluded == 0)
        excluded[(measures[name] == 0) & known] = 5
    return excluded


def included_rows(column: pl.Series, included: Bools) -> pl.Series:
    return column if included.all() else column.filter(included)


def too_many_levels(name: str, levels: int) -> InputError:
    return InputError(
        f"Covariate {name!r} has {levels:,} levels, and the limit is {limits.LEVELS:,}. Group its "
        f"values, or leave it out of {option('covariates')}."
    )


def usable_column(table: Table, name: str) -> pl.Series:
    """Tidy, or else categorical."""
    column = table.column(name, "Covariate")
    column = column if column.dtype == pl.Categorical else tidy(column)
    if column.dtype.is_float() and len(rows := column.is_infinite().arg_true()):
        raise InputError(
            f"Covariate {column.name!r} is infinite in {table.place(rows[0])}. Correct the value "
            "or make it missing."
        )
    return column
