"""Main groups: what every method hands on to estimation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.matching.membership import Agreement, Membership
from almostexact.matching.packing import Layout, distinct
from almostexact.matching.profiles import Profiles
from almostexact.runtime.arrays import Bools, Floats, Ints, Words


@dataclass(frozen=True)
class Groups:
    of_row: Ints  # each row's main group, or -1
    set_of_group: Ints
    sets: Words  # the distinct sets dropped
    losses: Floats  # by set
    layout: Layout
    membership: Membership

    @property
    def size(self) -> int:
        return len(self.set_of_group)

    @cached_property
    def counts(self) -> Floats:
        """Members, groups by arms."""
        return self.membership.gather()

    def dropped(self, sets: Ints | slice = slice(None)) -> Bools:
        """The given sets, as a table of sets by covariates."""
        return self.layout.members(self.sets[:, sets])

    def per_row(self, values: Floats, otherwise: float = np.nan) -> Floats:
        """Give each row its main group's value."""
        return np.append(values, otherwise).take(self.of_row)


def main_groups(profiles: Profiles, sets: Words, losses: Floats) -> Groups:
    """The groups with replacement, given a set and its loss (or NaN) for each profile."""
    chosen = np.flatnonzero(~np.isnan(losses))
    set_numbers, set_firsts = distinct(sets.take(chosen, axis=1))
    distinct_sets = sets.take(chosen[set_firsts], axis=1)
    kept = profiles.layout.kept_fields(distinct_sets).take(set_numbers, axis=1)
    values = profiles.keys().take(chosen, axis=1) & kept
    numbers, firsts = distinct(np.concatenate([values, kept]))

    of_profile = np.full(profiles.size + 1, -1, np.int32)
    of_profile[chosen] = numbers
    return Groups(
        of_row=of_profile.take(profiles.of_row),
        set_of_group=set_numbers[firsts],
        sets=distinct_sets,
        losses=losses[chosen[set_firsts]],
        layout=profiles.layout,
        membership=Agreement(profiles, values.take(firsts, axis=1), kept.take(firsts, axis=1)),
    )
