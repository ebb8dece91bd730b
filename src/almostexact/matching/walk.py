"""The paper's lattice walk (Algorithm 1), for a loss that need not be monotone."""

from itertools import islice

from almostexact.importance.loss import Loss
from almostexact.matching.grouping import Pool
from almostexact.matching.lattice import in_order
from almostexact.matching.rules import Rules
from almostexact.matching.steps import Steps
from almostexact.runtime import progress
from almostexact.runtime.arrays import Bools


def walk(pool: Pool, loss: Loss, rules: Rules, given_up: Bools) -> Steps:
    """Continue from a pool that has matched on all covariates but `given_up`."""
    sets, total = islice(in_order(loss, ~rules.exact, given_up), 1, None), int(pool.units.sum())
    while not (stop := pool.stop()) and not pool.exhausted():
        dropped, share = next(sets, (given_up, float("inf")))
        if not rules.allows(share):
            break
        pool.take(pool.attempt(dropped), share)
        progress.advance("Matching", total - int(pool.waiting.sum()), total)
    progress.advance("Matching", total, total)
    return pool.steps(stop)
