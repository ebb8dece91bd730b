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


def pool(contrasts: Sequence[Contrast]) -> Contrast:
    """Rubin's rules over imputations, with Barnard and Rubin's degrees of freedom."""
    if len(contrasts) == 1:
        return contrasts[0]
    values, variances, freedoms = np.array(contrasts).T
    between = (1 + 1 / len(values)) * values.var(ddof=1)
    total, freedom = variances.mean() + between, freedoms.mean()
    lost = min(between / total, 0.999) if total > 0 else 0.0
    observed = (freedom + 1) / (freedom + 3) * freedom * (1 - lost)
    return Contrast(
        values.mean(), total, max(1 / (lost**2 / (len(values) - 1) + 1 / observed), 1.0)
    )


def _half_width(contrast: Contrast, level: float) -> float:
    return float(stdtrit(contrast.freedom, (1 + level) / 2)) * math.sqrt(contrast.variance)


Contrasts = Sequence[Callable[[Scales], Contrast]]


@dataclass(frozen=True)
class Estimate:
    """All that an effect follows from, at any level of confidence."""

    sums: Sequence[EffectSums]  # of each imputation
    binary: bool
    clustered: Contrasts = ()  # in place of their own contrasts

    def effect(self, level: float = 0.95) -> Effect:
        return _effect(self.sums, self.binary, level, self.clustered)


def _effect(each: Sequence[EffectSums], binary: bool, level: float, clustered: Contrasts) -> Effect:
    first, contrasts = each[0], clustered or [sums.contrast for sums in each]
    blank = Effect(first.estimand, first.units, first.adjust, level)
    if not all(sums.units for sums in each):
        return replace(
            blank, note=f"No {WHOM[first.estimand]} was matched, so there is no estimate."
        )
    if first.lowest == first.highest:
        note = "The outcome is the same for all matched units, so no interval can be estimated."
        return replace(blank, estimate=0.0, note=note)

    contrast = pool([own((1.0, 1.0)) for own in contrasts])
    found = replace(blank, estimate=float(contrast.value))
    if math.isnan(contrast.variance):
        kind = "clusters" if clustered else "units"
        found = replace(found, note=f"An interval needs two matched {kind} in each arm.")
    elif binary and contrast.variance < 1e-15:
        found = replace(
            found, note="The outcome never varies within an arm, so there is no interval."
        )
    else:
        found = _with_interval(found, contrast)
    return _with_risk_ratio(found, each, contrasts) if binary else found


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


def _with_risk_ratio(found: Effect, each: Sequence[EffectSums], contrasts: Contrasts) -> Effect:
    """By the delta method: the log ratio varies as Y(1) / risk1 - Y(0) / risk0 does."""
    logs = []
    for sums, own in zip(each, contrasts, strict=True):
        control, treated = sums.arm_means()
        if min(control, treated) < 1e-7:
            note = "An arm's estimated risk is not above zero, so there is no risk ratio."
            return replace(found, note=f"{found.note} {note}" if found.note else note)
        contrast = own((1 / control, 1 / treated))
        logs.append(contrast._replace(value=math.log(treated / control)))
    log_ratio = pool(logs)
    found = replace(found, risk_ratio=math.exp(log_ratio.value))
    if found.se is None:
        return found
    half = min(_half_width(log_ratio, found.level), 500)
    low, high = math.exp(log_ratio.value - half), math.exp(log_ratio.value + half)
    return replace(found, risk_ratio_low=low, risk_ratio_high=high)
