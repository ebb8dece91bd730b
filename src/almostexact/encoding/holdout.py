"""Choose the holdout rows, within each arm."""

import numpy as np

from almostexact.errors import InputError, count, option
from almostexact.runtime.arrays import Bools, Ints

MOST_PER_ARM = 25_000  # more rows barely change the losses, and holdout rows are never matched
FOLDS = 4
_FEWEST = 2


def split(treated: Bools, share: float, seed: int) -> Bools:
    arms, held = (np.flatnonzero(~treated), np.flatnonzero(treated)), np.zeros(len(treated), bool)
    for rows, ranks in zip(arms, split_ranks(list(map(len, arms)), share, seed), strict=True):
        held[rows[ranks]] = True
    return held


def split_ranks(sizes: list[int], share: float, seed: int) -> list[Ints]:
    """For arms of these sizes, the places in each that are held out."""
    generator, ranks = np.random.default_rng(seed), []
    for arm, rows in enumerate(sizes):
        _require(rows, _FEWEST + 1, bool(arm))
        size = min(max(round(share * rows), _FEWEST), rows - 1, MOST_PER_ARM)
        ranks.append(generator.choice(rows, size, replace=False))
    return ranks


def some_ranks(included: Ints, most: Ints | int, seed: int) -> tuple[Ints, Ints]:
    """Up to `most` of each arm, at random."""
    generator = np.random.default_rng(seed)
    sizes = zip(included, np.minimum(most, included), strict=True)
    control, treated = (
        np.sort(generator.choice(rows, size, replace=False)) for rows, size in sizes
    )
    return control, treated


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
