"""The propensity score in each arm, and the units that have no counterpart on it."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from almostexact.encoding.data import Covariate
from almostexact.encoding.encode import by_arm
from almostexact.errors import count, listing, option
from almostexact.importance.loss import LOOSE, TOLERANCE
from almostexact.inference.design import Design
from almostexact.inference.effects import WHOM
from almostexact.inference.weights import ARMS, Weights
from almostexact.matching.main_groups import MainGroups
from almostexact.matching.methods import METHODS
from almostexact.models.factors import quantity
from almostexact.models.propensity import MOST_ROWS, Propensity
from almostexact.runtime.arrays import Bools, Floats, Ints

_MOST_WITHOUT = 0.02  # of an estimand's units, before a warning
_PROBED = 20_000  # rows of each arm
_BY_CHANCE = 1e-6


def in_strata(design: Design) -> Ints:
    """Strata by arms: the units on offer."""
    return design.backend.total(design.main_groups.map(_by_stratum), "Counting")


def without_counterpart(design: Design) -> Ints:
    """Those of them whose stratum has none of the other arm."""
    counts = in_strata(design)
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


def extrapolation(design: Design, estimand: str) -> list[str]:
    """Warnings about targets that share a stratum with the other arm, but are unlike any unit of it."""
    if design.strata is None:
        return []
    main, found = design.main_groups, []
    losses = main.map(lambda own: own.by_row(own.losses, np.nan))
    sample, (losses_drawn,) = design.sampler.draw(
        design.runs[0].map(attrgetter("data")), _PROBED, losses
    )
    stands_for = (design.row_counts.included / by_arm(sample.treated))[sample.treated.astype(int)]
    weights = stands_for * np.isin(sample.treated, ARMS[estimand]) * ~np.isnan(losses_drawn)
    if not weights.any():
        return []
    shares = {
        covariate.name: np.average(
            _beyond_other_arm(covariate, codes, sample.treated), weights=weights
        )
        for covariate, codes in zip(sample.covariates[:-1], sample.codes, strict=False)
    }
    beyond = sorted(
        (name for name in shares if shares[name] >= _MOST_WITHOUT), key=lambda name: -shares[name]
    )
    if beyond:
        found.append(
            f"Extrapolation: some matched {WHOM[estimand]}s have values that no unit of the other arm "
            f"reaches, on {listing((f'{name} ({shares[name]:.0%})' for name in beyond), 5)}. For them "
            "the estimate rests on the outcome model. Compare it with the one without those rows."
        )
    loose = np.average(losses_drawn > LOOSE + TOLERANCE, weights=weights)
    if loose >= _MOST_WITHOUT and not METHODS[design.options.method].by_distance:
        found.append(
            f"Loose matches: {loose:.0%} of the matched {WHOM[estimand]}s gave up over half of the "
            "covariates' importance, so for them the estimate rests on the outcome model. "
            f"{option('max_loss', LOOSE)} leaves them out."
        )
    return found


def _beyond_other_arm(covariate: Covariate, codes: Ints, treated: Bools) -> Bools:
    """The rows outside the other arm's range or levels, if they are more than chance explains."""
    values, found = quantity(covariate, codes), np.zeros(len(codes), bool)
    for own in (treated, ~treated):
        if values is None:
            outside = own & ~np.isin(codes, codes[~own]) & (codes < covariate.size)
            in_level = np.bincount(codes, outside)[codes]
            found |= outside & (own.mean() ** in_level < _BY_CHANCE)
            continue
        for outside in (
            values < np.fmin.reduce(values[~own]),
            values > np.fmax.reduce(values[~own]),
        ):
            if own.mean() ** np.count_nonzero(outside) < _BY_CHANCE:
                found |= outside
    return found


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
