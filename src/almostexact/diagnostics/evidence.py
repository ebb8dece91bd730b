"""The little of a study's input that its checks read, however large it is."""

from dataclasses import dataclass

import numpy as np

from almostexact.diagnostics.repeats import Units
from almostexact.encoding.holdout import some_ranks
from almostexact.encoding.sample import Sample
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Floats, Ints

PROBED = 5_000  # rows of each arm
HEAD = 5_000


@dataclass(frozen=True)
class Evidence:
    probe: Sample  # random rows of each arm
    sizes: Ints  # of the arms
    labels: tuple[str, str]  # of the arms
    extremes: Floats  # outcomes, with the least and the greatest among them
    fingerprints: Ints  # see `repeats.fingerprints`
    head: Table  # the first rows
    units: list[Units]

    @property
    def weights(self) -> Floats:
        """By arm: the rows that each row of the probe stands for."""
        return self.sizes / np.bincount(self.probe.treated, minlength=2)


def probe_ranks(sizes: Ints) -> tuple[Ints, Ints]:
    return some_ranks(sizes, PROBED, seed=0)


def extremes(outcome: Floats | None) -> Floats:
    if outcome is None or not len(outcome):
        return np.zeros(0)
    return np.array([outcome.min(), outcome.max()])
