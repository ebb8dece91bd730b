"""Counts of who was matched on what. They add up over partitions."""

from dataclasses import dataclass

import numpy as np

from almostexact.matching.groups import Groups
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
        status = 3 * main.runs[0].data.treated.view(np.uint8) + main.statuses
        sets = [run.groups for run in main.runs]
        # Sets are far fewer than groups, so units are counted by set.
        starts = np.cumsum([0, *(len(own.losses) for own in sets)])
        set_of_group = main.by_group(
            own.set_of_group + start for own, start in zip(sets, starts, strict=False)
        )
        units = np.bincount(set_of_group, main.owners(), starts[-1]).astype(np.int64)
        pairs = zip(sets, np.split(units, starts[1:-1]), strict=True)
        dropping = sum(own.layout.totals(own.sets, its) for own, its in pairs)
        exact = np.concatenate([_drops_only(own, screened) for own in sets])
        losses = np.concatenate([own.losses for own in sets])
        return cls(
            statuses=np.bincount(status, minlength=6).reshape(2, 3),
            groups=int(np.count_nonzero(main.listed)),
            exactly=int(units[exact].sum()),
            kept=units.sum() - np.asarray(dropping, np.int64),
            losses=float((units * losses).sum()),
            largest_loss=float(losses[units > 0].max(initial=0)),
        )

    @property
    def matched(self) -> int:
        return int(self.statuses[:, 0].sum())

    @property
    def offered(self) -> Ints:
        """By arm: the units outside the holdout."""
        return self.statuses[:, :2].sum(axis=1)


def _drops_only(groups: Groups, covariates: Bools) -> Bools:
    """Whether each set is within these covariates."""
    layout = groups.layout
    others = (groups.sets & layout.sets(~covariates[None])).any(axis=0)
    return np.asarray(~others & covariates[layout.given_up].all())
