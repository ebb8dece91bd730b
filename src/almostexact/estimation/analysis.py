"""Estimates and their variances for one complete data set. docs/inference.md has the formulas."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from almostexact.encoding.sample import Covariate, Sample
from almostexact.estimation.features import Features, features, tally
from almostexact.estimation.regression import ArmSums, OutcomeModel, fit_arms
from almostexact.estimation.sums import Contrast, EffectSums, Scales
from almostexact.estimation.weighting import Weighting, dot, effective_size
from almostexact.runtime.arrays import Bools, Floats, Ints

_ABSORBED = 0.1  # a residual shrunk below this share of the noise says nothing about it


@dataclass(frozen=True)
class Analysis:
    sample: Sample
    weighting: Weighting

    def with_covariate(self, covariate: Covariate, codes: Ints) -> "Analysis":
        """The same matches, adjusted for one more covariate."""
        covariates = (*self.sample.covariates, covariate)
        codes = np.vstack([self.sample.codes, codes])
        return replace(self, sample=replace(self.sample, covariates=covariates, codes=codes))

    @cached_property
    def screened(self) -> Bools:
        """Covariates that every run set aside. To adjust for them would bring their noise back."""
        everywhere = np.logical_and.reduce([run.importance.screened for run in self.weighting.runs])
        return np.pad(everywhere, (0, len(self.sample.covariates) - len(everywhere)))

    @cached_property
    def features(self) -> Features:
        return features(self.sample, tally(self.sample, self.screened))

    @property
    def outcome(self) -> Floats:
        return self.weighting.runs[0].centred_outcome

    @cached_property
    def arms(self) -> tuple[Bools, Bools]:
        return ~self.sample.treated, self.sample.treated

    @cached_property
    def signs(self) -> Floats:
        return 2.0 * self.sample.treated - 1.0

    @cached_property
    def donor_weights(self) -> list[Floats]:
        """By arm."""
        return [self.weighting.reuse * arm for arm in self.arms]

    @cached_property
    def models(self) -> list[OutcomeModel]:
        """By arm."""
        sums = [ArmSums.of(self.features, self.outcome, weights) for weights in self.donor_weights]
        pairs = zip(self.donor_weights, fit_arms(self.features.penalty, sums), strict=True)
        return [OutcomeModel(self.features, weights, fit) for weights, fit in pairs]

    @cached_property
    def opposite(self) -> Floats:
        """Each row's outcome as the other arm's model predicts it."""
        control, treated = (model.predictions for model in self.models)
        return control * self.arms[1] + treated * self.arms[0]

    @cached_property
    def residuals(self) -> Floats:
        control, treated = (model.predictions for model in self.models)
        return self.outcome - (control * self.arms[0] + treated * self.arms[1])

    @cached_property
    def deleted_residuals(self) -> Floats:
        """Each row's residual from a fit without it, which the fit has not pulled toward zero."""
        return self.residuals / (
            1 - np.minimum(sum(model.leverage() for model in self.models), 0.9)
        )

    @cached_property
    def residual_means(self) -> list[Floats]:
        """For each run, groups by arms."""
        return [run.means(self.residuals) for run in self.weighting.runs]

    @cached_property
    def residual_variances(self) -> list[Floats]:
        pairs = zip(self.weighting.runs, self.residual_means, strict=True)
        return [run.variances(self.residuals, means) for run, means in pairs]

    def _potentials(self, imputed: Floats) -> tuple[Floats, Floats]:
        effects = self.signs * (self.outcome - imputed)
        return effects, self.outcome - effects * self.sample.treated

    @cached_property
    def _adjusted(self) -> list[tuple[Floats, Floats]]:
        pairs = zip(self.weighting.runs, self.residual_means, strict=True)
        return [self._potentials(self.opposite + run.other_arm(means)) for run, means in pairs]

    @cached_property
    def _unadjusted(self) -> list[tuple[Floats, Floats]]:
        return [self._potentials(run.other_arm(run.outcome_means)) for run in self.weighting.runs]

    def potentials(self, adjust: bool) -> list[tuple[Floats, Floats]]:
        """In each run, each matched row's own effect and its outcome under control."""
        return self._adjusted if adjust else self._unadjusted

    @cached_property
    def noise(self) -> Floats:
        """Each row's outcome variance given its covariates.

        This is the variance of residuals in its own arm of its main group, which needs no correct
        model. Where it is alone there, its squared residual stands in, corrected for the fit.
        """
        total, times = np.zeros(self.sample.rows), np.zeros(self.sample.rows)
        weighting = self.weighting
        for run, rows, table in zip(
            weighting.runs, weighting.chosen, self.residual_variances, strict=True
        ):
            variances = run.own_arm(table)
            total += np.fmax(variances, 0.0) * rows
            times += (variances == variances) & rows
        noise, lacking = total / np.maximum(times, 1), (weighting.weights("ate") > 0) & (times == 0)
        for arm, model in zip(self.arms, self.models, strict=True):
            alone = np.flatnonzero(arm & lacking)
            shrinkage = model.shrinkage(alone)
            own = self.residuals[alone] ** 2 / np.maximum(shrinkage, _ABSORBED)
            noise[alone] = np.where(shrinkage < _ABSORBED, model.fit.noise, own)
        return noise

    def imbalances(self, weighting: Weighting) -> list[Floats]:
        """For each arm: the other arm's targets' total of each regressor, less its own donors'."""
        gaps = (weighting.targets * ~arm - weighting.reuse * arm for arm in self.arms)
        return [self.features.design.totals(gap) for gap in gaps]

    @cached_property
    def corrections(self) -> Floats:
        """What adjustment adds to the donors' weights."""
        return self._corrections_for(self.weighting)

    def _corrections_for(self, weighting: Weighting) -> Floats:
        control, treated = map(OutcomeModel.correction, self.models, self.imbalances(weighting))
        return control + treated

    def estimator(self, estimand: str, adjust: bool, subgroup: Bools | None = None) -> "Estimator":
        weighting = self.weighting if subgroup is None else self.weighting.within(subgroup)
        is_target, is_donor = weighting.roles(estimand)
        reuse = weighting.reuse
        if adjust:
            reuse = reuse + (
                self.corrections if subgroup is None else self._corrections_for(weighting)
            )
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
    def _used(self) -> Bools:
        return self.weighting.weights(self.estimand) > 0

    @cached_property
    def sums(self) -> EffectSums:
        analysis, weighting, used = self.analysis, self.weighting, self._used
        is_target, is_donor = weighting.roles(self.estimand)
        firsts, seconds = np.zeros(3), np.zeros((3, 3))
        for share, square, figures in zip(
            weighting.shares, weighting.square_shares, analysis.potentials(self.adjust), strict=True
        ):
            own = _moments(square * is_target, *figures)
            seconds += own
            firsts += own[0] if square is share else _moments(share * is_target, *figures)[0]
        weights = self.targets + self.donors
        unseen = self.donors * (weights + self.targets) - weighting.square_reuse * is_donor
        squares, noises = weights * weights, [analysis.noise * arm for arm in analysis.arms]
        outcomes = analysis.outcome.compress(used)
        return EffectSums(
            units=int(np.count_nonzero(self.targets > 0)),
            firsts=firsts,
            seconds=seconds,
            unseen=np.array([dot(unseen, noise) for noise in noises]),
            noise=np.array([dot(squares, noise) for noise in noises]),
            powers=np.array([squares.sum(), dot(squares, squares)]),
            used=np.array([np.count_nonzero(used & arm) for arm in analysis.arms]),
            used_noise=dot(used, analysis.noise),
            lowest=float(outcomes.min(initial=1e300)),
            highest=float(outcomes.max(initial=-1e300)),
            origin=weighting.runs[0].origin,
            estimand=self.estimand,
            adjust=self.adjust,
        )

    def clustered(self, clusters: Ints, scales: Scales = (1.0, 1.0)) -> Contrast:
        """Add the products of different units in one cluster to the variance of independent ones."""
        analysis, plain = self.analysis, self.sums.contrast(scales)
        if np.isnan(plain.variance) or any(
            np.ptp(clusters[self._used & arm]) == 0 for arm in analysis.arms
        ):
            return Contrast(plain.value, np.nan, np.nan)
        own = np.where(analysis.sample.treated, scales[1], -scales[0])
        other = np.where(analysis.sample.treated, scales[0], -scales[1])
        influence = self.targets * (
            own * analysis.outcome - other * analysis.opposite - plain.value
        )
        influence = (influence + self.donors * own * analysis.deleted_residuals) / self.sums.size
        weights = np.abs(self.targets + self.donors)
        together, apart = (
            _squared_totals(labels, influence, weights, analysis.arms)
            for labels in (clusters, np.arange(len(clusters)))
        )
        freedom = effective_size(np.bincount(clusters, weights) ** 2) - 2
        variance = max(plain.variance + together - apart, together / 2)
        return Contrast(plain.value, variance, max(freedom, 1.0))


def _squared_totals(
    clusters: Ints, influence: Floats, weights: Floats, arms: tuple[Bools, Bools]
) -> float:
    """With Bell and McCaffrey's correction, as each cluster has pulled its arm's mean toward it."""
    totals = np.zeros(clusters.max() + 1)
    for arm in arms:
        shares = np.bincount(clusters, weights * arm) / dot(weights, arm)
        totals += np.bincount(clusters, influence * arm) / np.sqrt(1 - np.minimum(shares, 0.9))
    return dot(totals, totals)


def _moments(weights: Floats, effects: Floats, controls: Floats) -> Floats:
    """The weighted sums of the products of (1, effect, outcome under control)."""
    first, second = weights * effects, weights * controls
    one, two, mixed = first.sum(), second.sum(), dot(first, controls)
    return np.array(
        [
            [weights.sum(), one, two],
            [one, dot(first, effects), mixed],
            [two, mixed, dot(second, controls)],
        ]
    )
