"""Match on one set after another, as the lattice walk and FLAME both do."""

from typing import NamedTuple

import numpy as np

from almostexact.matching.kernels import grouping_kernel
from almostexact.matching.kernels.grouping_kernel import Candidates
from almostexact.matching.packing import sort_order
from almostexact.matching.profiles import Profiles
from almostexact.matching.rules import Rules
from almostexact.matching.steps import Steps
from almostexact.runtime.arrays import Bools, Floats, Words


class Attempt(NamedTuple):
    """What matching without a set would achieve."""

    dropped: Words
    newly: Bools
    gained: Floats  # units, by arm


class Pool:
    """The profiles, and the steps taken so far."""

    def __init__(self, profiles: Profiles, rules: Rules) -> None:
        keys = profiles.keys()
        self._profiles, self._rules = profiles, rules
        self._order = order = sort_order(keys)
        keys = keys.take(order, axis=1)
        arms, units = profiles.treated[order].view(np.uint8), profiles.units[order].astype(np.int32)
        self._candidates = Candidates(
            keys, profiles.layout.absent(keys), arms, units, np.ones(len(order), bool)
        )
        self._of_profile = np.full(len(order), -1, np.int32)
        self._sets: list[Words] = []
        self._losses: list[float] = []
        self.units = np.bincount(arms, units, 2)
        self.waiting = self.units.copy()

    @property
    def size(self) -> int:
        return len(self._order)

    def attempt(self, dropped: Bools) -> Attempt:
        layout, rules = self._profiles.layout, self._rules
        sets = layout.sets(dropped[None])
        kept = np.ascontiguousarray(layout.kept_fields(sets)[:, 0])
        below = (1 << int(~kept[0]).bit_length()) - 1
        newly, gained = np.empty(self.size, bool), np.zeros(2)
        table, leaders = np.empty(6 * self.size + 16, np.int32), np.empty(self.size, np.uint32)
        needed = rules.min_matches, 1 if rules.replace else rules.min_matches
        grouping_kernel.find_new_matches(
            self._candidates,
            kept,
            ~np.uint64(below),
            *needed,
            table,
            leaders,
            np.empty((self.size, 2), np.int32),
            newly,
            gained,
        )
        return Attempt(sets, newly, gained)

    def balancing_factor(self, attempt: Attempt) -> float:
        """The share of the waiting controls that it matches, plus that of the waiting treated."""
        return float((attempt.gained / np.maximum(self.waiting, 1)).sum())

    def take(self, attempt: Attempt, loss: float) -> None:
        self._of_profile[self._order[attempt.newly]] = len(self._sets)
        self._sets.append(attempt.dropped)
        self._losses.append(loss)
        self.waiting -= attempt.gained
        self._candidates.waiting[attempt.newly] = False
        if not self._rules.replace and attempt.gained.any():
            left = self._candidates.waiting
            self._order = self._order[left]
            self._candidates = Candidates(
                *(part.compress(left, axis=-1) for part in self._candidates)
            )

    def exhausted(self) -> bool:
        """Whether no further set could match anyone."""
        if self._rules.replace:
            return not self.waiting.any()
        return bool(self.waiting.min() < self._rules.min_matches)

    def stop(self) -> str | None:
        """The option that forbids another step, if one does."""
        if self.exhausted():
            return None
        if reached := self._rules.satisfied(self.units - self.waiting, self.units):
            return reached
        if len(self._sets) > self._rules.max_steps:
            return "max_steps"
        return "max_seconds" if self._rules.late() else None

    def steps(self, stop: str | None) -> Steps:
        sets, losses = np.concatenate(self._sets, axis=1), np.array(self._losses)
        return Steps(self._of_profile.copy(), sets, losses, np.arange(len(losses)), stop)
