"""The end of a study's design: who is matched to whom, in one partition. It holds no outcome."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.matching.groups import Groups
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class UnitWeights:
    """What each unit counts for: its survey weight, or 0 if it lacks the outcome at hand."""

    of_row: Floats
    totals: Floats  # over each group's members in all partitions: groups by arms
    squares: Floats
    relative: Floats | None  # a survey weight over the usual one of like units


@dataclass(frozen=True)
class Matches:
    """One run of matching. Cross-fitting and imputation make several. Tables are groups by arms."""

    data: EncodedData
    held: Bools  # the holdout rows
    groups: Groups
    unit_weights: UnitWeights | None = field(default=None, kw_only=True)  # if not all 1

    def weighted(self, unit_weights: UnitWeights) -> "Matches":
        return replace(self, unit_weights=unit_weights)

    def times_weight(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """A value for each row, times a power of that unit's weight."""
        return values if self.unit_weights is None else values * self.unit_weights.of_row**power

    @cached_property
    def usable(self) -> Bools:
        """The matched units that have weight, and whose donors have some."""
        if self.unit_weights is None:
            return self.matched
        return (self.unit_weights.of_row > 0) & (self.other_arm(self.unit_weights.totals) > 0)

    @cached_property
    def sizes(self) -> Floats:
        """The members' weight, to divide by: it is infinite where they have none."""
        if self.unit_weights is None:
            return self.counts
        return np.where(self.unit_weights.totals > 0, self.unit_weights.totals, np.inf)

    @cached_property
    def effective_counts(self) -> Floats:
        if self.unit_weights is None:
            return self.counts
        squares = self.unit_weights.squares
        return self.unit_weights.totals**2 / np.where(squares > 0, squares, np.inf)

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
        """Sum `values`, weighted, over each group's members in this partition."""
        return self.groups.membership.gather(self.times_weight(values))

    def spread(self, amounts: Floats, power: int = 1) -> Floats:
        """Share out an amount for each group and arm among its members, by a power of their shares."""
        return self.times_weight(self.groups.membership.scatter(amounts / self.sizes**power), power)
