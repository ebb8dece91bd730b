"""A regression design: a dummy for each level but one of each covariate, then numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from almostexact.importance import design_kernel
from almostexact.importance.design_kernel import Sparse
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats, Ints

MOST_COLUMNS = 2_000  # fitting is cubic in the columns; past this the rarest levels are pooled


def level_totals(codes: Ints, values: Floats, levels: int) -> Floats:
    """The sum of `values` at each code. All codes must be below `levels`."""
    totals = np.zeros((4, levels))
    design_kernel.add_level_totals(codes, values, totals)
    return np.asarray(totals.sum(axis=0))


def one_hot_penalty(widths: Ints) -> Floats:
    """The matrix that gives dummy coefficients the ridge penalty of one-hot ones.

    A free intercept takes up the mean of a covariate's k one-hot coefficients, which leaves the
    penalty I - 1/k on its k - 1 dummies. So the choice of reference level changes nothing.
    """
    block = np.repeat(np.arange(len(widths)), widths)
    return np.asarray(np.eye(len(block)) - (block[:, None] == block) / (widths[block] + 1))


class Number(NamedTuple):
    values: Floats
    owner: int = -1  # a covariate, to give each of its levels a slope of its own


@dataclass(frozen=True)
class DesignMatrix:
    sparse: Sparse
    edges: Ints  # covariate j has the dummies edges[j] to edges[j + 1]
    width: int
    pooled: tuple[int, ...]  # covariates whose rarest levels share a column

    @classmethod
    def build(
        cls,
        codes: Ints,
        ranked: Sequence[Ints],
        sizes: Sequence[int],
        numbers: Sequence[Number] = (),
    ) -> "DesignMatrix":
        """`ranked` lists the codes in use, commonest first; `sizes` bounds each covariate's."""
        widths = np.array([max(len(levels) - 1, 0) for levels in ranked], dtype=np.int64)
        cap = min(int(widths.max(initial=1)), MOST_COLUMNS)
        while cap > 1 and np.minimum(widths, cap).sum() > MOST_COLUMNS:
            cap -= 1
        edges = np.append(0, np.minimum(widths, cap).cumsum())
        starts = np.cumsum([0, *sizes])
        columns = np.full(starts[-1], -1, np.int32)
        for j, levels in enumerate(ranked):
            columns[starts[j] + levels[1:]] = edges[j] + np.minimum(np.arange(widths[j]), cap - 1)
        firsts = edges[-1] + np.cumsum(
            [0, *(1 if n.owner < 0 else sizes[n.owner] for n in numbers)]
        )
        values = np.array([number.values for number in numbers]).reshape(
            len(numbers), codes.shape[1]
        )
        owners = np.array([number.owner for number in numbers], np.int64)
        sparse = Sparse(codes, starts, columns, values, firsts, owners)
        return cls(sparse, edges, int(firsts[-1]), tuple(np.flatnonzero(widths > cap).tolist()))

    def columns(self, j: int) -> Ints:
        """The column of each code of covariate j, or -1."""
        return self.sparse.columns[self.sparse.starts[j] : self.sparse.starts[j + 1]]

    def gram(self, rows: Ints, weights: Floats) -> Floats:
        """X'WX over `rows`, which have the given weights."""

        def part(span: tuple[int, int]) -> Floats:
            chosen, gram = slice(*span), np.zeros((self.width, self.width))
            design_kernel.add_gram(self.sparse, rows[chosen], weights[chosen], *self._row(), gram)
            return gram

        pieces = parallel.spans(len(rows), max(len(rows) // 8 + 1, 4096))
        half = np.zeros((self.width, self.width))
        for piece in parallel.each(part, pieces, rows=len(rows) * len(self.edges) // 10):
            half += piece
        return half + np.tril(half, -1).T

    def quadratic_forms(self, rows: Ints, matrix: Floats) -> Floats:
        forms = np.empty(len(rows))
        matrix = np.ascontiguousarray(matrix)

        def part(span: tuple[int, int]) -> None:
            own = slice(*span)
            design_kernel.quadratic_forms(self.sparse, rows[own], matrix, *self._row(), forms[own])

        parallel.each(part, parallel.spans(len(rows), 4096), rows=len(rows) * len(self.edges) // 10)
        return forms

    def totals(self, values: Floats) -> Floats:
        """X'v, for a value in every row."""
        sparse, totals = self.sparse, np.zeros(self.width)

        def dummies(j: int) -> None:
            if self.edges[j] < self.edges[j + 1]:
                used = (columns := self.columns(j)) >= 0
                sums = level_totals(sparse.codes[j], values, len(columns))
                np.add.at(totals, columns[used], sums[used])

        parallel.each(dummies, range(len(sparse.codes)), rows=len(values) // 4)
        for a, owner in enumerate(sparse.owners):
            own, terms = totals[sparse.firsts[a] : sparse.firsts[a + 1]], sparse.numbers[a] * values
            own[:] = (
                terms.sum() if owner < 0 else level_totals(sparse.codes[owner], terms, len(own))
            )
        return totals

    def predict(self, coefficients: Floats) -> Floats:
        """Xb, for every row."""
        sparse, padded = self.sparse, np.append(coefficients, 0.0)  # column -1 has no effect
        effects = {j: padded[self.columns(j)] for j in np.flatnonzero(np.diff(self.edges)).tolist()}
        predictions = np.zeros(sparse.codes.shape[1])

        def part(span: tuple[int, int]) -> None:
            rows = slice(*span)
            for j, effect in effects.items():
                design_kernel.add_level_effects(sparse.codes[j, rows], effect, predictions[rows])
            for a, owner in enumerate(sparse.owners):
                slopes = coefficients[sparse.firsts[a] :]
                slope = slopes[0] if owner < 0 else slopes.take(sparse.codes[owner, rows])
                predictions[rows] += slope * sparse.numbers[a, rows]

        parallel.each(part, parallel.spans(len(predictions), 1 << 16), rows=len(predictions) // 4)
        return predictions

    def _row(self) -> tuple[Ints, Floats]:
        entries = len(self.edges) + len(self.sparse.owners)
        return np.empty(entries, np.uint32), np.empty(entries)
