"""All that ridge needs from the holdout: each arm's centred cross-products."""

from dataclasses import dataclass, replace

import numpy as np

from almostexact.encoding.data import Observations, name_order
from almostexact.importance.by_level import level_totals
from almostexact.importance.design_matrix import DesignMatrix
from almostexact.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Moments:
    """Arrays have the arm as first axis. The outcome is in units of `spread`."""

    names: tuple[str, ...]
    covariates: Ints  # the covariate of each block of columns
    edges: Ints  # block k has the columns edges[k] to edges[k + 1]
    rows: Floats
    gram: Floats
    cross: Floats
    squares: Floats
    spread: float
    pooled: tuple[str, ...]

    @property
    def widths(self) -> Ints:
        return np.diff(self.edges)

    def block(self, k: int | np.integer) -> slice:
        return slice(self.edges[k], self.edges[k + 1])

    def without(self, covariates: Bools) -> "Moments":
        """The same, with no columns for these covariates."""
        gone = covariates[self.covariates]
        kept = np.flatnonzero(~np.repeat(gone, self.widths))
        edges = np.append(0, (self.widths * ~gone).cumsum())
        gram = self.gram[:, kept[:, None], kept]
        return replace(self, edges=edges, gram=gram, cross=self.cross[:, kept])

    def block_sums(self, values: Floats) -> Floats:
        """Sum the last axis of `values` within each block."""
        sums = np.zeros((*values.shape[:-1], len(self.covariates)))
        if (used := self.widths > 0).any():
            sums[..., used] = np.add.reduceat(values, self.edges[:-1][used], axis=-1)
        return sums


def holdout_moments(holdout: Observations) -> Moments:
    """A missing value is a level of its own here, so incomplete rows still count.

    Rows are put in order of outcome, covariates in order of size and name, and levels in order of
    frequency. The arithmetic is then the same to the last bit however the input was arranged.
    """
    assert holdout.outcome is not None
    order = np.lexsort((holdout.outcome, holdout.treated))
    outcome = holdout.outcome[order]
    spread = float(np.ptp(outcome)) or 1.0
    boundary = int(np.count_nonzero(~holdout.treated))
    arms = [np.arange(boundary), np.arange(boundary, len(order))]
    for rows in arms:
        outcome[rows] = (outcome[rows] - outcome[rows[len(rows) // 2]]) / spread
        outcome[rows] -= outcome[rows].mean()

    codes = holdout.codes.take(order, axis=1)
    sizes = [covariate.size + 1 for covariate in holdout.covariates]
    ranked = [_rank_levels(row, outcome, size) for row, size in zip(codes, sizes, strict=True)]
    # Wide blocks go first, where the most sets share their part of a Cholesky factor.
    blocks = sorted(name_order(holdout.names), key=lambda j: -len(ranked[j]))
    design = DesignMatrix.build(
        codes[blocks], [ranked[j] for j in blocks], [sizes[j] for j in blocks]
    )

    gram, cross = np.empty((2, design.width, design.width)), np.zeros((2, design.width))
    for arm, rows in enumerate(arms):
        counts = design.gram(rows, np.ones(len(rows)))
        gram[arm] = counts - np.outer(counts.diagonal(), counts.diagonal()) / len(rows)
        own = slice(rows[0], rows[-1] + 1)
        for k, j in enumerate(blocks):
            # Unlike level_totals, bincount adds in order, whatever a row's position.
            sums, columns = np.bincount(codes[j, own], outcome[own], sizes[j]), design.columns(k)
            np.add.at(cross[arm], columns[ranked[j][1:]], sums[ranked[j][1:]])
    return Moments(
        names=holdout.names,
        covariates=np.array(blocks),
        edges=design.edges,
        rows=np.array([float(len(rows)) for rows in arms]),
        gram=gram,
        cross=cross,
        squares=np.array([np.square(outcome[rows]).sum() for rows in arms]),
        spread=spread,
        pooled=tuple(holdout.names[blocks[k]] for k in design.pooled),
    )


def _rank_levels(codes: Ints, outcome: Floats, size: int) -> Ints:
    counts = level_totals(codes, np.ones(len(codes)), size)
    seen = np.flatnonzero(counts)
    tied = len(np.unique(counts[seen])) < len(seen)
    sums = np.bincount(codes, outcome, size) if tied else counts
    return seen[np.lexsort((sums[seen], -counts[seen]))]
