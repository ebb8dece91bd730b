"""An effect with its interval, and words for what cannot be estimated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from almostexact.errors import count
from almostexact.inference.sums import Contrast, EffectSums, Scales
from almostexact.runtime.arrays import Floats

WHOM = {"att": "treated unit", "atc": "control unit", "ate": "unit"}


@dataclass(frozen=True)
class Effect:
    """An average treatment effect. A figure that cannot be estimated is None, and `note` says why.

    Attributes
    ----------
    estimand : "att", "atc" or "ate"
    estimate, se, ci_low, ci_high, p_value : float or None
        For a 0/1 outcome the estimate is a risk difference. The p-value is two-sided.
    n : int
        The matched units that the effect averages over.
    adjusted : bool
        Whether regression corrected the estimate.
    level : float
        The interval's confidence level.
    risk_ratio, risk_ratio_low, risk_ratio_high : float or None
        For a 0/1 outcome.
    note : str or None

    Examples
    --------
    >>> import almostexact as ae, polars as pl
    >>> data = pl.DataFrame({"t": [1, 1, 0, 0], "x": [0, 1, 0, 1], "y": [3.0, 6.0, 1.0, 2.0]})
    >>> effect = ae.match(data, treatment="t", outcome="y", weights={"x": 1}).effect("att")
    >>> round(effect.estimate, 6), effect.n
    (3.0, 2)
    """

    estimand: str
    n: int
    adjusted: bool
    level: float
    estimate: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    risk_ratio: float | None = None
    risk_ratio_low: float | None = None
    risk_ratio_high: float | None = None
    note: str | None = None

    def __str__(self) -> str:
        name = self.estimand.upper()
        if self.estimate is None:
            return f"{name}: {self.note}"
        text = f"{name} {figure(self.estimate, self.se)}"
        if self.se is not None:
            text += (
                f" ({self.level * 100:g}% interval {interval_text(self)}; p {p_text(self.p_value)})"
            )
        text += f", over {count(self.n, 'matched ' + WHOM[self.estimand])}."
        if self.risk_ratio is not None:
            text += f" Risk ratio {ratio_text(self)}."
        return f"{text} {self.note}" if self.note else text


def interval_text(effect: Effect) -> str:
    """The interval in words."""
    if effect.ci_low is None or effect.ci_high is None:
        return "not estimable"
    return f"{figure(effect.ci_low, effect.se)} to {figure(effect.ci_high, effect.se)}"


def ratio_text(effect: Effect) -> str:
    """The risk ratio and its interval in words."""
    if effect.risk_ratio_low is None:
        return "not estimable" if effect.risk_ratio is None else f"{effect.risk_ratio:.2f}"
    return f"{effect.risk_ratio:.2f} ({effect.risk_ratio_low:.2f} to {effect.risk_ratio_high:.2f})"


def figure(value: float, error: float | None = None) -> str:
    """A number, to the digits that its standard error warrants, or else to four."""
    scale = max(error or abs(value) / 100, abs(value) * 1e-6)
    if scale == 0:
        return "0"
    if not 1e-9 < scale < 1e12:
        return f"{value:.4g}"
    return f"{value:z,.{max(1 - math.floor(math.log10(scale)), 0)}f}"


def p_text(p_value: float | None) -> str:
    return "unknown" if p_value is None else "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"


def is_binary(outcome: Floats) -> bool:
    return bool(outcome[0] in (0, 1)) and bool(((outcome == 0) | (outcome == 1)).all())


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


INTERVALS = ("population", "sample")


@dataclass(frozen=True)
class Estimate:
    """All that an effect follows from, at any level of confidence."""

    sums: Sequence[EffectSums]  # of each imputation
    binary: bool
    clustered: Sequence[Callable[[Scales, bool], Contrast]] = ()  # in place of their own contrasts
    rematching: tuple[float, float] = (0.0, 0.0)  # by arm; see `pool`

    def effect(self, level: float = 0.95, interval: str = "population") -> Effect:
        first, sample = self.sums[0], interval == "sample"
        blank = Effect(first.estimand, first.units, first.adjust, level)
        if not all(sums.units for sums in self.sums):
            note = f"No {WHOM[first.estimand]} was matched, so there is no estimate."
            return replace(blank, note=note)
        if first.lowest == first.highest:
            note = "The outcome is the same for all matched units, so no interval can be estimated."
            return replace(blank, estimate=0.0, note=note)

        each = [self._contrast(k, (1.0, 1.0), sample) for k in range(len(self.sums))]
        contrast = pool(each, sum(self.rematching))
        found = replace(blank, estimate=float(contrast.value))
        if math.isnan(contrast.variance):
            kind = "clusters" if self.clustered else "units"
            found = replace(found, note=f"An interval needs two matched {kind} in each arm.")
        elif self.binary and contrast.variance < 1e-15:
            note = "The outcome never varies within an arm, so there is no interval."
            found = replace(found, note=note)
        else:
            found = _with_interval(found, contrast)
        return self._with_risk_ratio(found, sample) if self.binary else found

    def _contrast(self, imputation: int, scales: Scales, sample: bool) -> Contrast:
        own = self.clustered[imputation] if self.clustered else self.sums[imputation].contrast
        return own(scales, sample)

    def _with_risk_ratio(self, found: Effect, sample: bool) -> Effect:
        """By the delta method: the log ratio varies as Y(1) / risk1 - Y(0) / risk0 does."""
        logs, risks = [], [sums.arm_means() for sums in self.sums]
        if np.min(risks) < 1e-7:
            note = "An arm's estimated risk is not above zero, so there is no risk ratio."
            return replace(found, note=f"{found.note} {note}" if found.note else note)
        for k, (control, treated) in enumerate(risks):
            contrast = self._contrast(k, (1 / control, 1 / treated), sample)
            logs.append(contrast._replace(value=math.log(treated / control)))
        log_ratio = pool(logs, float(np.sum(self.rematching / np.mean(risks, axis=0) ** 2)))
        found = replace(found, risk_ratio=math.exp(log_ratio.value))
        if found.se is None:
            return found
        half = min(_half_width(log_ratio, found.level), 500)
        low, high = math.exp(log_ratio.value - half), math.exp(log_ratio.value + half)
        return replace(found, risk_ratio_low=low, risk_ratio_high=high)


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
