"""The one main group that tables show for each unit.

With several runs, a unit is shown from the first run in which it was matched, counting on from
the one that held it out. Effects use all runs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.matching.matches import Matches
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class MainGroups:
    runs: Sequence[Matches]
    of_row: Ints  # each row's group in one numbering over all runs, or -1
    chosen: Sequence[Ints]  # for each run, its groups that are shown, in that numbering's order
    held: Bools  # rows that no run could match

    @classmethod
    def of(cls, runs: Sequence[Matches]) -> "MainGroups":
        if len(runs) == 1:
            return cls(runs, runs[0].groups.of_row, [np.arange(runs[0].groups.size)], runs[0].held)
        fold = np.argmax([run.held for run in runs], axis=0)
        waits = [
            np.where(run.matched, (k - fold - 1) % len(runs), len(runs))
            for k, run in enumerate(runs)
        ]
        source = np.argmin(waits, axis=0)
        of_row, chosen = np.full(len(fold), -1, np.int32), list[Ints]()
        for k, run in enumerate(runs):
            rows = (source == k) & run.matched
            groups, numbers = np.unique(run.groups.of_row[rows], return_inverse=True)
            of_row[rows] = numbers + sum(map(len, chosen))
            chosen.append(groups)
        return cls(runs, of_row, chosen, np.zeros(len(fold), bool))

    @property
    def size(self) -> int:
        return sum(map(len, self.chosen))

    @cached_property
    def matched(self) -> Bools:
        return np.asarray(self.of_row >= 0)

    @property
    def statuses(self) -> Ints:
        """For each row: 0 if it is matched, 1 if unmatched, 2 if held out."""
        return (~self.matched).view(np.uint8) + self.held.view(np.uint8)

    def locate(self, group: int) -> tuple[int, int]:
        """A group's run, and its place there."""
        for run, chosen in enumerate(self.chosen):
            if group < len(chosen):
                return run, int(chosen[group])
            group -= len(chosen)
        raise IndexError(group)

    def by_group(self, values: Iterable[np.ndarray]) -> np.ndarray:
        """From each run's values for its own groups."""
        if len(self.runs) == 1:
            return next(iter(values))
        return np.concatenate(
            [own[chosen] for own, chosen in zip(values, self.chosen, strict=True)]
        )

    @cached_property
    def numbers(self) -> Ints:
        return self.runs[0].numbers if len(self.runs) == 1 else np.arange(self.size)

    @cached_property
    def listed(self) -> Bools:
        return self.by_group(run.listed for run in self.runs)

    @property
    def losses(self) -> Floats:
        return self.by_group(run.losses for run in self.runs)

    @property
    def counts(self) -> Floats:
        return self.by_group(run.counts for run in self.runs)

    @property
    def main_counts(self) -> Ints:
        """The units, in all partitions, for which each group is shown."""
        if len(self.runs) > 1:
            return self.owners()
        return self.runs[0].main_counts.sum(axis=1).astype(np.int64)

    def rows_of(self, group: int) -> Ints:
        """A group's members in this partition."""
        run, own = self.locate(group)
        return self.runs[run].groups.membership.rows_of(own)

    def by_row(self, values: np.ndarray, otherwise: object) -> np.ndarray:
        """From a value for each group to one for each row."""
        spare = np.full((1, *values.shape[1:]), otherwise, values.dtype)
        return np.concatenate([values, spare]).take(self.of_row, axis=0)

    def dropped(self) -> Bools:
        """Groups by covariates."""
        return self.by_group(run.groups.dropped()[run.groups.set_of_group] for run in self.runs)

    def owners(self) -> Ints:
        """How many of this partition's rows have each group as their main group."""
        return np.bincount(self.of_row + 1, minlength=self.size + 1)[1:]

    def examples(self) -> Ints:
        """For each group, the first row whose main group it is."""
        rows, firsts = np.flatnonzero(self.matched)[::-1], np.zeros(self.size, np.int64)
        firsts[self.of_row[rows]] = rows
        return firsts

    def codes(self, chosen: Ints | Bools) -> Ints:
        """Covariates by chosen groups: the code matched on, or the missing code where dropped."""
        data = self.runs[0].data
        codes = data.codes.take(self.examples()[chosen], axis=1)
        missing = np.array([[covariate.size] for covariate in data.covariates], codes.dtype)
        return np.where(self.dropped()[chosen].T, missing, codes)
