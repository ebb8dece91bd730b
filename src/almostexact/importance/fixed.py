"""Fixed weights (AME): a set's loss is its share of all weight."""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from almostexact.importance.loss import MonotoneLoss
from almostexact.importance.ridge_kernel import SURCHARGE

MOST_SCORE = 2**57  # the search adds a few scores and a barrier in 64 bits


def fixed_loss(
    names: Sequence[str], weights: Sequence[float], errors: tuple[float, float] | None = None
) -> MonotoneLoss:
    """The loss for non-negative weights, not all zero."""
    # One step of weight outweighs every surcharge, so size only breaks exact ties.
    step = SURCHARGE * (len(names) + 1)
    whole = _whole_numbers(weights, MOST_SCORE // step - len(names) - 1)
    floors = np.array(whole, np.int64) * step + SURCHARGE
    return MonotoneLoss(tuple(names), sum(whole) * step, errors, floors, floors.astype(float), None)


def _whole_numbers(weights: Sequence[float], most: int) -> list[int]:
    """Integers in the weights' proportions, so that 0.1 + 0.2 is 0.3 and three thirds are 1."""
    largest = max(weights)
    ratios = [weight / largest for weight in weights]
    simple = [Fraction(ratio).limit_denominator(100_000) for ratio in ratios]
    common = math.lcm(*(fraction.denominator for fraction in simple))
    close = all(math.isclose(a, b, rel_tol=1e-14) for a, b in zip(ratios, simple, strict=True))
    if close and common * len(weights) <= most:
        return [int(fraction * common) for fraction in simple]
    decimals = [Fraction(Decimal(f"{weight:.15g}")) for weight in weights]
    total = sum(decimals, Fraction(0))
    digits = math.log10(most) + math.log10(total.denominator) - math.log10(total.numerator)
    unit = Fraction(10) ** math.floor(digits - 1e-9)
    return [max(round(decimal * unit), 1) if decimal else 0 for decimal in decimals]
