"""Main groups: what every method hands on to estimation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from almostexact.matching.membership import Agreement, Listed, Membership
from almostexact.matching.packing import Layout, distinct
from almostexact.matching.profiles import Profiles
from almostexact.matching.steps import Steps
from almostexact.runtime.arrays import Bools, Floats, Ints, Words


@dataclass(frozen=True)
class Groups:
    of_row: Ints  # each row's main group, or -1
    set_of_group: Ints
    sets: Words  # the sets dropped
    losses: Floats  # by set
    scores: Ints  # by set, as in Steps
    stop: str | None
    layout: Layout
    membership: Membership
    pair_losses: Floats | None = (
        None  # in disjoint sets, by row; a treated unit has its pairs' mean
    )
    doubt: str | None = None  # a warning that those may not be the best

    @property
    def size(self) -> int:
        return len(self.set_of_group)

    def dropped(self, sets: Ints | slice = slice(None)) -> Bools:
        """The given sets, as a table of sets by covariates."""
        return self.layout.members(self.sets[:, sets])

    def per_row(self, values: Floats, otherwise: float = np.nan) -> Floats:
        """Give each row its main group's value."""
        return np.append(values, otherwise).take(self.of_row)


def agreement_groups(profiles: Profiles, steps: Steps) -> Groups:
    """With replacement: a group is every unit that agrees on the covariates outside its set."""
    return _groups(profiles, steps, lambda _, values, kept: Agreement(profiles, values, kept))


def partition_groups(profiles: Profiles, steps: Steps) -> Groups:
    """Without replacement: a group is the units that were matched together."""

    def listed(of_profile: Ints, values: Words, _: Words) -> Membership:
        members = np.flatnonzero(of_profile >= 0)
        slots = 2 * of_profile[members].astype(np.int64) + profiles.treated[members]
        return Listed.from_pairs(values.shape[1], profiles.size, profiles.of_row, slots, members)

    return _groups(profiles, steps, listed)


def _groups(
    profiles: Profiles, steps: Steps, membership: Callable[[Ints, Words, Words], Membership]
) -> Groups:
    chosen = np.flatnonzero(steps.of_profile >= 0)
    own_steps = steps.of_profile[chosen]
    kept = profiles.layout.kept_fields(steps.sets).take(own_steps, axis=1)
    values = profiles.keys().take(chosen, axis=1) & kept
    numbers, firsts = distinct(np.concatenate([values, own_steps[None].astype(np.uint64)]))

    of_profile = np.full(profiles.size + 1, -1, np.int32)
    of_profile[chosen] = numbers
    return Groups(
        of_row=of_profile.take(profiles.of_row),
        set_of_group=own_steps[firsts],
        sets=steps.sets,
        losses=steps.losses,
        scores=steps.scores,
        stop=steps.stop,
        layout=profiles.layout,
        membership=membership(
            of_profile[:-1], values.take(firsts, axis=1), kept.take(firsts, axis=1)
        ),
    )
