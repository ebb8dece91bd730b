"""Estimate effects for several sets of targets, and test whether they differ."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from almostexact.backends.partitioned import together
from almostexact.inference.analysis import Estimator
from almostexact.inference.clustering import unit_terms
from almostexact.inference.covariance import covariance, gathered
from almostexact.inference.design import Choose
from almostexact.inference.effects import Effect
from almostexact.inference.estimates import Estimate
from almostexact.inference.estimation import Estimation
from almostexact.inference.questions import Question
from almostexact.inference.sums import Contrast, EffectSums
from almostexact.runtime.arrays import Floats

FEWEST_UNITS = 10  # a smaller subgroup's standard error is too uncertain for the test


def compared_effects(
    estimation: Estimation, choices: Sequence[Choose], question: Question
) -> tuple[list[Effect], float | None]:
    """The effects, and the p-value for their being equal, if two of them have intervals."""
    design, effects, contrasts, frames = estimation.design, [], list[Contrast](), []
    clustered = design.sampling_units(question.cluster).clusters is not None
    for requests in estimation.requests_for(choices, question):
        influences = {}
        for request, estimate in zip(requests, estimation.answers(requests), strict=True):
            effects.append(effect := estimate.effect(question))
            if effect.se and effect.n >= FEWEST_UNITS:
                estimators = together(request.estimators())
                influences[len(contrasts)] = estimators.map(
                    _influence, estimate, question, clustered
                )
                contrasts.append(estimate.contrast(question))
        if influences:
            frames.append(gathered(design, influences, question.cluster))
    if len(contrasts) < 2:
        return effects, None
    return effects, chance_of_equality(
        contrasts, covariance(design.backend, frames, len(contrasts))
    )


def _influence(
    estimators: list[Estimator], estimate: Estimate, question: Question, clustered: bool
) -> Floats:
    """Of each row, as a mean over the imputations."""
    each = zip(estimators, estimate.sums, estimate.slopes(question.scale), strict=True)
    of = _in_cluster if clustered else _alone
    return np.mean([of(*own, question.interval == "sample") for own in each], axis=0)


def _alone(estimator: Estimator, sums: EffectSums, slopes: Floats, _: bool) -> Floats:
    analysis = estimator.analysis
    slope = np.where(analysis.weights.treated, slopes[1], slopes[0])
    return (estimator.targets + estimator.donors) * np.sqrt(analysis.noise) * slope / sums.size


def _in_cluster(estimator: Estimator, sums: EffectSums, slopes: Floats, sample: bool) -> Floats:
    effect, control = (
        unit_terms(estimator, sums)[4:] if sample else unit_terms(estimator, sums)[2:4]
    )
    return (slopes[1] * effect + (slopes[1] - slopes[0]) * control).sum(axis=0)


def chance_of_equality(contrasts: Sequence[Contrast], shared: Floats) -> float:
    """Wald's statistic, referred to F as in Welch's (1951) test of several means.

    `shared` gives the correlations, which come from donors and clusters that subgroups share.
    """
    values, variances, freedoms = np.array(contrasts).T
    size, scales = len(values), np.sqrt(variances / np.maximum(shared.diagonal(), variances))
    covariances = shared * np.outer(scales, scales)
    np.fill_diagonal(covariances, variances)
    steps = np.diff(np.eye(size), axis=0)
    gaps = steps @ values
    statistic = gaps @ np.linalg.pinv(steps @ covariances @ steps.T, hermitian=True) @ gaps
    doubt = ((1 - 1 / variances / (1 / variances).sum()) ** 2 / freedoms).sum() / (size**2 - 1)
    ratio = max(statistic, 0) / (size - 1) / (1 + 2 * (size - 2) * doubt)
    return float(fdtrc(size - 1, 1 / (3 * doubt), ratio))
