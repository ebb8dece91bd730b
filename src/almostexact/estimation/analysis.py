"""Estimates and their variances for one complete data set. docs/inference.md has the formulas."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from almostexact.encoding.sample import Covariate, Sample
from almostexact.estimation.features import Features, features
from almostexact.estimation.regression import OutcomeModel
from almostexact.estimation.weighting import ARMS, Weighting, dot, effective_size
from almostexact.runtime.arrays import Bools, Floats, Ints


class Contrast(NamedTuple):
    """A mean over targets, its variance (NaN if unknown) and the degrees of freedom of that."""

    value: float
    variance: float
    freedom: float


@dataclass(frozen=True)
class Analysis:
    sample: Sample
    weighting: Weighting

    def with_covariate(self, covariate: Covariate, codes: Ints) -> "Analysis":
        """The same matches, adjusted for one more covariate."""
        sample = self.sample
        more = {
            "covariates": (*sample.covariates, covariate),
            "codes": np.vstack([sample.codes, codes]),
        }
        return replace(self, sample=replace(sample, **more))  # type: ignore[arg-type]

    @cached_property
    def screened(self) -> Bools:
        """Covariates that every run set aside. To adjust for them would bring their noise back."""
        everywhere = np.logical_and.reduce([run.importance.screened for run in self.weighting.runs])
        return np.pad(everywhere, (0, len(self.sample.covariates) - len(everywhere)))

    @cached_property
    def features(self) -> Features:
        return features(self.sample, ~self.screened)

    @property
    def outcome(self) -> Floats:
        return self.weighting.runs[0].centred_outcome

    @cached_property
    def models(self) -> list[OutcomeModel]:
        """By arm. The arm with fewer effective donors is shrunk toward the other, not toward zero."""
        weights = [self.weighting.reuse * (self.sample.treated == arm) for arm in ARMS["ate"]]
        larger = int(effective_size(weights[1]) > effective_size(weights[0]) * (1 + 1e-9))
        first = OutcomeModel.fit(self.features, self.outcome, weights[larger])
        second = OutcomeModel.fit(
            self.features, self.outcome - first.predictions, weights[1 - larger]
        )
        second = replace(second, predictions=second.predictions + first.predictions)
        return [second, first] if larger else [first, second]

    @cached_property
    def residuals(self) -> Floats:
        control, treated = (model.predictions for model in self.models)
        return self.outcome - np.where(self.sample.treated, treated, control)

    @cached_property
    def deleted_residuals(self) -> Floats:
        """Each row's residual from a fit without it, which the fit has not pulled toward zero."""
        leverage = sum(model.leverage() for model in self.models)
        return self.residuals / (1 - np.minimum(leverage, 0.9))

    @cached_property
    def opposite(self) -> Floats:
        """Each row's outcome as the other arm's model predicts it."""
        control, treated = (model.predictions for model in self.models)
        return np.where(self.sample.treated, control, treated)

    @cached_property
    def residual_means(self) -> list[Floats]:
        return [run.means(self.residuals) for run in self.weighting.runs]

    @cached_property
    def _adjusted(self) -> list[Floats]:
        pairs = zip(self.weighting.runs, self.residual_means, strict=True)
        return [self.opposite + run.other_arm(means) for run, means in pairs]

    @cached_property
    def _unadjusted(self) -> list[Floats]:
        return [run.other_arm(run.outcome_means) for run in self.weighting.runs]

    def counterfactuals(self, adjust: bool) -> list[Floats]:
        """In each run, each matched row's outcome had it been in the other arm."""
        return self._adjusted if adjust else self._unadjusted

    @cached_property
    def signs(self) -> Floats:
        return np.asarray(2.0 * self.sample.treated - 1.0)

    @cached_property
    def noise(self) -> Floats:
        """Each row's outcome variance given its covariates.

        This is the variance of residuals in its own arm of its main group, which needs no correct
        model. Where it is alone there, its squared residual stands in, corrected for the fit.
        """
        total, times = np.zeros(self.sample.rows), np.zeros(self.sample.rows)
        runs, chosen = self.weighting.runs, self.weighting.chosen
        for run, rows, means in zip(runs, chosen, self.residual_means, strict=True):
            variances = np.where(rows, run.own_arm(run.variances(self.residuals, means)), np.nan)
            total += np.fmax(variances, 0.0)
            times += variances == variances
        noise = total / np.maximum(times, 1)
        for arm, model in enumerate(self.models):
            used = (self.sample.treated == bool(arm)) & (self.weighting.weights("ate") > 0)
            alone = np.flatnonzero(used & (times == 0))
            shrinkage = model.shrinkage(alone)
            noise[alone] = self.residuals[alone] ** 2 / np.maximum(shrinkage, 1e-9)
            # A residual that the fit has all but absorbed says nothing: borrow from the arm.
            absorbed = alone[shrinkage < 0.1]
            if len(absorbed):
                used[absorbed] = False
                noise[absorbed] = noise[used].mean() if used.any() else self.outcome.var()
        return noise

    @cached_property
    def _corrections(self) -> Floats:
        return self._corrections_for(self.weighting)

    def _corrections_for(self, weighting: Weighting) -> Floats:
        total = np.zeros(self.sample.rows)
        for arm, model in enumerate(self.models):
            donors = self.sample.treated == bool(arm)
            total += model.correction(np.where(donors, -weighting.reuse, weighting.targets))
        return total

    def estimator(self, estimand: str, adjust: bool, subgroup: Bools | None = None) -> "Estimator":
        weighting = self.weighting if subgroup is None else self.weighting.within(subgroup)
        is_target, is_donor = weighting.roles(estimand)
        reuse = weighting.reuse
        if adjust:
            own = weighting is self.weighting
            reuse = reuse + (self._corrections if own else self._corrections_for(weighting))
        return Estimator(
            self, weighting, estimand, adjust, weighting.targets * is_target, reuse * is_donor
        )


