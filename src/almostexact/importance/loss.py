"""The loss of dropping a set of covariates, and the order of sets that follows from it.

Sets are compared by an integer score, so that rounding cannot upset their order: the loss times
`scale`, plus a surcharge for each covariate. Equal scores go by name: of the covariates on which
two sets differ, the set that drops the last in the alphabet comes first.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from almostexact.encoding.data import name_order
from almostexact.importance import ridge_kernel
from almostexact.importance.ridge_kernel import SURCHARGE, RidgeModel
from almostexact.runtime.arrays import Bools, Floats, Ints

LOOSE = 0.5  # a match with a greater loss gives up most of what matters
TOLERANCE = 1e-12  # lets a loss of 1/3 pass a limit of 1/3


@dataclass(frozen=True)
class Loss(ABC):
    names: tuple[str, ...]
    scale: int
    errors: tuple[float, float] | None  # PE with no covariate dropped and with all, if learned

    @abstractmethod
    def scores(self, dropped: Bools) -> Ints:
        """The score of each row of `dropped`, a table of sets by covariates."""

    def share(self, scores: Ints, sizes: Ints | int) -> Floats:
        """The loss of sets that have these scores and sizes."""
        return np.asarray((scores - SURCHARGE * np.asarray(sizes, np.int64)) / self.scale)

    def of(self, dropped: Bools) -> Floats:
        return self.share(self.scores(dropped), dropped.sum(axis=1))

    def alone(self) -> Floats:
        """The loss of dropping each covariate by itself."""
        return self.of(np.eye(len(self.names), dtype=bool))

    def seconds_per_set(self) -> float:
        """The time to score a set, where that is worth a forecast."""
        return 0.0

    def name_ranks(self) -> Ints:
        return np.argsort(name_order(self.names))


@dataclass(frozen=True)
class MonotoneLoss(Loss):
    """A loss that never falls when more is dropped, which is what the search needs."""

    floors: Ints  # a set scores at least the sum of its floors; exactly that without a model
    priority: Floats  # how early each covariate should come in the trie; affects speed alone
    model: RidgeModel | None

    def scores(self, dropped: Bools) -> Ints:
        if self.model is None:
            return np.asarray(dropped @ self.floors)
        scores = np.empty(len(dropped), np.int64)
        space = ridge_kernel.workspace(self.model)
        ridge_kernel.score_all(self.model, space, np.ascontiguousarray(dropped), scores)
        return scores

    def floors_among(self, chosen: Bools) -> Ints:
        """Other floors, which are 0 outside the chosen covariates. They hold for every set."""
        if self.model is None:
            return self.floors
        overlaps = self.model.overlaps[:, : len(chosen)][np.ix_(chosen, chosen)].astype(float)
        floors = np.zeros(len(chosen), np.int64)
        # The overlaps were rounded to single precision.
        floors[chosen] = floors_from_overlaps(overlaps, overlaps.diagonal()) * self.scale * 0.999
        return floors


def floors_from_overlaps(overlaps: Floats, rarity: Floats) -> Floats:
    """Additive floors, from the bound in `ridge_kernel.lower_bound` with each v_j scaled by t_j.

    A set's loss is at least the sum of (2 t_j - t_j^2) O_jj, less 2 t_j t_k O_jk for each pair in it.
    Each pair's part is charged to its rarer covariate, even if the other is not in the set.
    """
    alone, scales = overlaps.diagonal(), np.zeros(len(overlaps))
    for j in np.argsort(rarity, kind="stable"):
        if alone[j] > 0:
            scales[j] = max(1 - np.maximum(overlaps[j], 0) @ scales / alone[j], 0)
    return scales**2 * alone
