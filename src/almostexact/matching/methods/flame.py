"""FLAME: drop one covariate at a time, for good."""

import math
from typing import ClassVar

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.importance.importance import Importance
from almostexact.importance.loss import TOLERANCE, Loss
from almostexact.matching.grouping import Attempt, Pool
from almostexact.matching.groups import Groups
from almostexact.matching.methods.base import Matcher
from almostexact.matching.methods.dame import Dame, exact_matches, groups_of
from almostexact.matching.profiles import Profiles, collapse
from almostexact.matching.rules import Rules
from almostexact.matching.search import trie_layout
from almostexact.matching.steps import Steps
from almostexact.runtime import parallel, progress
from almostexact.runtime.arrays import Bools

FLAME_C = 0.01  # docs/benchmarks.md has the evidence


class Flame(Matcher):
    name, title = "flame", "FLAME"
    sources: ClassVar[tuple[str, ...]] = ("wang2021",)
    description = (
        "Covariates were dropped one at a time, and each unit was matched as soon as a unit of the "
        "other arm agreed with it exactly on the rest"
    )
    supports = Dame.supports - {"ratio"} | {"flame_c"}
    drops_for_good = True

    def tuning(self) -> str:
        return f"In choosing what to drop, the balancing factor had the weight C = {self._c:g}."

    def find_groups(
        self, data: EncodedData, offered: Bools, importance: Importance, rules: Rules
    ) -> Groups:
        loss, dropped, taken = importance.loss, importance.screened, 0
        profiles = collapse(data, offered, trie_layout(data, loss, rules.exact, dropped))
        pool = exact_matches(profiles, rules, dropped)
        while not pool.stop() and not pool.exhausted():
            most = self._most_loss(loss, taken, int(np.count_nonzero(~dropped & ~rules.exact)))
            larger = (
                None if most is None else _flame_step(pool, loss, rules, dropped, self._c, most)
            )
            if larger is None:
                break
            dropped, taken = larger, taken + 1
        progress.advance("Dropping covariates", 1, 1)
        return groups_of(profiles, self._finish(data, profiles, pool, loss, rules, dropped), rules)

    @property
    def _c(self) -> float:
        """Given weights state an order of importance, which FLAME then follows."""
        if self.options.flame_c is not None:
            return self.options.flame_c
        return FLAME_C if self.options.fixed is None else 0.0

    def _most_loss(self, loss: Loss, taken: int, left: int) -> float | None:
        """That the next step may reach; None if there is to be no such step."""
        return math.inf

    def _finish(
        self,
        data: EncodedData,
        profiles: Profiles,
        pool: Pool,
        loss: Loss,
        rules: Rules,
        dropped: Bools,
    ) -> Steps:
        return pool.steps(pool.stop())


def _flame_step(
    pool: Pool, loss: Loss, rules: Rules, dropped: Bools, c: float, most: float
) -> Bools | None:
    """Drop the covariate with the best `c * balancing factor - loss`. Give the new set, if any.

    Only sets within `max_loss` and `most` compete. Ties go by the order of sets.
    """
    options = np.flatnonzero(~dropped & ~rules.exact)
    if not len(options) or dropped.sum() + 1 == len(dropped):
        return None
    sets = dropped | (options[:, None] == np.arange(len(dropped)))
    scores = loss.scores(sets)
    losses = loss.share(scores, int(dropped.sum()) + 1)
    order = np.lexsort((-loss.name_ranks()[options], scores))
    waiting = [k for k in order.tolist() if rules.allows(losses[k]) and losses[k] <= most]

    best: tuple[float, int, Attempt] | None = None
    ceiling = c * np.count_nonzero(pool.waiting)  # an arm adds at most 1 to the balancing factor
    while waiting:
        size = 2 * parallel.thread_count() if c else 1
        batch, waiting = waiting[:size], waiting[size:]
        attempts = parallel.each(lambda k: pool.attempt(sets[k]), batch, rows=pool.size)
        for k, attempt in zip(batch, attempts, strict=True):
            quality = c * pool.balancing_factor(attempt) - losses[k]
            if best is None or quality > best[0] + TOLERANCE:
                best = quality, k, attempt
        assert best is not None
        waiting = [k for k in waiting if ceiling - losses[k] > best[0]]
    if best is None:
        return None
    pool.take(best[2], float(losses[best[1]]))
    progress.advance("Dropping covariates", int(dropped.sum()), len(dropped))
    return sets[best[1]]
