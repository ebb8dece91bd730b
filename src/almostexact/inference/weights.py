"""The weights behind every effect.

A matched unit is a target: an effect averages over it. It is also a donor to the units of the
other arm whose main groups it is in, each of which spreads a weight of 1 over its donors. With
several runs, a unit's weight as a target is shared among the runs in which it was not held out. Survey
weights multiply a target's weight, and set the donors' shares of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from almostexact.matching.matches import Matches
from almostexact.runtime.arrays import Bools, Floats

ARMS = {"att": (True,), "atc": (False,), "ate": (False, True)}  # whom each estimand averages over


@dataclass(frozen=True)
class Targets:
    """The units of one partition that effects average over."""

    runs: Sequence[Matches]
    chosen: Sequence[Bools]  # in each run

    @classmethod
    def matched(cls, runs: Sequence[Matches], among: Bools | bool = True) -> "Targets":
        return cls(runs, [run.usable & among for run in runs])

    @cached_property
    def shares(self) -> list[Floats]:
        """Each row's weight as a target, in each run."""
        if len(self.runs) == 1:
            return [self.runs[0].times_weight(self.chosen[0].astype(float))]
        chances = np.maximum(np.sum([~run.held for run in self.runs], axis=0), 1.0)
        return [self.runs[0].times_weight(chosen / chances) for chosen in self.chosen]

    @cached_property
    def total(self) -> Floats:
        return sum(self.shares[1:], self.shares[0])

    @cached_property
    def square_shares(self) -> list[Floats]:
        """Each row's squared weight as a target, shared among its runs."""
        if len(self.runs) == 1 and self.runs[0].unit_weights is None:
            return self.shares
        return [share * self.total for share in self.shares]

    def by_group(self, run: int, power: int) -> Floats:
        """The shares, or the square shares, of each main group's own units: groups by arms."""
        return self.runs[run].owners((self.shares if power == 1 else self.square_shares)[run])


@dataclass(frozen=True)
class Weights:
    of: Targets
    # For each run, `Targets.by_group` over all partitions, of the shares and of their squares.
    group_shares: Sequence[Floats]
    group_squares: Sequence[Floats]
    lent: Floats | None = None  # rows by `matched_reuse` and `square_reuse`, if already known
    calibrated: Floats | None = None  # each row's weight as a donor, after calibration

    @property
    def runs(self) -> Sequence[Matches]:
        return self.of.runs

    @property
    def treated(self) -> Bools:
        return self.runs[0].data.treated

    @property
    def targets(self) -> Floats:
        """Each row's weight as a target."""
        return self.of.total

    @property
    def reuse(self) -> Floats:
        """Each row's weight as a donor."""
        return self.matched_reuse if self.calibrated is None else self.calibrated

    @cached_property
    def matched_reuse(self) -> Floats:
        """The same before any calibration: Abadie and Imbens's K."""
        return self._lend(self.group_shares, 1)

    def with_calibrated(self, calibrated: Floats | None) -> "Weights":
        lent = np.column_stack([self.matched_reuse, self.square_reuse])
        return replace(self, lent=lent, calibrated=calibrated)

    @cached_property
    def square_reuse(self) -> Floats:
        """The sum of the squares of the weights that add up to K: their K'."""
        return self._lend(self.group_squares, 2)

    def _lend(self, by_group: Sequence[Floats], power: int) -> Floats:
        if self.lent is not None:
            return np.ascontiguousarray(self.lent[:, power - 1])
        total = np.zeros(len(self.treated))
        for run, own in zip(self.runs, by_group, strict=True):
            total += run.spread(own[:, ::-1], power)
        return total

    @cached_property
    def small_group_correction(self) -> Floats | None:
        """What adjustment adds to the donors' weights in a survey.

        A weighted mean of n donors is biased by -cov(weight, outcome) / (n mean weight) (Cochran,
        1977): a lone donor's survey weight counts for nothing at all. This takes that bias out.
        """
        unit_weights = self.runs[0].unit_weights
        if unit_weights is None or unit_weights.relative is None:
            return None
        pairs = zip(self.runs, self.group_shares, strict=True)
        total = sum(
            run.groups.membership.scatter(own[:, ::-1] / run.counts**2) for run, own in pairs
        )
        return total * (unit_weights.relative - 1) * (unit_weights.of_row > 0)

    def roles(self, estimand: str) -> tuple[Bools, Bools]:
        """The rows that can be targets of the estimand, and those that can be donors."""
        if estimand == "ate":
            return (everyone := np.ones_like(self.treated)), everyone
        targets = self.treated if estimand == "att" else ~self.treated
        return targets, ~targets

    def for_estimand(self, estimand: str) -> Floats:
        """In each arm they add up to the number of targets."""
        targets, donors = self.roles(estimand)
        return np.asarray(self.targets * targets + self.reuse * donors)


def mean_weights(each: Sequence[Weights], estimand: str) -> Floats:
    """Over the imputations."""
    return np.mean([own.for_estimand(estimand) for own in each], axis=0)


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """A dot product that wakes no BLAS threads, whose number would change its rounding."""
    return float(np.einsum("i,i->", a, b))
