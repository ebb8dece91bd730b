"""Choose how to search a trie, by timing a few queries. That changes the speed, never the answer."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from almostexact.matching.kernels.scan_kernel import Bitmaps
from almostexact.runtime.arrays import Words

FEWEST_TIMED = 4096  # queries and keys
_WORTH_BITMAPS = 0.5  # seconds of search, below which the scan kernel is not even compiled
_QUICKEST_SCAN = 2e-6  # seconds for a query
_RUN = 16  # neighbouring queries that are timed together, as they meet the same keys


class Plan(NamedTuple):
    scan: int  # keys, up to which a node is scanned instead of branched on
    bitmaps: Bitmaps | None = None  # for the scan kernel


def quickest_plan(
    queries: Words,
    scans: Sequence[int],
    search: Callable[[Words, Plan], None],
    forget: Callable[[], None],
    bitmaps: Callable[[], Bitmaps],
) -> Plan:
    """`forget` empties the cache of losses, in which the other queries would not find their sets."""
    size = queries.shape[1]
    runs = np.linspace(0, size - _RUN, np.clip(size // 8000, 4, 64)).astype(int)
    places = (runs[:, None] + np.arange(_RUN)).ravel()
    pieces = [queries.take(own, axis=1) for own in np.split(places, [1, 8, 48])]

    def seconds(plan: Plan, most: float = math.inf) -> float:
        """For all the queries. It gives up past `most`, as a poor plan can be very slow."""
        started = time.perf_counter()
        for piece in pieces:
            search(piece, plan)
            if (taken := (time.perf_counter() - started) * size / len(places)) > most:
                break
        return taken

    plan, *others = map(Plan, scans)
    seconds(plan)  # compiles, and fills the caches
    least = seconds(plan) if others else math.inf
    for other in others:
        if (taken := seconds(other, least)) < least:
            plan, least = other, taken
    forget()
    if (least := seconds(plan)) < max(_WORTH_BITMAPS, _QUICKEST_SCAN * size):
        return plan
    other = Plan(0, bitmaps())
    search(pieces[0], other)  # compiles
    seconds(other, 2 * least)
    forget()
    # As the cache fills, branching gains more from it than scanning does.
    return other if seconds(other, least) < 0.9 * least else plan
