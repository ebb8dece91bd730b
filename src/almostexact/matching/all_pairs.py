"""First sets from all pairs of profiles. A small study then need not wait for the search to compile."""

import numpy as np

from almostexact.importance.loss import Loss
from almostexact.matching.packing import Layout
from almostexact.runtime.arrays import Bools, Ints, Words

MOST_FIELDS = 11
MOST_PAIRS = 2_000_000


class AllPairs:
    """A set is a number, with a bit for each field."""

    def __init__(self, layout: Layout, loss: Loss, exact: Bools) -> None:
        self._layout, fields = layout, np.arange(len(layout.covariates))
        members = np.tile(layout.given_up, (1 << len(fields), 1))
        members[:, layout.covariates] = np.arange(len(members))[:, None] >> fields & 1
        scores = loss.scores(members)
        barred = members.all(axis=1) | (members & exact & ~layout.given_up).any(axis=1)
        by_name = ~members[:, np.argsort(loss.name_ranks())].T
        order = np.lexsort([*by_name, scores, barred])
        self._ranks = np.argsort(order).astype(np.uint16)
        self._sets, self._scores = layout.sets(members[order]), np.where(barred, -1, scores)[order]

    def first_sets(self, queries: Words, keys: Words) -> tuple[Words, Ints]:
        """For each query, its set and that set's score, or -1."""
        layout, sets = self._layout, np.zeros((queries.shape[1], keys.shape[1]), np.uint16)
        for field, word in enumerate(layout.words):
            mask = (np.uint64(1) << layout.widths[field]) - np.uint64(1)
            ours, theirs = (
                (own[word] >> layout.shifts[field] & mask).astype(np.int32)
                for own in (queries, keys)
            )
            ours[ours == layout.missing[field]] = -1  # which agrees with nothing
            sets |= (ours[:, None] != theirs) * np.uint16(1 << field)
        best = self._ranks[sets].min(axis=1, initial=len(self._ranks) - 1)
        return self._sets.take(best, axis=1), self._scores[best]
