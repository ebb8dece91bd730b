"""FLAME: drop one covariate at a time, for good."""

import numpy as np

from almostexact.importance.loss import TOLERANCE, Loss
from almostexact.matching.grouping import Attempt, Pool
from almostexact.matching.rules import Rules
from almostexact.runtime import parallel, progress
from almostexact.runtime.arrays import Bools


def flame_step(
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
