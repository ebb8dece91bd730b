"""Add the propensity stratum to the encoded rows, as one more covariate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
import polars as pl

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import Covariate, EncodedData, EncodedRows
from almostexact.encoding.encode import Encoded
from almostexact.encoding.encoder import EncodedChunk
from almostexact.encoding.levels import as_numbers, pivot_of, tidy, with_cuts
from almostexact.encoding.row_format import RowFormat
from almostexact.encoding.sampling import Sampler
from almostexact.errors import InputError, option
from almostexact.models.propensity import (
    MOST_ROWS,
    Propensity,
    are_chances,
    strata_cuts,
    strata_labels,
)
from almostexact.options import DEFAULT_STRATA
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Floats, Ints

Data = Partitioned[EncodedData]


@dataclass(frozen=True)
class Strata:
    covariate: Covariate  # binned, with the score as its value
    model: Propensity | None  # None if the score is the user's own

    @classmethod
    def fit(cls, encoded: Encoded, data: Data) -> "Strata":
        """`data` is the encoded rows, with imputed values if there are any."""
        options, sizes = encoded.encoder.options, encoded.counts.included
        sampler = Sampler(encoded.backend, encoded.rows.map(attrgetter("included_numbers")), sizes)
        if options.score is None:
            sample, _ = sampler.draw(data, MOST_ROWS)
            model = Propensity.fit(sample, sizes)
            name, scores = _free_name(encoded.backend.table), model.scores(sample)
        else:
            sample, (scores,) = sampler.draw(data, MOST_ROWS, _own_scores(encoded, options.score))
            name, model = options.score, None
        count = options.propensity if isinstance(options.propensity, int) else DEFAULT_STRATA
        cuts = strata_cuts(scores, sample.treated, count)
        labels = pl.Series(strata_labels(cuts, are_chances(scores)))
        return cls(Covariate(name, labels, False, True, cuts, None, pivot_of(scores)), model)

    def coded(self, scores: Floats) -> tuple[Covariate, Ints]:
        own = self.covariate
        assert own.cuts is not None
        codes = with_cuts(own.name, scores, own.cuts, own.levels.to_list())[1]
        return replace(own, values=scores), codes

    def of_new_rows(self, table: Table, data: EncodedData) -> tuple[Covariate, Ints]:
        if self.model is None:
            return self.coded(as_numbers(_score_column(table, self.covariate.name)))
        return self.coded(self.model.scores(data))

    def added(self, encoded: Encoded, completed: Sequence[Data]) -> tuple[Encoded, list[Data]]:
        """The observed rows take the strata of the first completed data set."""
        if self.model is None:
            scores = [_own_scores(encoded, self.covariate.name)] * len(completed)
        else:
            scores = [data.map(self.model.scores) for data in completed]
        coded = [own.map(self.coded) for own in scores]
        rows = encoded.rows.map(_with_stratum, coded[0])
        encoder = replace(encoded.encoder, covariates=(*encoded.encoder.covariates, self.covariate))
        stored = encoded.stored
        if stored is not None:
            form = RowFormat.of(encoder)
            exclusions = stored.map(lambda frame: frame["excluded"].to_numpy())
            stored = rows.map(EncodedChunk, encoded.measures, exclusions).map(form.frame)
        encoded = replace(encoded, encoder=encoder, rows=rows, stored=stored)
        if len(completed) == 1:
            return encoded, [rows.map(attrgetter("data"))]
        pairs = zip(completed, coded, strict=True)
        return encoded, [data.map(EncodedData.with_covariate, own) for data, own in pairs]


def _with_stratum(rows: EncodedRows, coded: tuple[Covariate, Ints]) -> EncodedRows:
    return replace(rows, data=rows.data.with_covariate(coded))


def _free_name(table: Table) -> str:
    name, taken = "propensity", {column.lower() for column in table.frame.columns}
    while name in taken:
        name += "_stratum"
    return name


def _score_column(table: Table, name: str) -> pl.Series:
    column = table.column(name, "Propensity column")
    if not column.dtype.is_numeric():
        raise InputError(
            f"Propensity column {name!r} does not hold numbers. Name a column of scores, or give "
            f"a number of strata, as in {option('propensity', DEFAULT_STRATA)}."
        )
    return tidy(column)


def _own_scores(encoded: Encoded, name: str) -> Partitioned[Floats]:
    backend, numbers = encoded.backend, encoded.rows.map(attrgetter("included_numbers"))
    _score_column(backend.table, name)
    scores = backend.column(name, numbers).map(tidy).map(as_numbers)
    row = backend.first_row(scores.map(_unusable_rows, numbers), f"Checking {name}")
    if row is not None:
        raise InputError(
            f"Propensity column {name!r} is missing or infinite in {backend.table.place(row)}. Give "
            f"every unit a score, or have it estimated with {option('propensity', DEFAULT_STRATA)}."
        )
    return scores


def _unusable_rows(scores: Floats, numbers: Ints) -> Ints:
    return numbers[~np.isfinite(scores)]
