"""Covariates as points in space, for MALTS."""

from dataclasses import dataclass

import numpy as np

from almostexact.encoding.data import EncodedData, name_order
from almostexact.errors import InputError, option
from almostexact.runtime.arrays import Bools, Floats, Ints

MOST_DIMENSIONS = 500


@dataclass(frozen=True)
class Embedding:
    """On each covariate, two units drawn at random are at a mean squared distance of 1.

    A continuous covariate has one dimension. All levels of another are equally far apart.
    """

    points: Floats  # rows by dimensions
    covariates: Ints  # of each dimension

    @classmethod
    def of(cls, data: EncodedData, used: Bools) -> "Embedding":
        """A missing value lies at the centre."""
        order = [j for j in name_order(data.names) if used[j]]
        _check_size(data, order)
        blocks = [_block(data, j) for j in order]
        covariates = np.repeat(order, [block.shape[1] for block in blocks]).astype(np.int64)
        return cls(np.hstack([np.empty((data.rows, 0)), *blocks]), covariates)

    def stretched(self, shares: Floats) -> Floats:
        """The points, with each covariate's share of the squared distance set to `shares`."""
        dimensions = shares[self.covariates] > 0
        return self.points[:, dimensions] * np.sqrt(shares[self.covariates][dimensions])


def _check_size(data: EncodedData, order: list[int]) -> None:
    sizes = {c.name: c.size for c in map(data.covariates.__getitem__, order) if c.values is None}
    if sum(sizes.values()) > MOST_DIMENSIONS:
        widest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"MALTS takes up to {MOST_DIMENSIONS} levels in all, and {widest!r} alone has "
            f"{sizes[widest]:,}. Name it in {option('exact')}, or use {option('method', 'dame-malts')}."
        )


def _block(data: EncodedData, j: int) -> Floats:
    covariate, codes = data.covariates[j], data.codes[j]
    if covariate.values is None:
        block = (codes[:, None] == np.arange(covariate.size == 2, covariate.size)).astype(float)
        block[codes == covariate.size] = np.nan
    else:
        block = covariate.values[:, None] / (np.nanmax(np.abs(covariate.values), initial=0) or 1.0)
    known = np.sort(block[codes < covariate.size], axis=0)  # sorted, so sums ignore the rows' order
    if not len(known) or not np.ptp(known, axis=0).any():
        return np.zeros((len(codes), 1))
    return np.nan_to_num(block - known.mean(axis=0)) / np.sqrt(2 * known.var(axis=0).sum())
