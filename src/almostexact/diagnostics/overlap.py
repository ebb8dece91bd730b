"""The propensity score in each arm, and the units that have no counterpart on it."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from almostexact.errors import count, listing
from almostexact.inference.design import Design
from almostexact.inference.effects import WHOM
from almostexact.inference.weights import ARMS, Weights
from almostexact.matching.main_groups import MainGroups
from almostexact.models.propensity import MOST_ROWS, Propensity
from almostexact.runtime.arrays import Bools, Floats, Ints

_MOST_WITHOUT = 0.02  # of an estimand's units, before a warning


def without_counterpart(design: Design) -> Ints:
    """Strata by arms: the units on offer whose stratum has none of the other arm."""
    counts = design.backend.total(design.main_groups.map(_by_stratum), "Counting")
    return counts * (counts[:, ::-1] == 0)


def _by_stratum(main: MainGroups) -> Ints:
    data = main.runs[0].data
    slots = (2 * data.codes[-1].astype(int) + data.treated)[~main.held]
    return np.bincount(slots, minlength=2 * data.covariates[-1].size).reshape(-1, 2)


def no_counterpart(design: Design, estimand: str) -> tuple[list[str], float]:
    """A warning, if they are many, and their share of the estimand's units."""
    if design.strata is None:
        return [], 0.0
    arms = [int(arm) for arm in ARMS[estimand]]
    units = without_counterpart(design)[:, arms].sum(axis=1)
    share = float(units.sum() / design.counts.offered[arms].sum())
    if share < _MOST_WITHOUT:
        return [], share
    strata = listing(design.strata.covariate.levels.filter(units > 0), 3)
    warning = (
        f"No counterpart: for {count(int(units.sum()), WHOM[estimand])} ({share:.0%}), the other arm "
        f"has no unit in the same propensity stratum ({strata}). The data cannot show their effect, "
        f"so the {estimand.upper()} leaves them out. The plot of overlap shows where they are."
    )
    return [warning], share


@dataclass(frozen=True)
class Overlap:
    """Of all units, or of a sample of each arm."""

    scores: Floats
    treated: Bools
    weights: Floats
    cuts: Floats  # between the strata, if there are any

    @classmethod
    def of(cls, design: Design, estimand: str) -> "Overlap":
        """Without strata, a score is estimated for the purpose."""
        data = design.runs[0].map(attrgetter("data"))
        weighting = design.weights.map(Weights.for_estimand, estimand)
        sample, (weights,) = design.sampler.draw(data, MOST_ROWS, weighting)
        if design.strata is None:
            scores = Propensity.fit(sample, design.row_counts.included).scores(sample)
            return cls(scores, sample.treated, weights, np.zeros(0))
        stratum = sample.covariates[-1]
        assert stratum.values is not None and stratum.cuts is not None
        return cls(stratum.values, sample.treated, weights, stratum.cuts)
