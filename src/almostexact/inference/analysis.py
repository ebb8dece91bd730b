"""One partition's part in the estimates for one data set. docs/inference.md has the formulas."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.inference.features import Features
from almostexact.inference.outcome import GroupMoments
from almostexact.inference.regression import ArmSums, Fit, OutcomeModel
from almostexact.inference.sums import EffectSums
from almostexact.inference.weights import Weights, dot
from almostexact.matching.matches import Matches
from almostexact.runtime.arrays import Bools, Floats

ABSORBED = 0.1  # a residual shrunk below this share of the noise says nothing about it
MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Regression:
    """What each arm's outcome model is fitted to."""

    weights: Weights
    features: Features
    outcome: Floats  # less its origin
    modelled: Floats | None = None  # rows by arms: its cross-fitted predictions, if there are any

    def offset(self, arm: int) -> Floats | None:
        return None if self.modelled is None else self.modelled[:, arm]

    @cached_property
    def arms(self) -> tuple[Bools, Bools]:
        return ~self.weights.treated, self.weights.treated

    @cached_property
    def donor_weights(self) -> list[Floats]:
        """By arm."""
        return [self.weights.reuse * arm for arm in self.arms]

    def sums(self) -> list[ArmSums]:
        left = self.outcome
        if self.modelled is not None:
            left = left - np.where(self.weights.treated, self.modelled[:, 1], self.modelled[:, 0])
        return [ArmSums.of(self.features, left, own) for own in self.donor_weights]

    def square_gram(self, arm: int) -> Floats:
        donors = np.flatnonzero(self.donor_weights[arm])
        return self.features.design.gram(donors, self.donor_weights[arm][donors] ** 2)

    def imbalances(self, weights: Weights) -> list[Floats]:
        """For each arm: the other arm's targets' total of each regressor, less its own donors'."""
        gaps = (weights.targets * ~arm - weights.reuse * arm for arm in self.arms)
        return [self.features.design.totals(gap) for gap in gaps]


@dataclass(frozen=True)
class Predictions:
    regression: Regression
    fits: Sequence[Fit]  # by arm

    @cached_property
    def models(self) -> list[OutcomeModel]:
        own = self.regression
        return [
            OutcomeModel(own.features, own.donor_weights[arm], fit, own.offset(arm))
            for arm, fit in enumerate(self.fits)
        ]

    @cached_property
    def _opposite_and_residuals(self) -> tuple[Floats, Floats]:
        control, treated = (model.predictions for model in self.models)
        arms, outcome = self.regression.weights.treated, self.regression.outcome
        return np.where(arms, control, treated), outcome - np.where(arms, treated, control)

    @property
    def opposite(self) -> Floats:
        """Each row's outcome as the other arm's model predicts it."""
        return self._opposite_and_residuals[0]

    @property
    def residuals(self) -> Floats:
        return self._opposite_and_residuals[1]

    @cached_property
    def deleted_residuals(self) -> Floats:
        """Each row's residual from a fit without it, which the fit has not pulled toward zero."""
        leverage = sum(model.leverage() for model in self.models)
        return self.residuals / (1 - np.minimum(leverage, MOST_LEVERAGE))

    def corrections(self, imbalances: Sequence[Floats]) -> Floats:
        """What adjustment adds to the donors' weights."""
        control, treated = map(OutcomeModel.correction, self.models, imbalances)
        return control + treated


@dataclass(frozen=True)
class Analysis:
    predictions: Predictions
    outcomes: Sequence[GroupMoments]  # for each run
    residuals: Sequence[GroupMoments]

    @property
    def weights(self) -> Weights:
        return self.predictions.regression.weights

    @property
    def outcome(self) -> Floats:
        return self.predictions.regression.outcome

    @property
    def arms(self) -> tuple[Bools, Bools]:
        return self.predictions.regression.arms

    @property
    def signs(self) -> Floats:
        return 2.0 * self.weights.treated - 1.0

    def _potentials(
        self, modelled: Floats | float, means: Sequence[GroupMoments]
    ) -> list[tuple[Floats, Floats]]:
        potentials = []
        for run, own in zip(self.weights.runs, means, strict=True):
            effects = self.signs * (self.outcome - (modelled + run.other_arm(own.means)))
            potentials.append((effects, self.outcome - effects * self.weights.treated))
        return potentials

    @cached_property
    def adjusted(self) -> list[tuple[Floats, Floats]]:
        """In each run, each matched row's own effect and its outcome under control."""
        return self._potentials(self.predictions.opposite, self.residuals)

    @cached_property
    def unadjusted(self) -> list[tuple[Floats, Floats]]:
        return self._potentials(0.0, self.outcomes)

    @cached_property
    def noise(self) -> Floats:
        """Each row's outcome variance given its covariates.

        This is the variance of residuals in its own arm of its main group, which needs no correct
        model. Where it is alone there, its squared residual stands in, corrected for the fit.
        """
        weights, residuals = self.weights, self.predictions.residuals
        total, times = np.zeros(len(residuals)), np.zeros(len(residuals), np.int32)
        for run, rows, moments in zip(weights.runs, weights.of.chosen, self.residuals, strict=True):
            variances = _variances(run, moments, residuals)
            total += np.fmax(variances, 0.0) * rows
            times += ~np.isnan(variances) & rows
        noise = total / np.maximum(times, 1)
        lacking = (weights.for_estimand("ate") > 0) & (times == 0)
        for arm, model in zip(self.arms, self.predictions.models, strict=True):
            alone = np.flatnonzero(arm & lacking)
            shrinkage = model.shrinkage(alone)
            own = residuals[alone] ** 2 / np.maximum(shrinkage, ABSORBED)
            noise[alone] = np.where(shrinkage < ABSORBED, model.fit.noise, own)
        return noise


