"""Foresee a lattice walk that would take hours."""

import math
import time
from dataclasses import replace

import numpy as np

from almostexact.errors import InputError, option
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.loss import Loss
from almostexact.matching.profiles import Profiles
from almostexact.matching.rules import Rules
from almostexact.matching.search import Searcher
from almostexact.runtime.arrays import Bools, Floats

MOST_SECONDS = 3600
_GRID = 4096
_ASKED = 2_000


def check_walk(
    profiles: Profiles, loss: Loss, rules: Rules, given_up: Bools, waiting: Bools
) -> None:
    """Refuse a walk that nothing would stop within an hour.

    The walk scores every set up to the last that it needs. To count those, take losses to be
    additive, and let the fast search find that last set for some of the waiting profiles.
    """
    free = ~given_up & ~rules.exact
    if not free.any() or math.isfinite(rules.deadline):
        return
    started = time.monotonic()
    singles = given_up | np.eye(len(free), dtype=bool)[free]
    base, weights = loss.of(given_up[None])[0], np.zeros(len(free))
    weights[free] = np.maximum(loss.of(singles) - base, 1e-4)
    seconds = max((time.monotonic() - started) / len(singles), loss.seconds_per_set())

    asked = np.zeros(profiles.size, bool)
    asked[np.flatnonzero(waiting)[:: np.count_nonzero(waiting) // _ASKED + 1]] = True
    loose = replace(rules, max_loss=1.0, min_matches=1, replace=True)
    needed = Searcher(profiles.layout, fixed_loss(loss.names, weights.tolist()), loose).first_sets(
        profiles, asked
    )
    losses = np.nan_to_num(needed.losses[asked], nan=1.0) * weights.sum()
    reach = min(float(np.quantile(losses, min(*rules.shares, 1.0))), rules.max_loss - base)
    sets = min(count_sets(weights[free], reach), (rules.max_steps + 1) * 2)
    if sets * seconds > MOST_SECONDS:
        raise InputError(
            f"With this learner, DAME would score about {sets:.2g} sets of covariates, in about "
            f"{sets * seconds / 3600:.2g} hours. Use {option('method', 'hybrid')}, which lets FLAME "
            f"drop the weak covariates first; or {option('weights', 'permutation')}, which fits the "
            f"learner once; or set a limit with {option('max_seconds')}."
        )


def count_sets(weights: Floats, most: float) -> float:
    """About how many subsets of `weights` add up to at most `most`."""
    ways = np.zeros(_GRID + 1)
    ways[0] = 1.0
    for step in np.rint(np.minimum(weights / max(most, 1e-12), 2) * _GRID).astype(int):
        if step <= _GRID:
            ways[step:] = np.minimum(ways[step:] + ways[: _GRID + 1 - step], 1e300 / _GRID)
    return float(ways.sum())
