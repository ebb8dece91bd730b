"""Arrange a loss by the bits of a key, for the search kernels."""

import numpy as np

from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.kernels.search_kernel import BARRIER, ScoreTables
from almostexact.matching.packing import BYTE_BITS, Layout
from almostexact.runtime.arrays import Bools, Ints

MOST_TABULATED = 22  # fields, up to which every set has a place in a table of scores


def score_tables(layout: Layout, loss: MonotoneLoss, exact: Bools) -> ScoreTables:
    order = layout.covariates
    floors = np.where(exact, BARRIER, loss.floors)[order]
    alone = np.where(exact[order], BARRIER, loss.scores(np.eye(len(exact), dtype=bool)[order]))

    def by_top_bit(values: Ints) -> Ints:
        spread = np.zeros(64 * layout.length, np.int64)
        spread[layout.positions] = values
        return spread

    # Bits that no field uses inherit the last field's score; no node branches on them.
    owner = np.maximum.accumulate(by_top_bit(layout.positions))
    cheapest = np.full(max(len(order), 64) + 1, BARRIER, np.int64)
    droppable = np.sort(floors[~exact[order]])
    cheapest[: len(droppable) + 1] = np.append(0, droppable.cumsum())
    return ScoreTables(
        masks=np.array([layout.tops(), layout.lows(), *layout.missing_marks()]),
        floors=np.minimum(by_top_bit(floors).reshape(-1, 8, 8) @ BYTE_BITS, BARRIER),
        alone=by_top_bit(alone)[owner],
        covariates=by_top_bit(order),
        name_ranks=by_top_bit(loss.name_ranks()[order]),
        cheapest=cheapest,
        places=by_top_bit(1 << np.arange(len(order))).reshape(-1, 8, 8) @ BYTE_BITS
        if len(order) <= MOST_TABULATED
        else np.zeros((0, 8, 256), np.int64),
        leading=np.zeros(0, np.int64),
        learned=loss.model is not None,
    )
