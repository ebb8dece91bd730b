"""Choose the holdout rows, within each arm."""

import numpy as np

from almostexact.errors import InputError, count, option
from almostexact.runtime.arrays import Bools

MOST_PER_ARM = 25_000  # more rows barely change the losses, and holdout rows are never matched
FOLDS = 4
_FEWEST = 2


def split(treated: Bools, share: float, seed: int) -> Bools:
    generator, held = np.random.default_rng(seed), np.zeros(len(treated), bool)
    for arm in (False, True):
        rows = np.flatnonzero(treated == arm)
        _require(len(rows), _FEWEST + 1, arm)
        size = min(max(round(share * len(rows)), _FEWEST), len(rows) - 1, MOST_PER_ARM)
        held[generator.choice(rows, size, replace=False)] = True
    return held


def folds(treated: Bools, seed: int) -> list[Bools]:
    """The holdout of each rotation. No row is in two, and on large data most are in none."""
    generator = np.random.default_rng(seed)
    held = [np.zeros(len(treated), bool) for _ in range(FOLDS)]
    for arm in (False, True):
        rows = np.flatnonzero(treated == arm)
        _require(len(rows), _FEWEST * FOLDS, arm)
        chosen = generator.choice(rows, min(len(rows), MOST_PER_ARM * FOLDS), replace=False)
        for fold, mask in enumerate(held):
            mask[chosen[fold::FOLDS]] = True
    return held


def _require(rows: int, fewest: int, treated: bool) -> None:
    if rows < fewest:
        raise InputError(
            f"With {count(rows, 'treated unit' if treated else 'control unit')}, too few are left "
            f"for a holdout. Give fixed {option('weights')}, a separate holdout table, or "
            f"{option('holdout', False)}."
        )
