"""The little of a study's input that its checks read, however large it is."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from almostexact.diagnostics import repeats
from almostexact.diagnostics.repeats import Units
from almostexact.encoding.data import EncodedRows, Observations
from almostexact.encoding.encode import by_arm
from almostexact.encoding.encoder import Encoder
from almostexact.encoding.measures import Measures, joined
from almostexact.encoding.sampling import drawn
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Floats, Ints
from almostexact.study import Study

PROBED = 5_000  # rows of each arm, about
HEAD = 5_000


@dataclass(frozen=True)
class Evidence:
    probe: Observations  # random rows of each arm
    sizes: Ints  # of the arms
    weights: Floats  # by arm: the rows that each row of the probe stands for
    labels: tuple[str, str]  # of the arms
    measures: Measures  # of the probe
    extremes: Measures  # with the least and the greatest of each among them
    fingerprints: Ints  # see `repeats.fingerprints`
    head: Table  # the first rows
    units: list[Units]


def gather_evidence(study: Study) -> Evidence:
    design, backend, encoder = study.design, study.design.backend, study.design.encoder
    assert study.rows is not None
    sizes, options = design.row_counts.included, study.options
    found = design.rows.map(
        _of_partition, study.rows.measures, options.outcome, sizes, len(encoder.inputs)
    )
    numbers, probes, probed, ends, fingerprints = zip(
        *backend.parts(found, "Checking the study"), strict=True
    )
    probe, measures = Observations.stack(probes), joined(probed)
    if len(probes) > 1:
        order = np.argsort(np.concatenate(numbers))
        probe = Observations.of(probe, probe.outcome, order)
        measures = {name: own[order] for name, own in measures.items()}
    head = backend.head(HEAD)
    names = repeats.unit_columns(head, encoder)
    count = partial(_count_units, encoder, names)
    units = backend.fold([study.options.treatment, *names], count, _merged) if names else []
    weights = sizes / by_arm(probe.treated)
    prints = np.concatenate(fingerprints, axis=1)
    return Evidence(
        probe, sizes, weights, encoder.labels, measures, joined(ends), prints, head, units
    )


def _of_partition(
    rows: EncodedRows, measures: Measures, first: str | None, sizes: Ints, inputs: int
) -> tuple[Ints, Observations, Measures, Measures, Ints]:
    """`first` names the first outcome."""
    chosen = drawn(rows.included_numbers, rows.data.treated, sizes, PROBED)
    places = slice(None) if chosen is None else chosen
    probed = {name: own[places] for name, own in measures.items()}
    ends = {
        name: np.array([extreme.reduce(own, initial=np.nan) for extreme in (np.fmin, np.fmax)])
        for name, own in measures.items()
    }
    data, outcome = rows.data.first(inputs), None if first is None else measures[first]
    if outcome is not None and len(measures) > 1:
        outcome = np.nan_to_num(outcome)
    prints = repeats.fingerprints(data, outcome, int(sizes.sum()))
    return (
        rows.included_numbers[places],
        Observations.of(data, outcome, chosen),
        probed,
        ends,
        prints,
    )


def _count_units(encoder: Encoder, names: list[str], table: Table) -> list[Units]:
    treated, known = encoder.arms(table)
    return [Units.of(table.frame[name], treated, known) for name in names]


def _merged(one: list[Units], other: list[Units]) -> list[Units]:
    return list(map(Units.merged, one, other))