def _variances(run: Matches, moments: GroupMoments, residuals: Floats) -> Floats:
    """From each row's own arm of its main group, or NaN if it is alone there.

    Survey weights may follow the outcome, so there each row speaks for itself.
    """
    variances, unit_weights = run.own_arm(moments.variances), run.unit_weights
    if unit_weights is None or unit_weights.relative is None:
        return variances
    share = unit_weights.of_row / run.own_arm(run.sizes, 1)
    expected = 1 - 2 * share + 1 / np.maximum(run.own_arm(run.effective_counts), 1)
    own = (residuals - run.own_arm(moments.means)) ** 2 / np.maximum(expected, 1e-9)
    return np.where(np.isnan(variances), np.nan, own)


@dataclass(frozen=True)
class Estimator:
    """One estimand, as a weighted difference of outcomes."""

    analysis: Analysis
    weights: Weights  # of all matched units, or of a subgroup
    corrections: Floats | None  # None for the unadjusted estimate
    estimand: str

    @cached_property
    def targets(self) -> Floats:
        return self.weights.targets * self.weights.roles(self.estimand)[0]

    @cached_property
    def donors(self) -> Floats:
        reuse = self.weights.reuse
        if self.corrections is not None:
            reuse = reuse + self.corrections
            if self.weights.small_group_correction is not None:
                reuse += self.weights.small_group_correction
        return reuse * self.weights.roles(self.estimand)[1]

    @cached_property
    def used(self) -> Bools:
        return self.weights.for_estimand(self.estimand) > 0

    def _reweighting(self) -> Floats:
        """What changes of the donors' weights add to the sums of (1, effect, outcome under control)."""
        weights, analysis, changes = self.weights, self.analysis, []
        if weights.calibrated is not None:
            changes.append(weights.calibrated - weights.matched_reuse)
        if self.corrections is not None and weights.small_group_correction is not None:
            changes.append(weights.small_group_correction)
        if not changes:
            return np.zeros(3)
        change = np.sum(changes, axis=0) * weights.roles(self.estimand)[1]
        values = analysis.outcome if self.corrections is None else analysis.predictions.residuals
        control, treated = (dot(change * arm, values) for arm in analysis.arms)
        return np.array([0.0, treated - control, control])

    def sums(self, origin: float) -> EffectSums:
        noise = self.analysis.noise  # first, while the least else is in memory
        analysis, targets, used = self.analysis, self.weights.of, self.used
        is_target, is_donor = self.weights.roles(self.estimand)
        potentials = analysis.unadjusted if self.corrections is None else analysis.adjusted
        firsts, seconds = np.zeros(3), np.zeros((3, 3))
        for share, square, figures in zip(
            targets.shares, targets.square_shares, potentials, strict=True
        ):
            own = _moments(square * is_target, *figures)
            seconds += own
            firsts += own[0] if square is share else _moments(share * is_target, *figures)[0]
        firsts += self._reweighting()
        weights = self.targets + self.donors
        unseen = self.donors * (weights + self.targets) - self.weights.square_reuse * is_donor
        squares = np.square(weights, out=weights)
        outcomes = analysis.outcome.compress(used)
        return EffectSums(
            units=int(np.count_nonzero(self.targets > 0)),
            firsts=firsts,
            seconds=seconds,
            unseen=np.array([dot(unseen, noise * arm) for arm in analysis.arms]),
            noise=np.array([dot(squares, noise * arm) for arm in analysis.arms]),
            powers=np.array([squares.sum(), dot(squares, squares)]),
            used=np.array([np.count_nonzero(used & arm) for arm in analysis.arms]),
            used_noise=dot(used, noise),
            lowest=float(outcomes.min(initial=1e300)),
            highest=float(outcomes.max(initial=-1e300)),
            origin=origin,
            estimand=self.estimand,
            adjust=self.corrections is not None,
        )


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


def rematching(estimators: Sequence[Estimator], sums: Sequence[EffectSums]) -> Floats:
    """By arm: the variance of an imputation's estimate, about their mean, that its weights cause."""
    pairs = zip(estimators, sums, strict=True)
    weights = np.array([(own.targets + own.donors) / (its.size or 1) for own, its in pairs])
    noises = np.array([own.analysis.noise for own in estimators])
    times_used = np.sum([own.used for own in estimators], axis=0)
    noise = (noises * [own.used for own in estimators]).sum(axis=0) / np.maximum(times_used, 1)
    return np.array([dot(weights.var(axis=0) * arm, noise) for arm in estimators[0].analysis.arms])
