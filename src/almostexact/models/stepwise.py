"""Choose a model's terms by forward and backward steps, as Friedman's MARS (1991) does.

Beside MARS's hinges there are steps and levels. Each round scores every product of a chosen term with
one more factor, roughly and on binned values. The best of those then compete by exact least squares.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from almostexact.models.factors import FactorValues, Kind, of_values
from almostexact.models.terms import BOTH, DEGREE, INTERCEPTS, Term, columns, products
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints

_EVIDENCE = 5  # noise variances by which a term must lower the sum of squares, given one covariate
_LOCAL_EVIDENCE = 4  # the same, for the noise of its own rows, which includes what it would explain
_ROUNDS = 12
_CANDIDATES = 240  # that compete in a round
_NEW_IN_ROUND = 12
_MOST_TERMS = 100
_MOST_PARENTS = 100
_ARMS = (0, 1, BOTH)
_AHEAD = 24  # terms whose products with all others are taken together
_TIED = 1e-5  # the share by which the gains of equivalent terms may differ
_COLLINEAR = 1e-7  # the share of a column that must be new
_LEAST_NOISE = 1e-12  # as a share of the target's variance


class _Screen:
    """Rough gains of parents times factors, from sums within each covariate's cells."""

    def __init__(self, values: FactorValues) -> None:
        self.values, factors = values, values.factors
        # Factors with one source have the same cells. Of those, each kind sends its best.
        sources = 2 * factors.covariates + (factors.kinds > Kind.OTHER_LEVELS)
        starts = np.flatnonzero(np.diff(sources, prepend=-1))
        cells, tables, self.families = [], list[Floats](), []
        for own in np.split(np.arange(len(sources)), starts[1:]):
            cell_of_row, centres = self._cells(own)
            cells.append(cell_of_row + sum(table.shape[1] for table in tables))
            own_values = [of_values(factors.kinds[f], factors.knots[f], centres) for f in own]
            tables.append(np.array(own_values, np.float32))
            family = factors.kinds[own]
            self.families += [own[family == k] for k in np.unique(family)]
        self.tables = tables
        self.edges = np.cumsum([0, *(table.shape[1] for table in tables)])
        treated = values.data.treated
        self.rows = [np.flatnonzero(~treated), np.flatnonzero(treated)]
        self.indicators = [
            _indicators(np.array(cells)[:, rows], self.edges[-1]) for rows in self.rows
        ]

    def _cells(self, own: Ints) -> tuple[Ints, Floats]:
        """Each row's cell, and a typical value of each cell."""
        source, factors = self.values.source(own[0]), self.values.factors
        if factors.kinds[own[0]] <= Kind.OTHER_LEVELS:
            codes = np.unique(factors.knots[own])
            places = np.minimum(np.searchsorted(codes, source), len(codes) - 1)
            return np.where(codes[places] == source, places, len(codes)), np.append(codes, -1)
        cells = np.searchsorted(np.unique(factors.knots[own[1:]]), source)
        return cells, np.bincount(cells, source) / np.maximum(np.bincount(cells), 1)

    def _sums(self, arm: int, parents: Floats, residuals: Floats) -> Floats:
        """[sum, factor, parent]: of p f r, p² f and p² f², then of p r and p², over an arm's rows."""
        rows, size = self.rows[arm], len(parents)
        own = np.ascontiguousarray(parents[:, rows].T)
        both = np.hstack([own * residuals[rows, None], own * own])
        by_cell = self.indicators[arm] @ both
        blocks = list(zip(self.tables, np.split(by_cell, self.edges[1:-1]), strict=True))
        firsts = np.vstack([table @ block for table, block in blocks])
        squares = np.vstack([np.square(table) @ block[:, size:] for table, block in blocks])
        totals = np.broadcast_to(blocks[0][1].sum(axis=0), firsts.shape)
        halves = (firsts[:, :size], firsts[:, size:], squares, totals[:, :size], totals[:, size:])
        return np.stack(halves)

    def candidates(self, parents: Sequence[tuple[int, ...]], residuals: Floats) -> list[Term]:
        own = products(self.values, [Term(BOTH, parent) for parent in parents]).astype(np.float32)
        scaled = (residuals / residuals.std()).astype(np.float32)
        control, treated = parallel.each(
            lambda arm: self._sums(arm, own, scaled), (0, 1), rows=4 * len(scaled)
        )
        sums = (control, treated, control + treated)
        gains = np.stack([_gain_beside_parent(*one) for one in sums], axis=1)
        best = np.array([family[_first_best(gains[family], 1e-3)] for family in self.families])
        top = np.take_along_axis(gains, best, axis=0)
        order = np.argsort(-top, axis=None, kind="stable")[:_CANDIDATES]
        return [
            Term(_ARMS[arm], tuple(sorted((*parents[parent], int(best[family, arm, parent])))))
            for family, arm, parent in zip(*np.unravel_index(order, top.shape), strict=True)
        ]


