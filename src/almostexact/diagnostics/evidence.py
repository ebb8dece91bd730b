"""The little of a study's input that its checks read, however large it is."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from almostexact.diagnostics import repeats
from almostexact.diagnostics.repeats import Units
from almostexact.encoding.data import EncodedRows, Observations
from almostexact.encoding.encode import by_arm
from almostexact.encoding.encoder import Encoder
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
    parts = backend.parts(design.rows.map(_of_partition, outcome, sizes), "Checking the study")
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
    rows: EncodedRows, outcome: Floats | None, sizes: Ints
) -> tuple[Ints, Observations, Floats, Ints]:
    """Rows are drawn by a hash of their numbers, so the partitions make no difference."""
    numbers, chosen = rows.included_numbers, None
    if sizes.max() > PROBED:
        limits = (np.minimum(PROBED / sizes, 1) * 2**32).astype(np.uint64)
        luck = repeats.hashed(numbers) >> np.uint64(32)
        chosen = np.flatnonzero(luck < limits.max())
        chosen = chosen[luck[chosen] < limits[rows.data.treated[chosen].astype(int)]]
        numbers = numbers[chosen]
    ends = (
        np.zeros(0)
        if outcome is None or not len(outcome)
        else np.array([outcome.min(), outcome.max()])
    )
    prints = repeats.fingerprints(rows.data, outcome, int(sizes.sum()))
    return numbers, Observations.of(rows.data, outcome, chosen), ends, prints


def _count_units(encoder: Encoder, names: list[str], table: Table) -> list[Units]:
    treated, known = encoder.arms(table)
    return [Units.of(table.frame[name], treated, known) for name in names]


def _merged(one: list[Units], other: list[Units]) -> list[Units]:
    return list(map(Units.merged, one, other))
