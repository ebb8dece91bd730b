"""The sets that a method dropped, and which of them matched each profile."""

from dataclasses import dataclass, replace

import numpy as np

from almostexact.matching.packing import Layout, distinct
from almostexact.matching.profiles import Profiles
from almostexact.runtime.arrays import Floats, Ints, Words


@dataclass(frozen=True)
class Steps:
    of_profile: Ints  # the step that matched it, or -1
    sets: Words
    losses: Floats
    scores: Ints  # steps are in order of these, and then of the rule on names
    stop: str | None = None  # the option that ended the run early

    @classmethod
    def collect(cls, sets: Words, scores: Ints, losses: Floats, stop: str | None = None) -> "Steps":
        """From each profile's own set; a negative score is none."""
        matched = np.flatnonzero(scores >= 0)
        numbers, firsts = distinct(sets.take(matched, axis=1))
        of_profile, chosen = np.full(len(scores), -1, np.int32), matched[firsts]
        of_profile[matched] = numbers
        return cls(of_profile, sets.take(chosen, axis=1), losses[chosen], scores[chosen], stop)

    @property
    def size(self) -> int:
        return len(self.scores)

    def only(self, steps: Ints, stop: str | None) -> "Steps":
        """These steps alone, in this order."""
        numbers = np.full(self.size + 1, -1, np.int32)
        numbers[steps] = np.arange(len(steps))
        return Steps(
            numbers[self.of_profile],
            self.sets[:, steps],
            self.losses[steps],
            np.arange(len(steps)),
            stop,
        )

    def then(self, later: "Steps") -> "Steps":
        """These steps, which must be in order, followed by others that matched other profiles."""
        return replace(
            later,
            of_profile=np.where(
                later.of_profile < 0, self.of_profile, later.of_profile + self.size
            ),
            sets=np.concatenate([self.sets, later.sets], axis=1),
            losses=np.concatenate([self.losses, later.losses]),
            scores=np.concatenate([np.arange(-self.size, 0), later.scores]),
        )

    def newly_matched(self, profiles: Profiles) -> Floats:
        """Units, steps by arms."""
        matched = self.of_profile >= 0
        slots = 2 * self.of_profile[matched].astype(np.int64) + profiles.treated[matched]
        return np.bincount(slots, profiles.units[matched], 2 * self.size).reshape(-1, 2)


def step_order(layout: Layout, sets: Words, scores: Ints, name_ranks: Ints) -> Ints:
    """The permutation that puts steps in the order in which they were taken."""
    last_name_first = np.argsort(-name_ranks)
    kept = np.packbits(~layout.members(sets)[:, last_name_first], axis=1)
    return np.lexsort((*kept.T[::-1], scores))
