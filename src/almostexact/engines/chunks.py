"""Encode the source chunk by chunk, and choose the holdout among the chunks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding import holdout
from almostexact.encoding.encode import exclusions, usable_column
from almostexact.encoding.levels import Rule, as_numbers, code_type, encode_column, tidy, with_cuts
from almostexact.encoding.outcome import read_outcome
from almostexact.encoding.sample import Covariate, Sample
from almostexact.engines.post import DRIVER, Letter, Letters, Post, Route, Source
from almostexact.engines.survey import Survey, require_both_arms
from almostexact.errors import InputError
from almostexact.estimation.effects import is_binary
from almostexact.options import Options
from almostexact.reading.table import Table
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Rows:
    """A sample without its covariates' descriptions, which would repeat in every letter."""

    codes: Ints
    treated: Bools
    outcome: Floats | None
    values: dict[int, Floats]
    positions: Ints  # in the source
    held: Bools

    def take(self, rows: Ints) -> "Rows":
        values = {j: own[rows] for j, own in self.values.items()}
        outcome = None if self.outcome is None else self.outcome[rows]
        return Rows(
            self.codes.take(rows, axis=1),
            self.treated[rows],
            outcome,
            values,
            self.positions[rows],
            self.held[rows],
        )

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        def joined(name: str) -> Any:
            return np.concatenate([getattr(part, name) for part in parts], axis=-1)

        values = {j: np.concatenate([part.values[j] for part in parts]) for j in parts[0].values}
        outcome = None if parts[0].outcome is None else joined("outcome")
        return cls(
            joined("codes"), joined("treated"), outcome, values, joined("positions"), joined("held")
        )

    def sample(self, covariates: Sequence[Covariate]) -> Sample:
        own = (
            replace(c, values=self.values[j]) if j in self.values else c
            for j, c in enumerate(covariates)
        )
        return Sample(tuple(own), self.codes, self.treated, self.outcome)


@dataclass(frozen=True)
class Chunk:
    rows: Rows  # those that are not excluded; their positions count from the chunk's start
    arms: pl.Series  # of all rows
    ids: pl.Series | None


@dataclass(frozen=True)
class Place:
    """Where a chunk lies in the source."""

    number: int
    start: int
    included: Ints  # rows before it, by arm


@dataclass(frozen=True)
class Encoding:
    """The encoded chunks, and what the driver knows of them."""

    route: Route
    places: dict[int, Place]
    rows: int
    included: Ints  # by arm
    excluded: dict[str, int]
    excluded_by_arm: Ints
    origin: float  # the first outcome, from which the others are measured
    binary: bool


def encode_chunks(post: Post, source: Source, options: Options, found: Survey) -> Encoding:
    columns = [
        options.treatment,
        *filter(None, [options.outcome, options.id]),
        *(c.name for c in found.covariates),
    ]
    bag = post.scan(source, list(dict.fromkeys(columns)), partial(_encode_chunk, options, found))
    places = {}
    start = 0
    included = np.zeros(2, np.int64)
    known = np.zeros(2, np.int64)
    excluded = Counter[str]()
    counts = post.results(bag, "counts")
    for number, (key, own) in enumerate(counts):
        places[key] = Place(number, start, included)
        start = start + own["rows"]
        included = included + own["included"]
        known = known + own["known"]
        excluded.update(own["excluded"])
    require_both_arms(source, included, dict(excluded))
    origin = next((own["first"] for _, own in counts if own["first"] is not None), 0.0)
    binary = all(own["binary"] for _, own in counts)
    return Encoding(
        Route(bag, "chunk"),
        places,
        start,
        included,
        dict(excluded),
        known - included,
        origin,
        binary,
    )


def arms_of(table: Table, options: Options, found: Survey) -> pl.Series:
    treatment = tidy(table.frame[options.treatment])
    if treatment.dtype == pl.Enum:
        treatment = treatment.cast(pl.String)
    treated = pl.Series(found.treated_values, dtype=treatment.dtype)
    return treatment.is_in(treated.implode()).alias("treated")


def _encode_chunk(options: Options, found: Survey, key: int, table: Table) -> Letters:
    arms = arms_of(table, options, found)
    known, treated = arms.is_not_null().to_numpy(), arms.fill_null(False).to_numpy()
    outcome = None if options.outcome is None else read_outcome(table, options.outcome)[0]
    columns = [usable_column(table, covariate.name) for covariate in found.covariates]
    included, excluded = exclusions(known, outcome, columns, options)
    positions = np.flatnonzero(included)

    def one(j: int) -> tuple[Ints, Floats | None]:
        return _codes(columns[j].filter(included) if excluded else columns[j], found.covariates[j])

    coded = parallel.each(one, range(len(columns)), rows=len(positions))
    rows = Rows(
        codes=np.array(
            [codes for codes, _ in coded], code_type(max(c.size for c in found.covariates))
        ),
        treated=treated[positions],
        outcome=None if outcome is None else outcome[positions],
        values={j: values for j, (_, values) in enumerate(coded) if values is not None},
        positions=positions,
        held=np.zeros(len(positions), bool),
    )
    yield Letter(
        "chunk", 0, Chunk(rows, arms, None if options.id is None else table.frame[options.id])
    )
    some = rows.outcome is not None and len(positions) > 0
    counts = {
        "rows": len(known),
        "excluded": excluded,
        "known": np.bincount(treated[known], minlength=2),
    }
    counts["included"] = np.bincount(rows.treated, minlength=2)
    counts["first"] = float(rows.outcome[0]) if some else None  # type: ignore[index]
    counts["binary"] = is_binary(rows.outcome) if some else True  # type: ignore[arg-type]
    yield Letter("counts", DRIVER, counts)


def _codes(column: pl.Series, covariate: Covariate) -> tuple[Ints, Floats | None]:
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
        return codes, own.values
    own, codes = encode_column(column, Rule(None))
    if own.levels.equals(covariate.levels):
        return codes, None
    lookup = own.levels.replace_strict(
        covariate.levels, range(covariate.size), default=None, return_dtype=pl.UInt32
    )
    if lookup.has_nulls():
        raise changed
    return np.append(lookup.to_numpy(), covariate.size)[codes], None


Ranks = tuple[Ints, Ints]  # for each arm, sorted ranks among its included rows


def held_ranks(included: Ints, options: Options) -> Ranks:
    """The same rows as in memory, for the same seed."""
    if options.fixed is not None or not isinstance(options.holdout, float):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    control, treated = map(
        np.sort, holdout.split_ranks(included.tolist(), options.holdout, options.seed)
    )
    return control, treated


def at_ranks(rows: Rows, place: Place, ranks: Ranks) -> Bools:
    chosen = np.zeros(len(rows.treated), bool)
    for arm, (own, before) in enumerate(zip(ranks, place.included, strict=True)):
        members = np.flatnonzero(rows.treated == bool(arm))
        start, stop = np.searchsorted(own, [before, before + len(members)])
        chosen[members[own[start:stop] - before]] = True
    return chosen
