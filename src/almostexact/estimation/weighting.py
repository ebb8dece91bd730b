"""The weights behind every effect.

A matched unit is a target: an effect averages over it. It is also a donor to the units of the
other arm whose main groups it is in, each of which spreads a weight of 1 over its donors. With
several runs, a unit's weight as a target is shared among the runs in which it was not held out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.estimation.run import Run
from almostexact.runtime.arrays import Bools, Floats

ARMS = {"att": (True,), "atc": (False,), "ate": (False, True)}  # whom each estimand averages over


@dataclass(frozen=True)
class Weighting:
    runs: Sequence[Run]
    chosen: Sequence[Bools]  # the targets of each run

    @classmethod
    def of_matched(cls, runs: Sequence[Run]) -> "Weighting":
        return cls(runs, [run.matched for run in runs])

    def within(self, rows: Bools) -> "Weighting":
        return Weighting(self.runs, [chosen & rows for chosen in self.chosen])

    @property
    def treated(self) -> Bools:
        return self.runs[0].sample.treated

    @cached_property
    def chances(self) -> Floats | float:
        """The number of runs in which each row could be matched."""
        if len(self.runs) == 1:
            return 1.0
        return np.maximum(np.sum([~run.held for run in self.runs], axis=0), 1.0)

    @cached_property
    def shares(self) -> list[Floats]:
        """Each row's weight as a target, in each run."""
        return [chosen / self.chances for chosen in self.chosen]

    @cached_property
    def targets(self) -> Floats:
        return sum(self.shares[1:], self.shares[0])

    @cached_property
    def square_shares(self) -> list[Floats]:
        """Each row's squared weight as a target, shared among its runs."""
        if len(self.runs) == 1:
            return self.shares
        return [share * self.targets for share in self.shares]

    @cached_property
    def reuse(self) -> Floats:
        """Each row's weight as a donor: Abadie and Imbens's K."""
        return self._lend(self.shares, 1)

    @cached_property
    def square_reuse(self) -> Floats:
        """The sum of the squares of the weights that add up to `reuse`: their K'."""
        return self._lend(self.square_shares, 2)

    def _lend(self, shares: Sequence[Floats], power: int) -> Floats:
        total = np.zeros(len(self.treated))
        for run, share in zip(self.runs, shares, strict=True):
            per_donor = run.owners(share)[:, ::-1] / run.groups.counts**power
            total += run.groups.membership.scatter(per_donor)
        return total

    def roles(self, estimand: str) -> tuple[Bools, Bools]:
        """The rows that can be targets of the estimand, and those that can be donors."""
        if estimand == "ate":
            return (everyone := np.ones_like(self.treated)), everyone
        targets = self.treated if estimand == "att" else ~self.treated
        return targets, ~targets

    def weights(self, estimand: str) -> Floats:
        """In each arm they add up to the number of targets."""
        targets, donors = self.roles(estimand)
        return np.asarray(self.targets * targets + self.reuse * donors)


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """A dot product that wakes no BLAS threads, whose number would change its rounding."""
    return float(np.einsum("i,i->", a, b))


def effective_size(weights: Floats) -> float:
    """Kish's: the number of equally weighted units that would be as precise."""
    squares = dot(weights, weights)
    return float(weights.sum()) ** 2 / squares if squares else 0.0
