"""The end of a study's design: who is matched to whom, in one partition. It holds no outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.matching.groups import Groups
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Matches:
    """One run of matching. Cross-fitting and imputation make several. Tables are groups by arms."""

    data: EncodedData
    held: Bools  # the holdout rows
    groups: Groups

    @cached_property
    def matched(self) -> Bools:
        return np.asarray(self.groups.of_row >= 0)

    @cached_property
    def losses(self) -> Floats:
        """By group."""
        return self.groups.losses[self.groups.set_of_group]

    @cached_property
    def counts(self) -> Floats:
        """Members, in all partitions."""
        return self.groups.membership.gather()

    @cached_property
    def main_counts(self) -> Floats:
        """The units, in all partitions, whose main group each group is."""
        return self.owners()

    @cached_property
    def numbers(self) -> Ints:
        """What tables call each group."""
        return np.arange(self.groups.size)

    @cached_property
    def listed(self) -> Bools:
        """A group with members in several partitions is in each of them, and is listed by one."""
        return np.ones(self.groups.size, bool)

    @cached_property
    def _slots(self) -> Ints:
        """Each row's place in a flat table of groups by arms, with a spare group for unmatched."""
        group = np.where(self.matched, self.groups.of_row, self.groups.size)
        return np.asarray(2 * group.astype(np.int64) + self.data.treated)

    def own_arm(self, table: Floats, otherwise: float = 0.0) -> Floats:
        """Give each row its main group's value for its own arm."""
        return np.append(table, [otherwise] * 2).take(self._slots)

    def other_arm(self, table: Floats) -> Floats:
        return self.own_arm(table[:, ::-1])

    def owners(self, values: Floats | None = None) -> Floats:
        """Sum `values` over this partition's units whose main group each group is."""
        sums = np.bincount(self._slots, values, 2 * self.groups.size + 2)
        return sums[:-2].reshape(-1, 2).astype(float, copy=False)

    def members(self, values: Floats) -> Floats:
        """Sum `values` over each group's members in this partition."""
        return self.groups.membership.gather(values)
