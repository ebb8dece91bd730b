"""An effect with its interval, and words for what cannot be estimated."""

import math
from dataclasses import dataclass

from almostexact.errors import count
from almostexact.inference.questions import ON_LOG_SCALE
from almostexact.runtime.arrays import Floats

WHOM = {"att": "treated unit", "atc": "control unit", "ate": "unit"}


@dataclass(frozen=True)
class Effect:
    """An average treatment effect. A figure that cannot be estimated is None, and `note` says why.

    Attributes
    ----------
    estimand : "att", "atc" or "ate"
    estimate, se, ci_low, ci_high, p_value : float or None
        For a 0/1 outcome the difference is one of risks. On the scale of a ratio, the estimate and its
        interval are ratios, and `se` is that of the logarithm. The p-value is two-sided.
    n : int
        The matched units that the effect averages over.
    adjusted : bool
        Whether regression corrected the estimate.
    level : float
        The interval's confidence level.
    risk_ratio, risk_ratio_low, risk_ratio_high : float or None
        For a 0/1 outcome.
    note : str or None
    scale : "difference", "ratio", "odds", "hazard" or "rmst"
    horizon : float or None
        For a time to an event: the time up to which risk or mean survival was taken.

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
    scale: str = "difference"
    horizon: float | None = None

    def __str__(self) -> str:
        name = " ".join(filter(None, [self.estimand.upper(), scale_text(self)]))
        if self.estimate is None:
            return f"{name}: {self.note}"
        text = f"{name}{':' if scale_text(self) else ''} {estimate_text(self, self.estimate)}"
        if self.se is not None:
            text += (
                f" ({self.level * 100:g}% interval {interval_text(self)}; p {p_text(self.p_value)})"
            )
        text += f", over {count(self.n, 'matched ' + WHOM[self.estimand])}."
        if self.risk_ratio is not None and self.scale == "difference":
            text += f" Risk ratio {ratio_text(self)}."
        return f"{text} {self.note}" if self.note else text


def scale_text(effect: Effect) -> str:
    """Nothing for a plain difference."""
    name = {
        "difference": "" if effect.horizon is None else "risk difference",
        "ratio": "ratio" if effect.risk_ratio is None else "risk ratio",
        "odds": "odds ratio",
        "hazard": "hazard ratio",
        "rmst": "difference in mean survival",
    }[effect.scale]
    return name if effect.horizon is None else f"{name} up to time {effect.horizon:,.10g}"


def estimate_text(effect: Effect, value: float) -> str:
    """A value on the effect's scale."""
    if effect.scale not in ON_LOG_SCALE:
        return figure(value, effect.se)
    return figure(value, min(10 * (effect.se or 1), 0.1, value))


def interval_text(effect: Effect) -> str:
    """The interval in words."""
    if effect.ci_low is None or effect.ci_high is None:
        return "not estimable"
    return f"{estimate_text(effect, effect.ci_low)} to {estimate_text(effect, effect.ci_high)}"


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
