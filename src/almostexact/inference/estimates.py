"""From the sums of an estimate to an effect, on any scale and at any level of confidence."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from almostexact.inference.effects import WHOM, Effect
from almostexact.inference.questions import ON_LOG_SCALE, Question
from almostexact.inference.sums import Contrast, EffectSums, Scales
from almostexact.runtime.arrays import Floats

_LEAST_RISK = 1e-7
_MOST_LOG = 500.0
_USUAL = Question()


def pool(contrasts: Sequence[Contrast], rematching: float = 0.0) -> Contrast:
    """Rubin's rules over imputations, with Barnard and Rubin's degrees of freedom.

    `rematching` is the part of each one's variance that comes from its own choice of donors. The rules
    would count it within and between the imputations, though their mean is free of it.
    """
    if len(contrasts) == 1:
        return contrasts[0]
    values, variances, freedoms = np.array(contrasts).T
    times, rematching = len(values), min(rematching, variances.mean() / 2)
    between = (1 + 1 / times) * max(values.var(ddof=1) - rematching * times / (times - 1), 0)
    total, freedom = variances.mean() - rematching + between, freedoms.mean()
    lost = min(between / total, 0.999) if total > 0 else 0.0
    observed = (freedom + 1) / (freedom + 3) * freedom * (1 - lost)
    return Contrast(values.mean(), total, max(1 / (lost**2 / (times - 1) + 1 / observed), 1.0))


def _half_width(contrast: Contrast, level: float) -> float:
    return float(stdtrit(contrast.freedom, (1 + level) / 2)) * math.sqrt(contrast.variance)


@dataclass(frozen=True)
class Estimate:
    """All that an effect follows from."""

    sums: Sequence[EffectSums]  # of each imputation
    binary: bool  # the arms' means are risks
    clustered: Sequence[Callable[[Scales, bool], Contrast]] = ()  # in place of their own contrasts
    rematching: tuple[float, float] = (0.0, 0.0)  # by arm; see `pool`
    refusal: str | None = None  # why there is no estimate

    def effect(self, question: Question = _USUAL) -> Effect:
        first, scale = self.sums[0], question.scale
        blank = Effect(
            first.estimand,
            first.units,
            first.adjust,
            question.level,
            scale=scale,
            horizon=question.horizon,
        )
        if reason := self._why_none(scale):
            return replace(blank, note=reason)
        contrast = self.contrast(question)
        found = replace(blank, estimate=float(contrast.value))
        if first.lowest == first.highest:
            note = "The outcome is the same for all matched units, so no interval can be estimated."
            return _on_its_scale(replace(blank, estimate=0.0, note=note))
        if math.isnan(contrast.variance):
            kind = "clusters" if self.clustered else "units"
            found = replace(found, note=f"An interval needs two matched {kind} in each arm.")
        elif self.binary and contrast.variance < 1e-15:
            note = "The outcome never varies within an arm, so there is no interval."
            found = replace(found, note=note)
        else:
            found = _with_interval(found, contrast)
        found = _on_its_scale(found)
        return self._with_risk_ratio(found, question) if self.binary else found

    def _why_none(self, scale: str) -> str | None:
        if not all(sums.units for sums in self.sums):
            return f"No {WHOM[self.sums[0].estimand]} was matched, so there is no estimate."
        if self.refusal or scale not in ("ratio", "odds"):
            return self.refusal
        means = np.array([sums.arm_means() for sums in self.sums])
        if not self.binary:
            positive = means.min() > 1e-12 * np.abs(means).max()
            return None if positive else "An arm's mean is not above zero, so there is no ratio."
        if means.min() < _LEAST_RISK:
            name = "risk" if scale == "ratio" else "odds"
            return f"An arm's estimated risk is not above zero, so there is no {name} ratio."
        if scale == "odds" and means.max() > 1 - _LEAST_RISK:
            return "An arm's estimated risk is not below one, so there is no odds ratio."
        return None

    def slopes(self, scale: str) -> Floats:
        """Imputations by arms: how the log of a ratio changes with each arm's mean, or else ones."""
        if scale not in ("ratio", "odds"):
            return np.ones((len(self.sums), 2))
        means = np.array([sums.arm_means() for sums in self.sums])
        return 1 / means if scale == "ratio" else 1 / (means * (1 - means))

    def contrast(self, question: Question) -> Contrast:
        """For a ratio, of its logarithm, by the delta method."""
        slopes, each = self.slopes(question.scale), []
        for k, sums in enumerate(self.sums):
            of = self.clustered[k] if self.clustered else sums.contrast
            own = of((slopes[k, 0], slopes[k, 1]), question.interval == "sample")
            if question.scale in ("ratio", "odds"):
                means = np.array(sums.arm_means())
                control, treated = means if question.scale == "ratio" else means / (1 - means)
                own = own._replace(value=math.log(treated / control))
            each.append(own)
        return pool(each, float(np.sum(self.rematching / np.mean(1 / slopes, axis=0) ** 2)))

    def _with_risk_ratio(self, found: Effect, question: Question) -> Effect:
        if note := self._why_none("ratio"):
            return replace(found, note=f"{found.note} {note}" if found.note else note)
        log_ratio = self.contrast(replace(question, scale="ratio"))
        found = replace(found, risk_ratio=math.exp(log_ratio.value))
        if found.se is None:
            return found
        half = _half_width(log_ratio, found.level)
        low, high = _exp(log_ratio.value - half), _exp(log_ratio.value + half)
        return replace(found, risk_ratio_low=low, risk_ratio_high=high)


def _exp(value: float | None) -> float | None:
    return None if value is None else math.exp(min(value, _MOST_LOG))


def _on_its_scale(found: Effect) -> Effect:
    if found.scale not in ON_LOG_SCALE:
        return found
    return replace(
        found, estimate=_exp(found.estimate), ci_low=_exp(found.ci_low), ci_high=_exp(found.ci_high)
    )


def _with_interval(found: Effect, contrast: Contrast) -> Effect:
    value, se = float(contrast.value), math.sqrt(contrast.variance)
    half = _half_width(contrast, found.level)
    p_value = float(2 * stdtr(contrast.freedom, -abs(value) / se)) if se else float(value == 0)
    note = None
    if se <= 1e-7 * abs(value):
        note = "Every group shows the same effect, without noise, so the interval has no width."
    return replace(
        found, se=se, ci_low=value - half, ci_high=value + half, p_value=p_value, note=note
    )
