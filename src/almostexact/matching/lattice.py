"""The order in which the paper's Algorithm 1 visits covariate sets."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from almostexact.importance.loss import Loss
from almostexact.runtime.arrays import Bools

CovariateSet = frozenset[int]


class Processed:
    """The paper's Delta: the sets dropped so far by size, with each covariate's support."""

    def __init__(self) -> None:
        self._sets: dict[int, set[CovariateSet]] = defaultdict(set)
        self._support: dict[int, Counter[int]] = defaultdict(Counter)

    def generate_new_active_sets(self, dropped: CovariateSet) -> list[CovariateSet]:
        """Algorithm 3: record `dropped`, and give each superset whose other subsets are all done."""
        size = len(dropped)
        peers, support = self._sets[size], self._support[size]
        peers.add(dropped)
        support.update(dropped)
        if any(support[j] < size for j in dropped):
            return []
        supersets = (dropped | {j} for j, n in support.items() if n >= size and j not in dropped)
        return [larger for larger in supersets if all(larger - {j} in peers for j in dropped)]


def in_order(loss: Loss, droppable: Bools, given_up: Bools) -> Iterator[tuple[Bools, float]]:
    """Each set with its loss: first `given_up` alone, then always the best of the active sets.

    A set is scored once, when it becomes active, together with the others that do.
    """
    ranks, processed = loss.name_ranks().tolist(), Processed()
    active: list[tuple[int, int, float, CovariateSet]] = []

    def as_mask(members: CovariateSet) -> Bools:
        mask = given_up.copy()
        mask[list(members)] = True
        return mask

    def activate(sets: Iterable[CovariateSet]) -> None:
        # A set that leaves nothing to match on is never dropped.
        if usable := [members for members in sets if len(members) + given_up.sum() < len(ranks)]:
            table = np.array([as_mask(members) for members in usable])
            scores = loss.scores(table)
            for members, score, share in zip(
                usable, scores, loss.share(scores, table.sum(axis=1)), strict=True
            ):
                by_name = -sum(1 << ranks[j] for j in members)
                heapq.heappush(active, (int(score), by_name, float(share), members))

    yield given_up, float(loss.of(given_up[None])[0])
    activate(frozenset([j]) for j in np.flatnonzero(droppable & ~given_up).tolist())
    while active:
        *_, share, members = heapq.heappop(active)
        yield as_mask(members), share
        activate(processed.generate_new_active_sets(members))