@dataclass(frozen=True)
class Estimator:
    """One estimand, as a weighted difference of outcomes."""

    analysis: Analysis
    weighting: Weighting
    estimand: str
    adjust: bool
    targets: Floats
    donors: Floats  # with the regression's correction in them, if it is used

    @cached_property
    def size(self) -> float:
        return float(self.targets.sum())

    @cached_property
    def weights(self) -> Floats:
        return self.targets + self.donors

    @property
    def units(self) -> int:
        return int(np.count_nonzero(self.targets))

    def arm_means(self) -> tuple[float, float]:
        """The targets' mean outcome under control, and under treatment."""
        assert self.analysis.sample.outcome is not None
        origin = float(self.analysis.sample.outcome[0])
        analysis, is_target = self.analysis, self.weighting.roles(self.estimand)[0]
        runs = list(zip(self.weighting.shares, analysis.counterfactuals(self.adjust), strict=True))
        means = []
        for own in (~self.weighting.treated, self.weighting.treated):
            totals = [
                dot(share * is_target, np.where(own, analysis.outcome, imputed))
                for share, imputed in runs
            ]
            means.append(sum(totals) / self.size + origin)
        return means[0], means[1]

    def contrast(
        self, clusters: Ints | None, scales: tuple[float, float] | None = None
    ) -> Contrast:
        """The mean of `scales[1] * Y(1) - scales[0] * Y(0)`; by default, the effect."""
        analysis, weighting = self.analysis, self.weighting
        is_target, is_donor = weighting.roles(self.estimand)
        own = other = analysis.signs
        if scales:
            own = np.where(weighting.treated, scales[1], -scales[0])
            other = np.where(weighting.treated, scales[0], -scales[1])
        observed = own * analysis.outcome
        effects = [observed - other * imputed for imputed in analysis.counterfactuals(self.adjust)]
        shares = zip(weighting.shares, effects, strict=True)
        value = sum(dot(share * is_target, effect) for share, effect in shares) / self.size
        if not self._replicated():
            return Contrast(value, np.nan, np.nan)

        shares = zip(weighting.square_shares, effects, strict=True)
        spread = sum(dot(share * is_target, (effect - value) ** 2) for share, effect in shares)
        noise = analysis.noise * own**2 if scales else analysis.noise
        unseen = self.donors * (self.weights + self.targets) - weighting.square_reuse * is_donor
        squares = self.weights**2
        variance = spread * self.units / (self.units - 1) + dot(unseen, noise)
        if variance <= 0:
            variance = dot(squares, noise)
        if clusters is None:
            return Contrast(value, variance / self.size**2, max(effective_size(squares) - 2, 1.0))

        influence = self.targets * (observed - other * analysis.opposite - value)
        influence += self.donors * own * analysis.deleted_residuals
        sums, sizes = (np.bincount(clusters, v) for v in (influence, np.abs(self.weights)))
        if (present := np.count_nonzero(sizes)) < 2 or self._an_arm_in_one(clusters):
            return Contrast(value, np.nan, np.nan)
        # Add the products of different units in one cluster to the variance of independent ones.
        together = variance + dot(sums, sums) - dot(influence, influence)
        variance = max(together, dot(sums, sums) / 2) * present / (present - 1)
        return Contrast(value, variance / self.size**2, max(effective_size(sizes**2) - 2, 1.0))

    def _replicated(self) -> bool:
        """Whether there are two targets, and two units with weight in each arm."""
        weighted, treated = self.weighting.weights(self.estimand) > 0, self.weighting.treated
        sizes = [np.count_nonzero(weighted & (treated == arm)) for arm in ARMS["ate"]]
        return min(self.units, *sizes) > 1

    def _an_arm_in_one(self, clusters: Ints) -> bool:
        weighted, treated = self.weighting.weights(self.estimand) > 0, self.weighting.treated
        return any(np.ptp(clusters[weighted & (treated == arm)]) == 0 for arm in ARMS["ate"])
