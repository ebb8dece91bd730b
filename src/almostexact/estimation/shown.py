"""The one main group that tables show for each unit.

With several runs, a unit is shown from the first run in which it was matched, counting on from
the one that held it out. Effects use all runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from almostexact.estimation.run import Run
from almostexact.runtime.arrays import Bools, Ints


@dataclass(frozen=True)
class Shown:
    runs: Sequence[Run]
    of_row: Ints  # each row's group in one numbering over all runs, or -1
    chosen: Sequence[Ints]  # for each run, its groups that are shown, in that numbering's order
    held: Bools  # rows that no run could match

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Shown":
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

    @property
    def matched(self) -> Bools:
        return np.asarray(self.of_row >= 0)

    @property
    def statuses(self) -> Ints:
        """For each row: 0 if it is matched, 1 if unmatched, 2 if held out."""
        return np.where(self.matched, 0, 1 + self.held).astype(np.uint8)

    def locate(self, group: int) -> tuple[Run, int]:
        """A group's run, and its number there."""
        for run, chosen in zip(self.runs, self.chosen, strict=True):
            if group < len(chosen):
                return run, int(chosen[group])
            group -= len(chosen)
        raise IndexError(group)

    def by_group(self, values: Callable[[Run], np.ndarray]) -> np.ndarray:
        """Collect each run's values for its groups."""
        pairs = zip(self.runs, self.chosen, strict=True)
        return np.concatenate([values(run)[chosen] for run, chosen in pairs])

    def by_row(self, values: np.ndarray, otherwise: object) -> np.ndarray:
        """From a value for each group to one for each row."""
        spare = np.full((1, *values.shape[1:]), otherwise, values.dtype)
        return np.concatenate([values, spare]).take(self.of_row, axis=0)

    def dropped(self) -> Bools:
        """Groups by covariates."""
        return self.by_group(lambda run: run.groups.dropped()[run.groups.set_of_group])

    def owners(self, rows: Bools | bool = True) -> Ints:
        """How many of `rows` have each group as their main group."""
        return np.bincount(self.of_row[self.matched & rows], minlength=self.size)

    def examples(self) -> Ints:
        """For each group, the first row whose main group it is."""
        rows, firsts = np.flatnonzero(self.matched)[::-1], np.zeros(self.size, np.int64)
        firsts[self.of_row[rows]] = rows
        return firsts
