"""One pass of matching. Cross-fitting makes several, with a different holdout each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.encoding.sample import Sample
from almostexact.importance.learn import Importance
from almostexact.matching.groups import Groups
from almostexact.matching.steps import step_order
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Run:
    sample: Sample
    held: Bools  # the holdout rows
    importance: Importance
    groups: Groups

    @cached_property
    def matched(self) -> Bools:
        return np.asarray(self.groups.of_row >= 0)

    @cached_property
    def losses(self) -> Floats:
        """By group."""
        return self.groups.losses[self.groups.set_of_group]

    def steps(self) -> tuple[Ints, Floats]:
        """The sets in the order in which they were dropped, and the units that each matched by arm."""
        groups = self.groups
        order = step_order(
            groups.layout, groups.sets, groups.scores, self.importance.loss.name_ranks()
        )
        gained = [
            np.bincount(groups.set_of_group, owners, len(order)) for owners in self.owners().T
        ]
        return order, np.column_stack(gained)[order]

    @cached_property
    def _slots(self) -> Ints:
        """Each row's place in a flat table of groups by arms, with a spare group for unmatched."""
        group = np.where(self.matched, self.groups.of_row, self.groups.size)
        return np.asarray(2 * group.astype(np.int64) + self.sample.treated)

    def own_arm(self, table: Floats, otherwise: float = 0.0) -> Floats:
        """Give each row its main group's value for its own arm, from a table of groups by arms."""
        return np.append(table, [otherwise] * 2).take(self._slots)

    def other_arm(self, table: Floats) -> Floats:
        return self.own_arm(table[:, ::-1])

    def owners(self, values: Floats | None = None) -> Floats:
        """Sum `values` over the units whose main group each group is: groups by arms."""
        sums = np.bincount(self._slots, values, 2 * self.groups.size + 2)
        return sums[:-2].reshape(-1, 2).astype(float, copy=False)

    def means(self, values: Floats) -> Floats:
        """The mean over members: groups by arms."""
        return self.groups.membership.gather(values) / self.groups.counts

    def variances(self, values: Floats, means: Floats) -> Floats:
        """The sample variance over members, NaN where an arm has a single one."""
        return variances_from(means, self.means(values * values), self.groups.counts)

    @cached_property
    def origin(self) -> float:
        assert self.sample.outcome is not None
        return float(self.sample.outcome[0])

    @cached_property
    def centred_outcome(self) -> Floats:
        return np.asarray(self.sample.outcome) - self.origin

    @cached_property
    def outcome_means(self) -> Floats:
        """Of the centred outcome, so that a large offset costs no precision."""
        return self.means(self.centred_outcome)

    @cached_property
    def cates(self) -> Floats:
        """By group: the treated mean minus the control mean."""
        if self.sample.outcome is None:
            return np.full(self.groups.size, np.nan)
        return np.asarray(self.outcome_means[:, 1] - self.outcome_means[:, 0])

    def with_cates(self) -> "Run":
        """Compute the CATEs now, as part of the match, instead of on first use."""
        _ = self.cates
        return self

    def cate_errors(self, squares: Floats | None = None) -> Floats:
        """By group: Welch's standard error, NaN where an arm has one unit or nothing varies."""
        if self.sample.outcome is None:
            return np.full(self.groups.size, np.nan)
        squares = self.means(self.centred_outcome**2) if squares is None else squares
        variances = variances_from(self.outcome_means, squares, self.groups.counts)
        errors = np.sqrt((variances / self.groups.counts).sum(axis=1))
        return np.where(errors > 0, errors, np.nan)


def variances_from(means: Floats, squares: Floats, counts: Floats) -> Floats:
    """Sample variances from the means of values and of their squares."""
    spread = squares - means * means
    spread *= spread > 1e-13 * squares  # anything less is rounding error
    return spread * counts / np.where(counts > 1, counts - 1, np.nan)
