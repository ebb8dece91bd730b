"""A term is a product of up to three factors, in one arm or in both."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.models.factors import Factors, FactorValues
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats, Ints

DEGREE = 3
BOTH = -1
_PIECE = 16_384


class Term(NamedTuple):
    arm: int  # 0, 1 or BOTH
    factors: tuple[int, ...]  # in rising order


INTERCEPTS = (Term(0, ()), Term(1, ()))


def as_table(terms: Sequence[Term]) -> Ints:
    """A row for each term: its arm, and its factors padded with -1."""
    rows = [[term.arm, *term.factors, *[-1] * (DEGREE - len(term.factors))] for term in terms]
    return np.array(rows, np.int64).reshape(-1, DEGREE + 1)


def from_table(table: Ints) -> list[Term]:
    return [Term(arm, tuple(f for f in factors if f >= 0)) for arm, *factors in table.tolist()]


def products(values: FactorValues, terms: Sequence[Term]) -> Floats:
    """Terms by rows, as if every row were in each term's arm."""
    return columns(values, [Term(BOTH, term.factors) for term in terms])


def columns(values: FactorValues, terms: Sequence[Term], room: Floats | None = None) -> Floats:
    """Terms by rows, with each row in its own arm. They are written into `room`, if that is given."""
    found = np.empty((len(terms), values.data.rows)) if room is None else room[: len(terms)]
    in_arm = (~values.data.treated, values.data.treated)

    def write(span: tuple[int, int]) -> None:
        for row, term in zip(found[slice(*span)], terms[slice(*span)], strict=True):
            parts = [
                *map(values.of, term.factors),
                *([] if term.arm == BOTH else [in_arm[term.arm]]),
            ]
            row[:] = parts[0] if parts else 1
            for part in parts[1:]:
                row *= part

    parallel.each(write, parallel.spans(len(terms), 32), rows=found.size // 100)
    return found


def main_terms(factors: Factors, arm: int = BOTH) -> list[Term]:
    """Those of a linear model."""
    return [Term(arm, (factor,)) for factor in factors.main.tolist()]


def in_pieces(data: EncodedData, rows: Ints, work: Callable[[EncodedData], Floats]) -> Floats:
    """`work` on these rows, a few at a time to bound the memory. Its last axis is rows."""
    pieces = np.array_split(rows, len(rows) // _PIECE + 1)
    return np.concatenate([work(data.take(piece)) for piece in pieces], axis=-1)
