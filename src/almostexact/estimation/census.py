"""Counts for the summary. They add up over shards."""

from dataclasses import dataclass

import numpy as np

from almostexact.encoding.sample import Sample
from almostexact.estimation.shown import Shown
from almostexact.runtime.adding import merged_by
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Census:
    statuses: Ints  # by arm: matched, unmatched, held out
    groups: int
    exactly: int  # units matched on every covariate in use
    kept: Ints  # by covariate: units matched on it
    losses: float  # summed over units
    outcomes: Floats  # summed, by arm
    largest_loss: float = merged_by(max)

    @classmethod
    def of(cls, sample: Sample, shown: Shown, screened: Bools) -> "Census":
        status = 3 * sample.treated + shown.statuses
        owners = shown.owners()
        kept = ~shown.dropped()
        losses = shown.by_group(lambda run: run.losses)
        outcome = np.zeros(sample.rows) if sample.outcome is None else sample.outcome
        return cls(
            statuses=np.bincount(status, minlength=6).reshape(2, 3),
            groups=shown.size,
            exactly=int(owners[(kept | screened).all(axis=1)].sum()),
            kept=np.einsum("g,gj->j", owners, kept),
            losses=float((owners * losses).sum()),
            outcomes=np.array([outcome[~sample.treated].sum(), outcome[sample.treated].sum()]),
            largest_loss=float(losses.max(initial=0)),
        )

    @property
    def matched(self) -> int:
        return int(self.statuses[:, 0].sum())
