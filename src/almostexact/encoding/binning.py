"""Cut numbers into bins, and name the bins."""

import math
from collections.abc import Callable
from decimal import ROUND_FLOOR, Decimal
from itertools import pairwise

import numpy as np

from almostexact.runtime.arrays import Floats

ZERO_SHARE = 0.1  # zero gets its own bin when it is the commonest value and at least this common
_ABOVE_ZERO = math.ulp(0.0)


def quantile_cuts(ordered: Floats, bins: int) -> Floats:
    """Cuts for bins of about equal size that never part equal values. `ordered` is sorted."""
    start, stop = np.searchsorted(ordered, [0.0, _ABOVE_ZERO])
    zeros = stop - start
    common = max(ZERO_SHARE * len(ordered), 2) <= zeros < len(ordered)
    # One run of that many equal values is zero's own.
    if not common or np.count_nonzero(ordered[zeros - 1 :] == ordered[: 1 - zeros]) > 1:
        return np.array(_even_cuts(ordered, bins))
    below, above = ordered[:start], ordered[stop:]
    for_below = round((bins - 1) * len(below) / (len(below) + len(above)))
    for_below = max(min(for_below, bins - 2 if len(above) else bins), 1) if len(below) else 0
    cuts = [*_even_cuts(below, for_below), 0.0] if len(below) else []
    if len(above):
        cuts += [_ABOVE_ZERO, *_even_cuts(above, bins - 1 - for_below)]
    return np.array(cuts)


def _even_cuts(ordered: Floats, bins: int) -> list[float]:
    ranks, size = set(), len(ordered)
    for rank in (size * k // bins for k in range(1, bins)):
        ends = (int(np.searchsorted(ordered, ordered[rank], side)) for side in ("left", "right"))
        inside = [(abs(end - rank), end) for end in ends if 0 < end < size]
        ranks.update([min(inside)[1]] if inside else [])
    return [_roundest(float(ordered[rank - 1]), float(ordered[rank])) for rank in sorted(ranks)]


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is above `low` and at most `high`."""
    if low < 0 <= high:
        return 0.0
    exact = Decimal(repr(high))
    for digits in range(17):
        rounded = float(exact.quantize(Decimal(1).scaleb(exact.adjusted() - digits), ROUND_FLOOR))
        if rounded > low:
            return rounded
    return high


def plain_number(value: float) -> str:
    return f"{value:.0f}" if value == int(value) and abs(value) < 1e15 else repr(float(value))


def edge_labels(cuts: Floats, spell: Callable[[float], str] | None = None) -> list[str]:
    """`<58.5`, `58.5 to <66`, `66 or more`. `spell` writes the edges of dates."""

    def label(low: float, high: float) -> str:
        if spell and low == -math.inf:
            return f"<{spell(high)}"
        if spell:
            return f"from {spell(low)}" if high == math.inf else f"{spell(low)} to <{spell(high)}"
        if (low == 0 and high == _ABOVE_ZERO) or (low, high) == (-math.inf, _ABOVE_ZERO):
            return "0"
        if low == -math.inf:
            return "any value" if high == math.inf else f"<{plain_number(high)}"
        if high == math.inf:
            return ">0" if low == _ABOVE_ZERO else f"{plain_number(low)} or more"
        return f"{'>0' if low == _ABOVE_ZERO else plain_number(low)} to <{plain_number(high)}"

    return [label(low, high) for low, high in pairwise([-math.inf, *cuts, math.inf])]


def quantile_labels(
    ordered: Floats, cuts: Floats, spell: Callable[[float], str] | None
) -> list[str]:
    """A bin of one value is named by it; with `spell`, any bin by its first and last value."""
    labels = edge_labels(cuts)
    for k, (start, stop) in enumerate(pairwise([0, *np.searchsorted(ordered, cuts), len(ordered)])):
        low, high = ordered[start], ordered[stop - 1]
        if low == high:
            labels[k] = (spell or plain_number)(low + 0.0)
        elif spell:
            labels[k] = f"{spell(low)} to {spell(high)}"
    return labels
