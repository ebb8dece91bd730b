"""How strong a hidden confounder would have to be to explain an effect away.

Rosenbaum's bounds need matched sets that do not overlap, which only `ratio` is sure to
give. The bound of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis ("Long Story Short")
holds for any effect that is a weighted mean of outcomes.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from almostexact.backends.memory import only_part
from almostexact.diagnostics.rosenbaum import GAMMAS, Bounds
from almostexact.inference.effects import Effect
from almostexact.inference.estimates import Estimate
from almostexact.inference.questions import Question
from almostexact.inference.sums import EffectSums
from almostexact.models.logrank import logrank_scores
from almostexact.study import Study


@dataclass(frozen=True)
class Sensitivity:
    """The strength of hidden confounding that would explain an effect away. Print it for words.

    Attributes
    ----------
    effect : Effect
    robustness_value : float or None
        The share of the leftover variation, in both outcome and treatment weights, that a
        confounder must explain to move the estimate to zero.
    robustness_value_ci : float or None
        The same, to bring zero into the interval.
    e_value, e_value_ci : float or None
        For a 0/1 outcome, VanderWeele and Ding's E-values of the risk ratio and its interval.
    gamma : float or None
        With `ratio`: Rosenbaum's Gamma, the factor by which hidden bias must change the odds of
        treatment within a set to bring the one-sided p-value up to 0.05.
    bounds : {gamma: p-value} or None
        With `ratio`: the upper bound on that p-value, at several values of Gamma.

    Examples
    --------
    >>> 0 < result.sensitivity().robustness_value < 1
    True
    """

    effect: Effect
    robustness_value: float | None = None
    robustness_value_ci: float | None = None
    e_value: float | None = None
    e_value_ci: float | None = None
    gamma: float | None = None
    bounds: dict[float, float] | None = field(default=None, hash=False)

    def __str__(self) -> str:
        if self.gamma is None:
            return self._of_the_estimate()
        if self.gamma == 1:
            words = "the sets show no effect at a one-sided 5% level, even without hidden bias"
        else:
            words = (
                "the sets show an effect at a one-sided 5% level unless hidden bias changes the odds "
                f"of treatment within them by a factor (Gamma) of over {self.gamma:.2f}"
            )
        return f"{self._of_the_estimate()} By Rosenbaum's bounds, {words}."

    def _of_the_estimate(self) -> str:
        if self.robustness_value is None:
            return f"Sensitivity cannot be assessed. {self.effect.note}"
        text = (
            f"To move the {self.effect.estimand.upper()} to zero, a hidden confounder would have to "
            f"explain {self.robustness_value:.1%} of the variation that the covariates leave, in both "
            "the outcome and the odds of treatment. "
        )
        if self.robustness_value_ci:
            text += f"At {self.robustness_value_ci:.1%} the interval would reach zero."
        else:
            text += "The interval includes zero even without one."
        if self.e_value is not None:
            text += (
                f" In risk ratios, it would have to multiply the chances of both treatment and "
                f"outcome by {self.e_value:.2f} (the E-value; {self.e_value_ci:.2f} for the interval)."
            )
        return text


def sensitivity(study: Study, estimand: str, outcome: str | None = None) -> Sensitivity:
    """For a time to an event, the effect is the difference in risk by the study's horizon."""
    question = study.settled(Question(estimand), outcome)
    (estimate,) = study.estimates([question], outcome)
    found = _of_estimate(estimate, estimate.effect(question))
    if study.options.ratio is None or study.rows is None:
        return found
    name, run = study.outcome_name(outcome), only_part(study.design.runs[0])
    measures = only_part(study.rows.measures)
    values = np.where(run.matched, measures[name], np.nan)
    if name in study.options.events:
        values = logrank_scores(values, measures[study.options.events[name]])
    bounds = Bounds(values, run.groups.of_row, run.data.treated)
    if not bounds.defined:
        return found
    return replace(found, gamma=bounds.gamma(), bounds={own: bounds.p_value(own) for own in GAMMAS})


def _of_estimate(estimate: Estimate, effect: Effect) -> Sensitivity:
    if effect.estimate is None or effect.ci_low is None or effect.ci_high is None:
        return Sensitivity(effect)
    scale = math.sqrt(np.mean([_bias_scale(sums) for sums in estimate.sums]))
    nearest = max(effect.ci_low, -effect.ci_high, 0.0)
    e_values: tuple[float | None, float | None] = (None, None)
    if effect.risk_ratio and effect.risk_ratio_low and effect.risk_ratio_high:
        limit = max(effect.risk_ratio_low, 1 / effect.risk_ratio_high, 1.0)
        e_values = (_e_value(max(effect.risk_ratio, 1 / effect.risk_ratio)), _e_value(limit))
    return Sensitivity(
        effect, _robustness(abs(effect.estimate), scale), _robustness(nearest, scale), *e_values
    )


def _bias_scale(sums: EffectSums) -> float:
    """S squared: the outcome's noise variance times the second moment of the Riesz representer.

    Over the n units that carry weight, the representer is n times the estimator's weight.
    """
    return float(sums.used_noise * sums.powers[0] / sums.size**2)


def _robustness(distance: float, scale: float) -> float:
    """The r at which the largest bias, S r / sqrt(1 - r), equals `distance`."""
    return 2 * distance / (distance + math.hypot(distance, 2 * scale)) if distance else 0.0


def _e_value(ratio: float) -> float:
    return ratio + math.sqrt(ratio * (ratio - 1))
