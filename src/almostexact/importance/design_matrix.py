"""A regression design: a dummy for each level but one of each covariate, then numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from almostexact.encoding.data import Covariate
from almostexact.importance import design_kernel
from almostexact.importance.by_level import add_lines, level_moments, level_totals
from almostexact.importance.design_kernel import Sparse
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats, Ints

MOST_COLUMNS = 2_000  # fitting is cubic in the columns; past this the rarest levels are pooled
_FEW_ROWS = 0.4  # the share of rows below which to pick them out is quicker than to pass over all
_PIECE = 16_000  # rows whose numbers are written out at a time


def one_hot_penalty(widths: Ints) -> Floats:
    """The matrix that gives dummy coefficients the ridge penalty of one-hot ones.

    A free intercept takes up the mean of a covariate's k one-hot coefficients, which leaves the
    penalty I - 1/k on its k - 1 dummies. So the choice of reference level changes nothing.
    """
    block = np.repeat(np.arange(len(widths)), widths)
    return np.asarray(np.eye(len(block)) - (block[:, None] == block) / (widths[block] + 1))


class Slope(NamedTuple):
    """A binned covariate's rescaled values, less a centre, over a spread; and 0 where missing."""

    place: int  # of the covariate
    covariate: Covariate
    centres: Floats | float  # with one for each level, each level has a column of its own
    spread: float

    @property
    def width(self) -> int:
        return int(np.size(self.centres))

    @property
    def by_level(self) -> bool:
        return isinstance(self.centres, np.ndarray)


@dataclass(frozen=True)
class DesignMatrix:
    sparse: Sparse  # without its numbers, which would take more memory than the data
    slopes: Sequence[Slope]
    intercept: bool  # as the last column
    edges: Ints  # covariate j has the dummies edges[j] to edges[j + 1]
    width: int
    pooled: tuple[int, ...]  # covariates whose rarest levels share a column

    @classmethod
    def build(
        cls,
        codes: Ints,
        ranked: Sequence[Ints],
        sizes: Sequence[int],
        slopes: Sequence[Slope] = (),
        intercept: bool = False,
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
        firsts = edges[-1] + np.cumsum([0, *(own.width for own in slopes), *[1] * intercept])
        owners = [own.place if own.by_level else -1 for own in slopes] + [-1] * intercept
        sparse = Sparse(
            codes, starts, columns, np.zeros((0, 0)), firsts, np.array(owners, np.int64)
        )
        pooled = tuple(np.flatnonzero(widths > cap).tolist())
        return cls(sparse, slopes, intercept, edges, int(firsts[-1]), pooled)

    def columns(self, j: int) -> Ints:
        """The column of each code of covariate j, or -1."""
        return self.sparse.columns[self.sparse.starts[j] : self.sparse.starts[j + 1]]

    def _pieces(self, rows: Ints, start: int, stop: int) -> Iterator[tuple[slice, Sparse]]:
        """The design of `rows[start:stop]`, a piece at a time."""
        for first in range(start, stop, _PIECE):
            piece = slice(first, min(first + _PIECE, stop))
            codes = self.sparse.codes.take(rows[piece], axis=1)
            numbers = np.zeros((len(self.sparse.owners), codes.shape[1]))
            numbers[len(self.slopes) :] = 1
            for own, (j, covariate, centres, spread) in zip(numbers, self.slopes, strict=False):
                taken = covariate.take(rows[piece])
                add_lines(codes[j], taken, centres, 1 / spread, slice(None), own)
            yield piece, self.sparse._replace(codes=codes, numbers=numbers)

    def gram(self, rows: Ints, weights: Floats) -> Floats:
        """X'WX over `rows`, which have the given weights."""

        def part(span: tuple[int, int]) -> Floats:
            gram = np.zeros((self.width, self.width))
            for piece, design in self._pieces(rows, *span):
                design_kernel.add_gram(design, weights[piece], *self._row(), gram)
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
            for piece, design in self._pieces(rows, *span):
                design_kernel.quadratic_forms(design, matrix, *self._row(), forms[piece])

        parallel.each(part, parallel.spans(len(rows), 4096), rows=len(rows) * len(self.edges) // 10)
        return forms

    def totals(self, values: Floats) -> Floats:
        """X'v, for a value in every row."""
        sparse, totals = self.sparse, np.zeros(self.width)
        few = np.count_nonzero(values) < _FEW_ROWS * len(values)
        rows = np.flatnonzero(values) if few else slice(None)
        values = values[rows]

        def of_covariate(j: int) -> None:
            codes = sparse.codes[j][rows]
            if self.edges[j] < self.edges[j + 1]:
                used = (columns := self.columns(j)) >= 0
                np.add.at(totals, columns[used], level_totals(codes, values, len(columns))[used])
            if j not in self._slopes_of:
                return
            covariate = self._slopes_of[j][0][0].covariate.take(rows)
            sizes, sums, _ = level_moments(codes, covariate, values, covariate.size + 1)
            for own, places in self._slopes_of[j]:
                kept = slice(own.width if own.by_level else None)
                terms = (sums[kept] - own.centres * sizes[kept]) / own.spread
                totals[places] = terms if own.by_level else terms.sum()

        parallel.each(of_covariate, range(len(sparse.codes)), rows=len(values) // 4)
        if self.intercept:
            totals[-1] = values.sum()
        return totals

    def predict(self, coefficients: Floats, rows: Ints | None = None) -> Floats:
        """Xb, for these rows or else for all."""
        sparse, padded = self.sparse, np.append(coefficients, 0.0)  # column -1 has no effect
        effects = {j: padded[self.columns(j)] for j in np.flatnonzero(np.diff(self.edges)).tolist()}
        predictions = np.zeros(sparse.codes.shape[1] if rows is None else len(rows))

        def part(span: tuple[int, int]) -> None:
            sums, chosen = (
                predictions[slice(*span)],
                slice(*span) if rows is None else rows[slice(*span)],
            )
            codes = {j: sparse.codes[j][chosen] for j in {*effects, *self._slopes_of}}
            for j, effect in effects.items():
                design_kernel.add_level_effects(codes[j], effect, sums)
            for j, slopes in self._slopes_of.items():
                covariate = slopes[0][0].covariate.take(chosen)
                for own, places in slopes:
                    slope = coefficients[places if own.by_level else places.start] / own.spread
                    add_lines(codes[j], covariate, own.centres, slope, slice(None), sums)
            if self.intercept:
                sums += coefficients[-1]

        parallel.each(part, parallel.spans(len(predictions), 1 << 16), rows=len(predictions) // 4)
        return predictions

    @cached_property
    def _slopes_of(self) -> dict[int, list[tuple[Slope, slice]]]:
        """For each covariate that has any, with their columns."""
        found: dict[int, list[tuple[Slope, slice]]] = {}
        for first, own in zip(self.sparse.firsts, self.slopes, strict=False):
            found.setdefault(own.place, []).append((own, slice(first, first + own.width)))
        return found

    def _row(self) -> tuple[Ints, Floats]:
        entries = len(self.edges) + len(self.sparse.owners)
        return np.empty(entries, np.uint32), np.empty(entries)
