"""The second half of a study: from a design and an outcome to estimates, over all partitions.

Each step takes a list, so that an engine carries many analyses through one pass.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import TypeVar

import numpy as np

from almostexact.backends.partitioned import Partitioned, together
from almostexact.encoding.data import Covariate, EncodedData
from almostexact.inference.analysis import Analysis, Estimator, Predictions, Regression, rematching
from almostexact.inference.clustering import clustered_sums
from almostexact.inference.design import Design, Runs
from almostexact.inference.effects import Estimate
from almostexact.inference.features import Features, count_levels, features, penalty
from almostexact.inference.modelled import Modelled
from almostexact.inference.outcome import GroupMoments, Outcome
from almostexact.inference.regression import ArmSums, Fit, fit_arms
from almostexact.inference.weights import Targets, Weights
from almostexact.matching.matches import Matches
from almostexact.runtime.arrays import Floats, Ints

Item = TypeVar("Item")
Moments = Partitioned[list[GroupMoments]]  # for each run
Choose = Callable[[Partitioned[list[Matches]]], Partitioned[Targets]]  # among an imputation's runs


@dataclass(frozen=True)
class Fitted:
    """An analysis of one imputation, with the targets that effects are to average over."""

    analysis: Partitioned[Analysis]
    weights: Partitioned[Weights]
    corrections: Partitioned[Floats]


@dataclass(frozen=True)
class Request:
    fitted: Sequence[Fitted]  # for each imputation
    estimand: str
    adjust: bool


@dataclass(frozen=True)
class Estimation:
    design: Design
    outcome: Outcome
    modelled: Modelled | None = None  # unless the outcome model is linear
    # One more covariate to adjust for, and in each partition its values and codes.
    extra: tuple[Covariate, Partitioned[tuple[Covariate, Ints]]] | None = None
    _outcome_moments: list[Moments] = field(default_factory=list)

    def batches(self, items: Sequence[Item]) -> Iterator[Sequence[Item]]:
        size = self.design.backend.batch
        return (items[start : start + size] for start in range(0, len(items), size))

    def moments(self, requests: Sequence[tuple[Runs, Partitioned[Floats]]]) -> list[Moments]:
        """Of each value for the rows, over the groups of its runs."""
        local = [
            run.map(_member_sums, values, power)
            for runs, values in requests
            for run in runs
            for power in (1, 2)
        ]
        totals = iter(self.design.group_totals(local))
        return [
            together(
                [
                    run.map(attrgetter("counts")).map(GroupMoments, next(totals), next(totals))
                    for run in runs
                ]
            )
            for runs, _ in requests
        ]

    @property
    def outcome_moments(self) -> list[Moments]:
        """For each imputation."""
        if not self._outcome_moments:
            self._with_outcome_moments([])
        return self._outcome_moments

    def _with_outcome_moments(
        self, requests: Sequence[tuple[Runs, Partitioned[Floats]]]
    ) -> list[Moments]:
        """As `moments`. The outcome's are found in the same pass, if they are not yet known."""
        if self._outcome_moments:
            return self.moments(requests)
        own = [(runs, self.outcome.centred) for runs in self.design.imputations]
        found = self.moments([*requests, *own])
        self._outcome_moments[:] = found[len(requests) :]
        return found[: len(requests)]

    @cached_property
    def _regressors(self) -> list[tuple[Partitioned[Features], Floats]]:
        """For each imputation, with their penalty."""
        design, found = self.design, []
        for runs in design.imputations:
            data, unused = runs[0].map(attrgetter("data")), design.screened
            covariates = design.encoder.covariates
            if len(design.imputations) > 1:
                covariates = tuple(replace(c, has_missing=False) for c in covariates)
            if self.extra is not None:
                data = data.map(EncodedData.with_covariate, self.extra[1])
                unused = np.append(unused, False)
                covariates = (*covariates, self.extra[0])
            totals = design.backend.total(data.map(count_levels, unused), "Counting levels")
            found.append((data.map(features, totals), penalty(covariates, totals)))
        return found

    @cached_property
    def fitted(self) -> list[Fitted]:
        """For each imputation, with all matched units as targets."""
        return self.fit(list(enumerate(self.design.imputation_weights)))

    def fit(self, choices: Sequence[tuple[int, Partitioned[Weights]]]) -> list[Fitted]:
        """Fit the outcome models for each imputation and its weights."""
        backend = self.design.backend
        regressions = [
            weights.map(Regression, self._regressors[k][0], self.outcome.centred, self._modelled(k))
            for k, weights in choices
        ]
        penalties = [self._regressors[k][1] for k, _ in choices]
        if self.modelled is not None and self.extra is None:  # nothing is left for a linear model
            fits = [[Fit.nothing(len(own))] * 2 for own in penalties]
            gaps = [[np.zeros(len(own))] * 2 for own in penalties]
        else:
            sums = backend.totals([own.map(_regression_sums) for own in regressions], "Adjusting")
            fits = [fit_arms(own, arms) for own, (arms, _) in zip(penalties, sums, strict=True)]
            fits, gaps = self._with_square_grams(regressions, fits), [own for _, own in sums]
        predictions = [
            regression.map(Predictions, own)
            for regression, own in zip(regressions, fits, strict=True)
        ]
        residuals = self._with_outcome_moments(
            [
                (self.design.imputations[k], own.map(attrgetter("residuals")))
                for (k, _), own in zip(choices, predictions, strict=True)
            ]
        )
        return [
            Fitted(
                own.map(Analysis, self.outcome_moments[k], moments),
                weights,
                own.map(Predictions.corrections, imbalances),
            )
            for (k, weights), own, moments, imbalances in zip(
                choices, predictions, residuals, gaps, strict=True
            )
        ]

    def _modelled(self, imputation: int) -> Partitioned[Floats] | None:
        if self.modelled is None:
            return None
        return self.modelled.predictions[imputation].map(np.subtract, self.outcome.origin)

    def _with_square_grams(
        self, regressions: list[Partitioned[Regression]], fits: list[list[Fit]]
    ) -> list[list[Fit]]:
        needed = [(k, arm) for k, own in enumerate(fits) for arm in (0, 1) if not own[arm].plenty]
        if needed:
            grams = [regressions[k].map(Regression.square_gram, arm) for k, arm in needed]
            for (k, arm), gram in zip(
                needed, self.design.backend.totals(grams, "Adjusting"), strict=True
            ):
                fits[k][arm] = replace(fits[k][arm], square_gram=gram)
        return fits

    def _retarget(self, choices: Sequence[tuple[int, Partitioned[Weights]]]) -> list[Fitted]:
        """The models of all matched units, for other targets."""
        analyses = [self.fitted[k].analysis for k, _ in choices]
        predictions = [analysis.map(attrgetter("predictions")) for analysis in analyses]
        gaps = [
            own.map(attrgetter("regression")).map(Regression.imbalances, weights)
            for own, (_, weights) in zip(predictions, choices, strict=True)
        ]
        imbalances = self.design.backend.totals(gaps, "Adjusting")
        return [
            Fitted(analysis, weights, own.map(Predictions.corrections, gap))
            for analysis, own, (_, weights), gap in zip(
                analyses, predictions, choices, imbalances, strict=True
            )
        ]

    def estimates(self, requests: Sequence[Request], cluster: str | None) -> list[Estimate]:
        """By default, clusters are those that the study was given."""
        backend, cluster = self.design.backend, cluster or self.design.options.cluster
        clusters = None if cluster is None else self.design.clusters(cluster)
        estimates = []
        for batch in self.batches(requests):
            estimators = [
                own.analysis.map(
                    Estimator,
                    own.weights,
                    own.corrections if request.adjust else None,
                    request.estimand,
                )
                for request in batch
                for own in request.fitted
            ]
            sums = backend.totals(
                [own.map(Estimator.sums, self.outcome.origin) for own in estimators], "Estimating"
            )
            clustered = (
                [] if clusters is None else clustered_sums(backend, estimators, sums, clusters)
            )
            size = len(self.design.imputations)
            for own in (slice(start, start + size) for start in range(0, len(sums), size)):
                contrasts = [one.contrast for one in clustered[own]]
                estimate = Estimate(sums[own], self.outcome.binary, contrasts)
                if size > 1:
                    shared = together(estimators[own]).map(rematching, sums[own])
                    estimate = replace(
                        estimate, rematching=tuple(backend.total(shared, "Estimating"))
                    )
                estimates.append(estimate)
        return estimates

    def for_targets(
        self,
        choose: Sequence[Choose],
        refit: bool,
        estimand: str,
        adjust: bool,
        cluster: str | None,
    ) -> list[Estimate]:
        """An estimate for each choice of targets. With `refit`, its donors alone fit the models."""
        imputations, estimates = self.design.imputations, []
        for batch in self.batches(choose):
            targets = [own(together(runs)) for own in batch for runs in imputations]
            weights = self.design.calibrated(self.design.weigh(targets, len(imputations[0])))
            choices = list(zip(itertools.cycle(range(len(imputations))), weights))
            fitted = iter(self.fit(choices) if refit else self._retarget(choices))
            requests = [
                Request([next(fitted) for _ in imputations], estimand, adjust) for _ in batch
            ]
            estimates += self.estimates(requests, cluster)
        return estimates


def _member_sums(run: Matches, values: Floats, power: int) -> Floats:
    return run.members(values if power == 1 else values * values)


def _regression_sums(regression: Regression) -> tuple[list[ArmSums], list[Floats]]:
    return regression.sums(), regression.imbalances(regression.weights)
