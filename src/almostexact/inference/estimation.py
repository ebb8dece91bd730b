"""The second half of a study: from a design and an outcome to estimates, over all partitions.

Each step takes a list, so that an engine carries many analyses through one pass.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import TypeVar

import numpy as np

from almostexact.backends.partitioned import Partitioned, together
from almostexact.encoding.data import Covariate, EncodedData
from almostexact.inference.analysis import Analysis, Estimator, Predictions, Regression, rematching
from almostexact.inference.clustering import clustered_sums
from almostexact.inference.design import Choose, Design, Runs
from almostexact.inference.estimates import Estimate
from almostexact.inference.features import Features, count_levels, features, penalty
from almostexact.inference.modelled import Modelled
from almostexact.inference.outcome import GroupMoments, Outcome
from almostexact.inference.pseudo_values import PseudoValues, pseudo_values
from almostexact.inference.questions import OF_TIMES, Question
from almostexact.inference.regression import ArmSums, Fit, fit_arms
from almostexact.inference.weights import Weights
from almostexact.matching.matches import Matches
from almostexact.runtime.arrays import Floats, Ints

Item = TypeVar("Item")
Moments = Partitioned[list[GroupMoments]]  # for each run


@dataclass(frozen=True)
class Fitted:
    """An analysis of one imputation, with the targets that effects are to average over."""

    analysis: Partitioned[Analysis]
    weights: Partitioned[Weights]
    corrections: Partitioned[Floats]


@dataclass(frozen=True)
class Request:
    question: Question
    fitted: Sequence[Fitted]  # for each imputation
    refusal: str | None = None  # why there is no estimate

    def estimators(self) -> list[Partitioned[Estimator]]:
        adjust, estimand = self.question.adjust, self.question.estimand
        return [
            own.analysis.map(Estimator, own.weights, own.corrections if adjust else None, estimand)
            for own in self.fitted
        ]


@dataclass(frozen=True)
class _Problem:
    """What to fit in one imputation."""

    imputation: int
    weights: Partitioned[Weights]
    pseudo: PseudoValues | None = None  # in place of the outcome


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
            together([run.map(GroupMoments, next(totals), next(totals)) for run in runs])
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
            # An engine has the rows at hand sooner than their matches, and never imputes.
            rows = runs[0] if design.sharded is None else design.rows
            data, unused = rows.map(attrgetter("data")), design.screened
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
        return self._fit(
            list(itertools.starmap(_Problem, enumerate(self.design.imputation_weights)))
        )

    def _regression(self, problem: _Problem) -> Partitioned[Regression]:
        k, pseudo = problem.imputation, problem.pseudo
        values = self.outcome.centred if pseudo is None else pseudo.values
        modelled = self._modelled(k) if pseudo is None else pseudo.modelled[k]
        return problem.weights.map(Regression, self._regressors[k][0], values, modelled)

    def _fit(self, problems: Sequence[_Problem]) -> list[Fitted]:
        backend, regressions = self.design.backend, list(map(self._regression, problems))
        penalties = [self._regressors[own.imputation][1] for own in problems]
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
        runs = [self.design.imputations[own.imputation] for own in problems]
        asked = list(
            zip(runs, (own.map(attrgetter("residuals")) for own in predictions), strict=True)
        )
        asked += [
            (its, own.pseudo.values) for its, own in zip(runs, problems, strict=True) if own.pseudo
        ]
        moments = self._with_outcome_moments(asked)
        outcomes = moments[len(problems) :] or [
            self.outcome_moments[p.imputation] for p in problems
        ]
        return [
            Fitted(
                own.map(Analysis, outcomes[k], moments[k]),
                problems[k].weights,
                own.map(Predictions.corrections, gaps[k]),
            )
            for k, own in enumerate(predictions)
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

    def _retarget(self, problems: Sequence[_Problem]) -> list[Fitted]:
        """The models of all matched units, for other targets."""
        everyone = self.design.imputation_weights
        if self.outcome.follow_up is None:
            fitted = [self.fitted[own.imputation] for own in problems]
        else:
            fitted = self._fit([replace(own, weights=everyone[own.imputation]) for own in problems])
        predictions = [own.analysis.map(attrgetter("predictions")) for own in fitted]
        gaps = [
            own.map(attrgetter("regression")).map(Regression.imbalances, problem.weights)
            for own, problem in zip(predictions, problems, strict=True)
        ]
        imbalances = self.design.backend.totals(gaps, "Adjusting")
        return [
            Fitted(
                fitted[k].analysis,
                problems[k].weights,
                own.map(Predictions.corrections, imbalances[k]),
            )
            for k, own in enumerate(predictions)
        ]

    def _requests(
        self, asked: Sequence[tuple[Question, Sequence[Partitioned[Weights]]]], refit: bool
    ) -> list[Request]:
        """For each question, with its weights in each imputation."""
        pseudo: Sequence[PseudoValues | None] = [None] * len(asked)
        if self.outcome.follow_up is not None:
            pseudo = pseudo_values(self.design, self.outcome.follow_up, self.modelled, asked)
        problems = [
            _Problem(k, weights, own)
            for (_, each), own in zip(asked, pseudo, strict=True)
            for k, weights in enumerate(each)
        ]
        fitted = iter(self._fit(problems) if refit else self._retarget(problems))
        return [
            Request(question, [next(fitted) for _ in each], own.refusal if own else None)
            for (question, each), own in zip(asked, pseudo, strict=True)
        ]

    def estimates(self, questions: Sequence[Question]) -> list[Estimate]:
        """Over all matched units. The questions have the same clusters."""
        if self.outcome.follow_up is None:
            return self.answers([Request(own, self.fitted) for own in questions])
        found: dict[Question, Estimate] = {}
        fits = list(dict.fromkeys(replace(own, adjust=True) for own in questions))
        for batch in self.batches(fits):
            requests = self._requests(
                [(own, self.design.imputation_weights) for own in batch], True
            )
            asked = [
                replace(request, question=own)
                for request in requests
                for own in questions
                if replace(own, adjust=True) == request.question
            ]
            found.update(zip((own.question for own in asked), self.answers(asked), strict=True))
        return [found[own] for own in questions]

    def requests_for(
        self, choose: Sequence[Choose], question: Question, refit: bool = False
    ) -> Iterator[list[Request]]:
        """In batches, one for each choice of targets. With `refit`, its donors alone fit the models."""
        for batch in self.batches(choose):
            yield self._requests([(question, own) for own in self.design.weights_for(batch)], refit)

    def for_targets(
        self, choose: Sequence[Choose], question: Question, refit: bool = False
    ) -> list[Estimate]:
        return [
            own
            for batch in self.requests_for(choose, question, refit)
            for own in self.answers(batch)
        ]

    def answers(self, requests: Sequence[Request]) -> list[Estimate]:
        backend, size, estimates = self.design.backend, len(self.design.imputations), []
        origin = self.outcome.origin if self.outcome.follow_up is None else 0.0
        for batch in self.batches(requests):
            estimators = [own for request in batch for own in request.estimators()]
            sums = backend.totals(
                [own.map(Estimator.sums, origin) for own in estimators], "Estimating"
            )
            units, clustered = self.design.sampling_units(batch[0].question.cluster), []
            if units.clusters is not None or units.strata is not None:
                clustered = clustered_sums(backend, estimators, sums, units)
            for k, request in enumerate(batch):
                own, shared = slice(k * size, (k + 1) * size), (0.0, 0.0)
                if size > 1:
                    variances = together(estimators[own]).map(rematching, sums[own])
                    shared = tuple(backend.total(variances, "Estimating"))
                binary = self.outcome.binary and request.question.scale not in OF_TIMES
                contrasts = [one.contrast for one in clustered[own]]
                estimates.append(Estimate(sums[own], binary, contrasts, shared, request.refusal))
        return estimates


def _member_sums(run: Matches, values: Floats, power: int) -> Floats:
    return run.members(values if power == 1 else values * values)


def _regression_sums(regression: Regression) -> tuple[list[ArmSums], list[Floats]]:
    return regression.sums(), regression.imbalances(regression.weights)
