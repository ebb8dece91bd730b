"""Counts of who was matched on what. They add up over partitions."""

from dataclasses import dataclass

import numpy as np

from almostexact.matching.main_groups import MainGroups
from almostexact.runtime.adding import merged_by
from almostexact.runtime.arrays import Bools, Ints


@dataclass(frozen=True)
class MatchCounts:
    statuses: Ints  # by arm: matched, unmatched, held out
    groups: int
    exactly: int  # units matched on every covariate in use
    kept: Ints  # by covariate: units matched on it
    losses: float  # summed over units
    largest_loss: float = merged_by(max)

    @classmethod
    def of(cls, main: MainGroups, screened: Bools) -> "MatchCounts":
        status = 3 * main.runs[0].data.treated + main.statuses
        owners, kept, losses = main.owners(), ~main.dropped(), main.losses
        return cls(
            statuses=np.bincount(status, minlength=6).reshape(2, 3),
            groups=int(np.count_nonzero(main.listed)),
            exactly=int(owners[(kept | screened).all(axis=1)].sum()),
            kept=np.einsum("g,gj->j", owners, kept),
            losses=float((owners * losses).sum()),
            largest_loss=float(losses.max(initial=0)),
        )

    @property
    def matched(self) -> int:
        return int(self.statuses[:, 0].sum())

    @property
    def offered(self) -> Ints:
        """By arm: the units outside the holdout."""
        return self.statuses[:, :2].sum(axis=1)
