"""Choose the holdout rows, within each arm. The choice does not depend on the partitions."""

from operator import attrgetter

import numpy as np

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedData, Observations
from almostexact.encoding.encode import Encoded
from almostexact.encoding.measures import Measures, joined
from almostexact.errors import InputError, count, option
from almostexact.options import Options
from almostexact.runtime.arrays import Bools, Ints

MOST_PER_ARM = 25_000  # more rows barely change the losses, and holdout rows are never matched
FOLDS = 4
_FEWEST = 2

Ranks = tuple[Ints, Ints]  # for each arm, sorted places among its included rows
NO_ROWS: Ranks = (np.zeros(0, np.int64), np.zeros(0, np.int64))


def holdouts(sizes: Ints, options: Options) -> list[Ranks]:
    """The rows that each run holds out, from arms of these sizes."""
    if options.fixed is None and isinstance(options.holdout, float):
        return [_split(sizes, options.holdout, options.seed)]
    if options.fixed is None and options.holdout == "crossfit":
        return _folds(sizes, options.seed)
    return [NO_ROWS]


def _split(sizes: Ints, share: float, seed: int) -> Ranks:
    _require(sizes, _FEWEST + 1)
    wanted = [
        min(max(round(share * rows), _FEWEST), rows - 1, MOST_PER_ARM) for rows in sizes.tolist()
    ]
    return some_ranks(sizes, np.array(wanted), seed)


def _folds(sizes: Ints, seed: int) -> list[Ranks]:
    """No row is in two, and on large data most are in none."""
    _require(sizes, _FEWEST * FOLDS)
    control, treated = _drawn(sizes, MOST_PER_ARM * FOLDS, seed)
    return [(np.sort(control[fold::FOLDS]), np.sort(treated[fold::FOLDS])) for fold in range(FOLDS)]


def some_ranks(sizes: Ints, most: Ints | int, seed: int) -> Ranks:
    """Up to `most` of each arm, at random."""
    control, treated = map(np.sort, _drawn(sizes, most, seed))
    return control, treated


def _drawn(sizes: Ints, most: Ints | int, seed: int) -> list[Ints]:
    generator = np.random.default_rng(seed)
    pairs = zip(sizes.tolist(), np.minimum(most, sizes).tolist(), strict=True)
    return [generator.choice(rows, size, replace=False) for rows, size in pairs]


def _require(sizes: Ints, fewest: int) -> None:
    for rows, noun in zip(sizes.tolist(), ("control unit", "treated unit"), strict=True):
        if rows < fewest:
            raise InputError(
                f"With {count(rows, noun)}, too few are left for a holdout. Give fixed "
                f"{option('weights')}, a separate holdout table, or {option('holdout', False)}."
            )


def at_ranks(encoded: Encoded, ranks: Ranks) -> Partitioned[Bools]:
    """Which of each chunk's included rows these are."""
    data = encoded.rows.map(attrgetter("data"))
    return data.map(_at_ranks, ranks, encoded.earlier, encoded.backend.part)


def _at_ranks(data: EncodedData, ranks: Ranks, earlier: dict[int, Ints], part: int) -> Bools:
    chosen = np.zeros(data.rows, bool)
    for arm, (own, before) in enumerate(zip(ranks, earlier[part], strict=True)):
        if len(own):
            members = np.flatnonzero(data.treated == bool(arm))
            start, stop = np.searchsorted(own, [before, before + len(members)])
            chosen[members[own[start:stop] - before]] = True
    return chosen


def observations(encoded: Encoded, ranks: Ranks | None) -> tuple[Observations, Measures]:
    """The rows at these ranks, or all, with their measures."""
    rows = None if ranks is None else at_ranks(encoded, ranks).map(np.flatnonzero)
    chosen = encoded.rows.map(attrgetter("data")).map(_observations, encoded.measures, rows)
    data, measures = zip(*encoded.backend.parts(chosen, "Choosing rows"), strict=True)
    return Observations.stack(data), joined(measures)


def _observations(
    data: EncodedData, measures: Measures, rows: Ints | None
) -> tuple[Observations, Measures]:
    chosen = slice(None) if rows is None else rows
    return Observations.of(data, None, rows), {name: own[chosen] for name, own in measures.items()}
