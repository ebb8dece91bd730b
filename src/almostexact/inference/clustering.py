"""The variance of an effect when the units of a cluster are not independent.

Each unit has an influence on the mean effect and one on the mean outcome under control. Any contrast
mixes those two, so their products serve the risk difference and the risk ratio alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend
from almostexact.backends.partitioned import Partitioned, together
from almostexact.inference.analysis import MOST_LEVERAGE, Estimator
from almostexact.inference.sampling_units import Clusters, SamplingUnits
from almostexact.inference.sums import Contrast, EffectSums, Scales, freedom
from almostexact.inference.weights import dot
from almostexact.runtime.arrays import Floats, Ints

_TASK = "Clustering"
_TERMS = ("used", "weight", "effect", "control", "sample_effect", "sample_control")
_COLUMNS = [f"{term}_{arm}" for term in _TERMS for arm in (0, 1)]


@dataclass(frozen=True)
class Products:
    """Over clusters, or over single units. They add up over partitions."""

    influences: Floats  # 4 by 4: for the population, and for the sample
    powers: Floats  # of the squares and the fourth powers of their weights
    used: Floats  # by arm: how many carry weight

    @classmethod
    def of(cls, terms: Floats, arm_weights: Floats | None) -> "Products":
        """`terms` is [term, arm, cluster].

        With `arm_weights`, Bell and McCaffrey's correction applies, as each cluster has pulled its
        arm's mean toward it.
        """
        used, weights, influences = terms[0], terms[1], terms[2:]
        if arm_weights is not None:
            shares = weights / np.where(arm_weights > 0, arm_weights, 1)[:, None]
            influences = influences / np.sqrt(1 - np.minimum(shares, MOST_LEVERAGE))
        totals = influences.sum(axis=1)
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
    most_freedom: float = np.inf

    def contrast(self, scales: Scales = (1.0, 1.0), sample: bool = False) -> Contrast:
        """Add the products of different units in one cluster to the variance of independent ones."""
        plain = self.plain.contrast(scales, sample)
        if np.isnan(plain.variance) or self.clusters.used.min() < 2:
            return Contrast(plain.value, np.nan, np.nan)
        mix = np.kron([not sample, sample], [scales[1], scales[1] - scales[0]])
        within, apart = (float(mix @ own.influences @ mix) for own in (self.clusters, self.units))
        variance = max(plain.variance + within - apart, within / 2)
        degrees = min(freedom(self.plain.size, self.clusters.powers), self.most_freedom)
        return Contrast(plain.value, variance, degrees)


def clustered_sums(
    backend: Backend,
    estimators: Sequence[Partitioned[Estimator]],
    sums: Sequence[EffectSums],
    units: SamplingUnits,
) -> list[ClusteredSums]:
    terms = [own.map(unit_terms, its) for own, its in zip(estimators, sums, strict=True)]
    if units.strata is None or units.sizes is None:
        arm_weights = backend.totals([own.map(_arm_weights) for own in terms], _TASK)
        of_clusters = _products(backend, terms, units.clusters, arm_weights)
        return list(
            map(ClusteredSums, sums, of_clusters, _products(backend, terms, None, arm_weights))
        )

    # Within a stratum of n sampling units: n / (n - 1) times their products about its mean.
    sizes, uncorrected = units.sizes, [None] * len(terms)
    scaled = [own.map(_scaled, units.strata, np.sqrt(sizes / (sizes - 1))) for own in terms]
    totals = backend.totals(
        [own.map(_by_stratum, units.strata, len(sizes)) for own in scaled], _TASK
    )
    of_clusters = [
        replace(own, influences=own.influences - (total / sizes) @ total.T)
        for own, total in zip(
            _products(backend, scaled, units.clusters, uncorrected), totals, strict=True
        )
    ]
    of_units, degrees = _products(backend, terms, None, uncorrected), float((sizes - 1).sum())
    return list(map(ClusteredSums, sums, of_clusters, of_units, repeat(degrees)))


def _products(
    backend: Backend,
    terms: list[Partitioned[Floats]],
    clusters: Clusters | None,
    arm_weights: Sequence[Floats | None],
) -> list[Products]:
    if clusters is None:
        pairs = zip(terms, arm_weights, strict=True)
        return backend.totals([own.map(Products.of, weights) for own, weights in pairs], _TASK)
    schema = {"cluster": pl.String, "estimate": pl.Int64, "source": pl.Int64}
    schema |= dict.fromkeys(_COLUMNS, pl.Float64)
    partial_sums = together(terms).map(_by_cluster, clusters, backend.part)
    whole = backend.regroup(partial_sums, schema, ["cluster", "estimate", "source"])
    return backend.totals(
        [whole.map(_cluster_products, k, own) for k, own in enumerate(arm_weights)], _TASK
    )


def _scaled(terms: Floats, strata: Ints, factors: Floats) -> Floats:
    return np.concatenate([terms[:2], terms[2:] * factors[strata]])


def _by_stratum(terms: Floats, strata: Ints, size: int) -> Floats:
    """Influences by strata."""
    return np.array([np.bincount(strata, own, size) for own in terms[2:].sum(axis=1)], float)


def unit_terms(estimator: Estimator, sums: EffectSums) -> Floats:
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
    (labels, codes), frames = clusters, []
    for k, own in enumerate(terms):
        sums = (
            np.bincount(codes, row, len(labels)).astype(float)
            for row in own.reshape(len(_COLUMNS), -1)
        )
        frame = pl.DataFrame({"cluster": labels, **dict(zip(_COLUMNS, sums, strict=True))})
        frames.append(frame.with_columns(estimate=pl.lit(k), source=pl.lit(part)))
    return pl.concat(frames)


def _cluster_products(frame: pl.DataFrame, estimate: int, arm_weights: Floats | None) -> Products:
    own = frame.filter(estimate=estimate)
    if own["source"].n_unique() > 1:
        own = own.group_by("cluster", maintain_order=True).sum()
    return Products.of(own.select(_COLUMNS).to_numpy().T.reshape(len(_TERMS), 2, -1), arm_weights)
