"""The little of a study's input that its checks read, however large it is."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from almostexact.diagnostics import repeats
from almostexact.diagnostics.repeats import Units
from almostexact.encoding.data import EncodedRows, Observations
from almostexact.encoding.encode import by_arm
from almostexact.encoding.encoder import Encoder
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
    extremes: Floats  # outcomes, with the least and the greatest among them
    fingerprints: Ints  # see `repeats.fingerprints`
    head: Table  # the first rows
    units: list[Units]


def gather_evidence(study: Study) -> Evidence:
    design, backend, encoder = study.design, study.design.backend, study.design.encoder
    outcome = None if study.options.outcome is None else study.estimation().outcome.values
    sizes = design.row_counts.included
    found = design.rows.map(_of_partition, outcome, sizes, len(encoder.inputs))
    parts = backend.parts(found, "Checking the study")
    numbers, probes, extremes, fingerprints = zip(*parts, strict=True)
    probe = Observations.stack(probes)
    if len(parts) > 1:
        probe = Observations.of(probe, probe.outcome, np.argsort(np.concatenate(numbers)))
    head = backend.head(HEAD)
    names = repeats.unit_columns(head, encoder)
    count = partial(_count_units, encoder, names)
    units = backend.fold([study.options.treatment, *names], count, _merged) if names else []
    weights = sizes / by_arm(probe.treated)
    prints = np.concatenate(fingerprints, axis=1)
    return Evidence(
        probe, sizes, weights, encoder.labels, np.concatenate(extremes), prints, head, units
    )


def _of_partition(
    rows: EncodedRows, outcome: Floats | None, sizes: Ints, inputs: int
) -> tuple[Ints, Observations, Floats, Ints]:
    chosen = drawn(rows.included_numbers, rows.data.treated, sizes, PROBED)
    numbers = rows.included_numbers if chosen is None else rows.included_numbers[chosen]
    ends = (
        np.zeros(0)
        if outcome is None or not len(outcome)
        else np.array([outcome.min(), outcome.max()])
    )
    data = rows.data.first(inputs)
    prints = repeats.fingerprints(data, outcome, int(sizes.sum()))
    return numbers, Observations.of(data, outcome, chosen), ends, prints


def _count_units(encoder: Encoder, names: list[str], table: Table) -> list[Units]:
    treated, known = encoder.arms(table)
    return [Units.of(table.frame[name], treated, known) for name in names]


def _merged(one: list[Units], other: list[Units]) -> list[Units]:
    return list(map(Units.merged, one, other))