def _first_best(gains: Floats, slack: float) -> Ints:
    """Along the first axis. Equivalent terms tie but for rounding, which must not choose among them."""
    return np.asarray(np.argmax(gains >= gains.max(axis=0) * (1 - slack), axis=0))


def _indicators(cells: Ints, size: int) -> sparse.csc_array:
    """Cells by rows."""
    sources, rows = cells.shape
    starts = np.arange(rows + 1) * sources
    return sparse.csc_array(
        (np.ones(cells.size, np.float32), cells.T.ravel(), starts), (size, rows)
    )


def _gain_beside_parent(
    cross: Floats, first: Floats, second: Floats, parent_cross: Floats, parent_square: Floats
) -> Floats:
    mean = first / np.maximum(parent_square, 1e-20)
    spread = second - mean * first
    return np.square(cross - mean * parent_cross) / np.where(spread > 1e-4 * second, spread, np.inf)


def choose_terms(values: FactorValues, target: Floats) -> list[Term]:
    """The arms' intercepts are always in the model, and are not listed."""
    if not len(values.factors.kinds) or not np.ptp(target):
        return []
    screen = _Screen(values)
    # The best of p chance gains is about 2 log p (Foster and George, 1994).
    evidence = _EVIDENCE + 2 * np.log(len(np.unique(values.factors.covariates)))
    fit = _LeastSquares(list(INTERCEPTS), columns(values, INTERCEPTS), target)
    room = np.empty((_CANDIDATES + (DEGREE + len(_ARMS)) * _MOST_TERMS, len(target)))
    for _ in range(_ROUNDS):
        if fit.noise <= _LEAST_NOISE * target.var():
            break
        before, strongest = set(fit.terms), fit.strongest_first()
        shorter = [Term(term.arm, own) for term in strongest for own in _less_one(term.factors)]
        parents = [(), *(term.factors for term in (*strongest, *shorter))]
        parents = [own for own in dict.fromkeys(parents) if len(own) < DEGREE][:_MOST_PARENTS]
        in_other_arms = [Term(arm, term.factors) for term in strongest for arm in _ARMS]
        offered = [*screen.candidates(parents, fit.residuals), *shorter, *in_other_arms]
        offered = [term for term in set(offered) - before if term.factors]
        offered.sort(key=lambda term: (len(term.factors), term))  # the simplest first
        fit = fit.with_best(offered, columns(values, offered, room), evidence)
        fit = fit.without_weak(len(INTERCEPTS), evidence)
        if set(fit.terms) == before:
            break
    return fit.terms[len(INTERCEPTS) :]


