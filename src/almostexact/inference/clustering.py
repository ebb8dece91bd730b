"""The variance of an effect when the units of a cluster are not independent.

Each unit has an influence on the mean effect and one on the mean outcome under control. Any contrast
mixes those two, so their products serve the risk difference and the risk ratio alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend
from almostexact.backends.partitioned import Partitioned, together
from almostexact.inference.analysis import MOST_LEVERAGE, Estimator
from almostexact.inference.design import Clusters
from almostexact.inference.sums import Contrast, EffectSums, Scales, freedom
from almostexact.inference.weights import dot
from almostexact.runtime.arrays import Floats, Ints

_TERMS = ("used", "weight", "effect", "control", "sample_effect", "sample_control")
_COLUMNS = [f"{term}_{arm}" for term in _TERMS for arm in (0, 1)]


@dataclass(frozen=True)
class Products:
    """Over clusters, or over single units. They add up over partitions."""

    influences: Floats  # 4 by 4: for the population, and for the sample
    powers: Floats  # of the squares and the fourth powers of their weights
    used: Floats  # by arm: how many carry weight

    @classmethod
    def of(cls, terms: Floats, arm_weights: Floats) -> "Products":
        """`terms` is [term, arm, cluster].

        Bell and McCaffrey's correction applies, as each cluster has pulled its arm's mean toward it.
        """
        used, weights, *influences = terms
        shares = weights / np.where(arm_weights > 0, arm_weights, 1)[:, None]
        totals = (np.array(influences) / np.sqrt(1 - np.minimum(shares, MOST_LEVERAGE))).sum(axis=1)
        squares = weights.sum(axis=0) ** 2
        return cls(
            np.einsum("ic,jc->ij", totals, totals),
            np.array([squares.sum(), dot(squares, squares)]),
            np.count_nonzero(used, axis=1).astype(float),
        )


@dataclass(frozen=True)
class ClusteredSums:
    plain: EffectSums
    clusters: Products
    units: Products

    def contrast(self, scales: Scales = (1.0, 1.0), sample: bool = False) -> Contrast:
        """Add the products of different units in one cluster to the variance of independent ones."""
        plain = self.plain.contrast(scales, sample)
        if np.isnan(plain.variance) or self.clusters.used.min() < 2:
            return Contrast(plain.value, np.nan, np.nan)
        mix = np.kron([not sample, sample], [scales[1], scales[1] - scales[0]])
        within, apart = (float(mix @ own.influences @ mix) for own in (self.clusters, self.units))
        variance = max(plain.variance + within - apart, within / 2)
        return Contrast(plain.value, variance, freedom(self.plain.size, self.clusters.powers))


def clustered_sums(
    backend: Backend,
    estimators: Sequence[Partitioned[Estimator]],
    sums: Sequence[EffectSums],
    clusters: Clusters,
) -> list[ClusteredSums]:
    terms = [
        estimator.map(_unit_terms, own) for estimator, own in zip(estimators, sums, strict=True)
    ]
    arm_weights = backend.totals([own.map(_arm_weights) for own in terms], "Clustering")
    schema = {"cluster": pl.String, "estimate": pl.Int64, "source": pl.Int64}
    schema |= dict.fromkeys(_COLUMNS, pl.Float64)
    partial_sums = together(terms).map(_by_cluster, clusters, backend.part)
    whole = backend.regroup(partial_sums, schema, ["cluster", "estimate", "source"])
    of_clusters = backend.totals(
        [whole.map(_cluster_products, k, own) for k, own in enumerate(arm_weights)], "Clustering"
    )
    of_units = backend.totals(
        [own.map(Products.of, w) for own, w in zip(terms, arm_weights, strict=True)], "Clustering"
    )
    return list(map(ClusteredSums, sums, of_clusters, of_units))


def _unit_terms(estimator: Estimator, sums: EffectSums) -> Floats:
    """[term, arm, unit], with zeros for a unit's other arm."""
    analysis, size = estimator.analysis, sums.size or 1.0
    predictions, treated = analysis.predictions, analysis.weights.treated

    def influence(own: Floats, other: Floats, mean: float) -> Floats:
        as_target = own * analysis.outcome - other * predictions.opposite - mean
        as_donor = own * predictions.deleted_residuals
        return (estimator.targets * as_target + estimator.donors * as_donor) / size

    noise = (estimator.targets + estimator.donors) * predictions.deleted_residuals / size
    terms = [
        estimator.used,
        np.abs(estimator.targets + estimator.donors),
        influence(analysis.signs, analysis.signs, sums.firsts[1] / size),
        influence(np.where(treated, 0.0, 1.0), np.where(treated, -1.0, 0.0), sums.firsts[2] / size),
        analysis.signs * noise,
        ~treated * noise,
    ]
    return np.array([[term * arm for arm in analysis.arms] for term in terms], float)


def _arm_weights(terms: Floats) -> Floats:
    return terms[1].sum(axis=1)


def _by_cluster(terms: list[Floats], clusters: tuple[pl.Series, Ints], part: int) -> pl.DataFrame:
    labels, codes = clusters
    names, frames = labels.to_physical().cast(pl.String), []
    for k, own in enumerate(terms):
        sums = (
            np.bincount(codes, row, len(labels)).astype(float)
            for row in own.reshape(len(_COLUMNS), -1)
        )
        frame = pl.DataFrame({"cluster": names, **dict(zip(_COLUMNS, sums, strict=True))})
        frames.append(frame.with_columns(estimate=pl.lit(k), source=pl.lit(part)))
    return pl.concat(frames)


def _cluster_products(frame: pl.DataFrame, estimate: int, arm_weights: Floats) -> Products:
    own = frame.filter(estimate=estimate)
    if own["source"].n_unique() > 1:
        own = own.group_by("cluster", maintain_order=True).sum()
    return Products.of(own.select(_COLUMNS).to_numpy().T.reshape(len(_TERMS), 2, -1), arm_weights)
