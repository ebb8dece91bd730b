"""Encode the input of any back end: choose its rows and columns, and turn them into codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend, Frames
from almostexact.backends.engine import Engine, numbered
from almostexact.backends.partitioned import Partitioned, Single
from almostexact.encoding.by_scanning import fit_by_scanning
from almostexact.encoding.data import Covariate, EncodedRows
from almostexact.encoding.encoder import REASONS, Encoder, encode_as
from almostexact.encoding.in_memory import fit_and_encode
from almostexact.encoding.levels import Rule, encode_column, tidy
from almostexact.encoding.measures import Measures
from almostexact.encoding.row_format import RowFormat
from almostexact.encoding.value_counts import ValueCounts, most_values
from almostexact.errors import InputError, count, listing, option
from almostexact.options import Options
from almostexact.runtime.adding import total
from almostexact.runtime.arrays import Ints


@dataclass(frozen=True)
class RowCounts:
    rows: int
    included: Ints  # by arm
    known: Ints  # by arm, excluded rows too
    excluded: dict[str, int]  # by the first reason that applies
    by_reason: Ints | None = None  # the same for rows of a known arm: reasons by arms

    @classmethod
    def of(cls, rows: EncodedRows, exclusions: Ints) -> "RowCounts":
        reasons = np.bincount(exclusions[~rows.included], minlength=len(REASONS) + 1)[1:].tolist()
        lost = rows.known & ~rows.included
        cells = 2 * exclusions[lost].astype(int) + rows.treated[lost]
        return cls(
            len(rows.known),
            by_arm(rows.data.treated),
            by_arm(rows.treated[rows.known]),
            dict(zip(REASONS, reasons, strict=True)),
            np.bincount(cells, minlength=2 * len(REASONS) + 2).reshape(-1, 2)[1:],
        )

    @property
    def reasons(self) -> dict[str, int]:
        return {reason: rows for reason, rows in self.excluded.items() if rows}


def by_arm(treated: np.ndarray) -> Ints:
    ones = np.count_nonzero(treated)
    return np.array([len(treated) - ones, ones])


@dataclass(frozen=True)
class Encoded:
    """The input in chunks of consecutive rows."""

    backend: Backend
    encoder: Encoder
    rows: Partitioned[EncodedRows]
    measures: Partitioned[Measures]
    counts: RowCounts
    earlier: dict[int, Ints]  # for each chunk: the included rows before it, by arm
    stored: Frames | None  # on an engine, the rows in their `RowFormat`


def encode(backend: Backend, options: Options, like: Sequence[Covariate] = ()) -> Encoded:
    """For a separate holdout, `like` has the data's covariates."""
    table = backend.table
    table.column(options.treatment, "Treatment column")
    for name in options.outcomes:
        table.column(name, "Outcome column")
    if options.id is not None:
        tidy(table.labels(options.id, "The id column"))
    if options.cluster is not None:
        tidy(table.labels(options.cluster, "Cluster column"))
    if options.survey_strata is not None:
        tidy(table.labels(options.survey_strata, "Survey stratum column"))
    stored = None
    rows: Partitioned[EncodedRows]
    measures: Partitioned[Measures]
    exclusions: Partitioned[Ints]
    if isinstance(backend, Engine):
        encoder = fit_by_scanning(backend, options, like)
        backend.keep_input(list(dict.fromkeys([*encoder.columns, *options.roles])))
        form = RowFormat.of(encoder)
        stored = backend.scan(
            encoder.columns,
            lambda own, numbers: form.frame(encoder.encode(own, numbers)),
            form.schema,
            ["row"],
        )
        rows, measures = stored.map(form.rows), stored.map(form.measures)
        exclusions = stored.map(lambda frame: frame["excluded"].to_numpy())
    else:
        encoder, chunk = fit_and_encode(table, options, like)
        rows, measures, exclusions = (
            Single(chunk.rows),
            Single(chunk.measures),
            Single(chunk.exclusions),
        )
    (chunks,) = backend.collect([rows.map(RowCounts.of, exclusions)], "Counting")
    counts = total(list(chunks.values()))
    if not counts.included.all():
        raise _no_arm_left(table.name, counts)
    if options.id is not None:
        _check_ids(backend, options.id, rows)
    sizes = np.array([own.included for own in chunks.values()])
    earlier = dict(zip(chunks, sizes.cumsum(axis=0) - sizes, strict=True))
    return Encoded(backend, encoder, rows, measures, counts, earlier, stored)


def _no_arm_left(where: str, counts: RowCounts) -> InputError:
    own = {reason: rows for reason, rows in counts.reasons.items() if reason != REASONS[3]}
    reasons = listing(f"{count(rows, 'row')} with {reason}" for reason, rows in own.items())
    remedy = f", or use {option('missing', 'skip')}" if REASONS[2] in counts.reasons else ""
    return InputError(
        f"No {'control' if counts.included[1] else 'treated'} units are left in {where} after "
        f"excluding {reasons}. Fill in those values{remedy}."
    )


def _check_ids(backend: Backend, name: str, rows: Partitioned[EncodedRows]) -> None:
    schema = {"row": pl.Int64, "id": backend.table.frame.schema[name]}
    ids: Partitioned[pl.DataFrame]
    if isinstance(backend, Engine):
        ids = backend.scan(
            [name], lambda own, numbers: numbered(list(schema), own, numbers), schema, ()
        )
    else:
        ids = rows.map(
            lambda own: pl.DataFrame({"row": own.numbers, "id": backend.table.frame[name]})
        )
    faults = backend.regroup(ids, schema, ["id", "row"]).map(_first_fault)
    for row, value in sorted(filter(None, backend.parts(faults, "Checking the ids")))[:1]:
        problem = "is missing" if value is None else f"repeats {value!r}"
        raise InputError(
            f"The id column {name!r} {problem} in {backend.table.place(row)}. Each unit needs an id "
            f"of its own; for units that belong together, use {option('cluster')}."
        )


def _first_fault(frame: pl.DataFrame) -> tuple[int, object] | None:
    """The first row whose id is missing, or else is that of an earlier row."""
    ids = tidy(frame["id"])
    if not ids.has_nulls() and ids.n_unique() == len(ids):
        return None
    faulty = ids.is_null() if ids.has_nulls() else ~ids.is_first_distinct()
    return frame.with_columns(ids).filter(faulty).sort("row").row(0)


def encode_other_column(
    backend: Backend, rows: Partitioned[EncodedRows], name: str, rule: Rule
) -> tuple[Covariate, Partitioned[tuple[Covariate, Ints]]]:
    """A column that is no covariate: its levels, and in each partition its values and codes."""
    column = backend.column(name, rows.map(attrgetter("included_numbers"))).map(tidy)
    if isinstance(column, Single):
        coded = encode_column(column.value, rule)
        return coded[0], Single(coded)
    most = most_values(backend.table.frame[name].dtype, rule)
    covariate = backend.total(column.map(ValueCounts.of, most), f"Reading {name}").covariate(
        name, rule
    )
    return covariate, column.map(encode_as, covariate)