def _less_one(factors: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [factors[:k] + factors[k + 1 :] for k in range(len(factors))]


def _products(design: Floats, others: Floats) -> Floats:
    """`design @ others.T`, in pieces whose size does not depend on the number of threads."""
    pieces = parallel.spans(design.shape[1], 4096)

    def part(span: tuple[int, int]) -> Floats:
        return design[:, slice(*span)] @ others[:, slice(*span)].T

    return np.sum(parallel.each(part, pieces, rows=design.size // 100), axis=0)


def _unchecked_rivals(worth: Floats, checked: Bools) -> Ints:
    return np.flatnonzero((worth > 0) & (worth >= worth.max() * (1 - _TIED)) & ~checked)


class _LeastSquares:
    def __init__(self, terms: list[Term], design: Floats, target: Floats) -> None:
        self.terms, self.target = terms, target
        self.design = design / np.linalg.norm(design, axis=1, keepdims=True)
        self.inverse = np.linalg.inv(self.design @ self.design.T + 1e-12 * np.eye(len(terms)))
        self.coefficients = self.inverse @ (self.design @ target)
        self.residuals = target - self.coefficients @ self.design
        self.noise = float(self.residuals @ self.residuals) / max(len(target) - len(terms), 1)

    def strongest_first(self) -> list[Term]:
        worth = self.coefficients**2 / self.inverse.diagonal()
        return [self.terms[k] for k in np.argsort(-worth, kind="stable")]

    def with_best(self, offered: list[Term], design: Floats, evidence: float) -> "_LeastSquares":
        """A term must also stand out from the noise of its own rows, so a few outliers earn none."""
        sums = _products(design, np.vstack([self.design, self.residuals]))
        cross, gains, sizes = sums[:, :-1], sums[:, -1], np.einsum("tr,tr->t", design, design)
        reach = cross @ self.inverse
        left = sizes - np.einsum("tk,tk->t", reach, cross)
        needed, checked = np.full(len(offered), evidence * self.noise), np.zeros(len(offered), bool)
        inner: dict[int, Floats] = {}  # of a term with all others
        chosen, earlier = [], np.zeros((0, len(offered)))
        room = min(_MOST_TERMS, len(self.target) // 5) - len(self.terms)
        for _ in range(min(_NEW_IN_ROUND, room, len(offered))):
            worth = gains**2 / np.where(left > _COLLINEAR * sizes, left, np.inf)
            # The noise of its own rows is found only for a term that could win.
            while len(rivals := _unchecked_rivals(np.where(worth > needed, worth, 0), checked)):
                for k in rivals:
                    needed[k] = max(
                        needed[k], _LOCAL_EVIDENCE * self._local_noise(design[k], sizes[k])
                    )
                checked[rivals] = True
            worth = np.where(worth > needed, worth, 0)
            if not worth.any():
                break
            k = int(_first_best(worth, _TIED))
            if k not in inner:  # one pass over the design serves the likely next choices too
                likely = [k, *(j for j in np.argsort(-worth).tolist() if j not in inner)][:_AHEAD]
                inner |= zip(likely, _products(design, design[likely]).T, strict=True)
            shared = inner[k] - reach @ cross[k] - earlier[:, k] @ earlier
            shared /= np.sqrt(left[k])
            gains, left = gains - shared * gains[k] / np.sqrt(left[k]), left - shared**2
            chosen.append(k)
            earlier = np.vstack([earlier, shared])
        terms = [*self.terms, *(offered[k] for k in chosen)]
        return _LeastSquares(terms, np.vstack([self.design, design[chosen]]), self.target)

    def _local_noise(self, column: Floats, size: float) -> float:
        """The mean squared residual, weighted by the column's squared distance from its mean."""
        mean = column.mean()
        weighted = (column - mean) * self.residuals
        return float(weighted @ weighted / max(size - len(column) * mean**2, 1e-9 * size + 1e-300))

    def without_weak(self, fixed: int, evidence: float) -> "_LeastSquares":
        """The first `fixed` terms stay."""
        kept, inverse, coefficients = (
            np.ones(len(self.terms), bool),
            self.inverse,
            self.coefficients,
        )
        noise = max(self.noise, _LEAST_NOISE * self.target.var())
        while len(open_ := np.flatnonzero(kept)[fixed:]):
            worth = coefficients[open_] ** 2 / inverse.diagonal()[open_]
            if worth.min() >= evidence * noise:
                break
            k = open_[worth.argmin()]
            coefficients = coefficients - inverse[k] * coefficients[k] / inverse[k, k]
            inverse = inverse - np.outer(inverse[k], inverse[k]) / inverse[k, k]
            kept[k] = False
        if kept.all():
            return self
        terms = [term for term, keep in zip(self.terms, kept, strict=True) if keep]
        return _LeastSquares(terms, self.design[kept], self.target)
