"""Gather the evidence for a study's checks from the chunks."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from almostexact.diagnostics import repeats
from almostexact.diagnostics.evidence import HEAD, Evidence, extremes, probe_ranks
from almostexact.diagnostics.repeats import Units
from almostexact.engines.chunks import Chunk, Encoding, Place, Ranks, Rows, arms_of, at_ranks
from almostexact.engines.post import DRIVER, Letter, Letters, Post, Source
from almostexact.engines.survey import Survey
from almostexact.errors import InputError
from almostexact.options import Options
from almostexact.reading.table import Table


def gather(
    post: Post, source: Source, options: Options, found: Survey, encoding: Encoding
) -> Evidence:
    work = partial(
        _of_chunk,
        found,
        encoding.places,
        probe_ranks(encoding.included),
        int(encoding.included.sum()),
    )
    bag = post.each(encoding.route, work, "Checking the study")
    rows, ends, prints = zip(*(own for _, own in post.results(bag, "evidence")), strict=True)
    try:
        head, units = _units(post, source, options, found)
    except InputError:  # in a column that is not used, which must not stop the run
        head, units = source.blank, []
    return Evidence(
        probe=Rows.join(rows).sample(found.covariates),
        sizes=encoding.included,
        labels=found.labels,
        extremes=extremes(np.concatenate(ends)),
        fingerprints=np.concatenate(prints, axis=1),
        head=head,
        units=units,
    )


def _of_chunk(
    found: Survey, places: dict[int, Place], ranks: Ranks, rows: int, key: int, chunk: Chunk
) -> Letters:
    probed = chunk.rows.take(np.flatnonzero(at_ranks(chunk.rows, places[key], ranks)))
    prints = repeats.fingerprints(chunk.rows.sample(found.covariates), rows)
    yield Letter("evidence", DRIVER, (probed, extremes(chunk.rows.outcome), prints))


def _units(
    post: Post, source: Source, options: Options, found: Survey
) -> tuple[Table, list[Units]]:
    plain = [
        column.name
        for column in source.blank.frame
        if column.dtype.is_numeric() or column.dtype in (pl.String, pl.Categorical, pl.Enum)
    ]
    head = post.head(source, list(dict.fromkeys([options.treatment, *plain])), HEAD)
    assert head is not None
    head = replace(head, file=source.blank.file)
    treated = arms_of(head, options, found).fill_null(False).to_numpy()
    names = repeats.unit_columns(head, treated, options, found.covariates)
    if not names:
        return head, []
    work = partial(_units_of_chunk, options, found, names)
    return head, post.fold(source, [options.treatment, *names], work, _merged)


def _units_of_chunk(options: Options, found: Survey, names: list[str], chunk: Table) -> list[Units]:
    arms = arms_of(chunk, options, found)
    treated, known = arms.fill_null(False).to_numpy(), arms.is_not_null().to_numpy()
    return [Units.of(chunk.frame[name], treated, known) for name in names]


def _merged(one: list[Units], other: list[Units]) -> list[Units]:
    return list(map(Units.merged, one, other))
