"""The times and events of an outcome that may be censored, over all partitions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import polars as pl

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.value_counts import MOST_POINTS, ValueCounts
from almostexact.errors import InputError, option
from almostexact.inference.design import Design
from almostexact.inference.life_table import LifeTable
from almostexact.runtime.arrays import Bools, Floats, Ints

_STILL_FOLLOWED = 0.25  # of each arm, at the default horizon


@dataclass(frozen=True)
class FollowUp:
    name: str
    times: Floats  # distinct, in order. On an engine, of very many, quantiles to round up to.
    cells: Partitioned[Ints]  # each row's place in a flat life table, or -1 if it has no time
    whole: bool  # survey weights count whole units, so their events are tied
    longest: float  # the time up to which both arms were followed
    horizon: float

    @classmethod
    def of(
        cls, name: str, design: Design, times: Partitioned[Floats], events: Partitioned[Floats]
    ) -> "FollowUp":
        backend, most = design.backend, None if design.sharded is None else MOST_POINTS
        treated = design.rows.map(attrgetter("data.treated"))
        found = times.map(_describe, treated, design.unit_weights, most)
        by_arm, fractions = backend.total(found, f"Reading {name}")
        arms = [own.values.sort("value") for own in by_arm]
        grid = np.union1d(*(own["value"].to_numpy() for own in arms))
        longest = min(own["value"][-1] for own in arms)
        horizon = design.options.horizon or _rounded_down(
            min(map(_still_followed, arms)) or longest
        )
        cells = times.map(_cells, events, treated, grid)
        follow_up = cls(name, grid, cells, not fractions, longest, horizon)
        follow_up.check(horizon)
        return follow_up

    def check(self, horizon: float) -> None:
        if horizon > self.longest:
            raise InputError(
                f"{option('horizon', horizon)} is past follow-up: in one arm, the longest {self.name} "
                f"is {self.longest:.10g}, and nothing is known after that. Give a horizon up to it."
            )

    def tables(
        self, design: Design, weights: Sequence[Partitioned[Floats] | None]
    ) -> list[LifeTable]:
        """For each of these weights of the included rows. None counts every row once."""
        asked = [
            self.cells.map(_life_table, own, design.unit_weights, self.whole, self.times)
            for own in weights
        ]
        return design.backend.totals(asked, "Following up")

    def by_row(self, values: Floats, otherwise: float) -> Partitioned[Floats]:
        """Give each row its value, from an array in the shape of a life table's."""
        return self.cells.map(np.append(values, otherwise).take)


def _describe(
    times: Floats, treated: Bools, weights: Floats | None, most: int | None
) -> tuple[list[ValueCounts], int]:
    """Each arm's times, and the number of weights that are not whole."""
    arms = [pl.Series(times[arm], nan_to_null=True) for arm in (~treated, treated)]
    fractions = 0 if weights is None else int(np.count_nonzero(weights % 1))
    return [ValueCounts.of(own, most) for own in arms], fractions


def _still_followed(counts: pl.DataFrame) -> float:
    ranks = counts["count"].cum_sum().to_numpy()
    return float(counts["value"][int(np.searchsorted(ranks, (1 - _STILL_FOLLOWED) * ranks[-1]))])


def _rounded_down(time: float) -> float:
    """To two digits."""
    if time <= 0:
        return 0.0
    power = math.floor(math.log10(time)) - 1
    return min(round(math.floor(time / 10**power + 1e-9) * 10.0**power, -power), time)


def _cells(times: Floats, events: Floats, treated: Bools, grid: Floats) -> Ints:
    places = np.minimum(np.searchsorted(grid, times), len(grid) - 1)
    return np.where(np.isnan(times), -1, (2 * treated + (events == 1)) * len(grid) + places)


def _life_table(
    cells: Ints, weights: Floats | None, unit_weights: Floats | None, whole: bool, grid: Floats
) -> LifeTable:
    weights = np.ones(len(cells)) if weights is None else weights
    used = np.flatnonzero((cells >= 0) & (weights > 0))

    def sums(values: Floats | None) -> Floats:
        own = None if values is None else values[used]
        return np.bincount(cells[used], own, 4 * len(grid)).reshape(2, 2, -1).astype(float)

    units, people = sums(None), sums(unit_weights)
    ties = (people if whole else units)[:, 1].sum(axis=0)
    return LifeTable(sums(weights), sums(weights**2), units, ties, people.sum(axis=(1, 2)), grid)
