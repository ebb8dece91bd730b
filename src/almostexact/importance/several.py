"""One importance from all of a study's outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from almostexact.encoding.data import EncodedData, Observations
from almostexact.encoding.encode import by_arm
from almostexact.encoding.measures import Measures
from almostexact.errors import listing
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.importance import Importance, equal_weights
from almostexact.importance.loss import Loss
from almostexact.models.logrank import scores_by_arm
from almostexact.options import Options
from almostexact.runtime.arrays import Bools, Floats

_FEWEST = 2  # rows of each arm with the outcome
_DECIMALS = 7  # of a weight, so that rounding error cannot change the order of sets


def learned_outcomes(measures: Measures, treated: Bools, options: Options) -> Measures:
    """What models learn in the place of each outcome."""
    found = {name: measures[name] for name in options.outcomes}
    for time, event in options.events.items():
        found[time] = scores_by_arm(measures[time], measures[event], treated)
    return found


def from_outcomes(
    learn: Callable[[Observations], Importance], data: EncodedData, outcomes: Measures
) -> Importance:
    """An outcome that the covariates hardly predict has no say, unless all are like that."""
    if len(outcomes) == 1:
        return learn(Observations.of(data, *outcomes.values()))
    each = {}
    for name, values in outcomes.items():
        known = np.flatnonzero(~np.isnan(values))
        enough = by_arm(data.treated[known]).min() >= _FEWEST
        each[name] = (
            learn(Observations.of(data, values, known)) if enough else equal_weights(data.names)
        )
    least = min(map(_doubt, each.values()))
    found = _mean([own for own in each.values() if _doubt(own) == least])
    if unused := [name for name, own in each.items() if _doubt(own) > least]:
        notice = (
            f"The covariates predict too little about {listing(unused)}, so importance was learned "
            "from the other outcomes."
        )
        return replace(found, notices=(*found.notices, notice))
    return found


def _doubt(importance: Importance) -> int:
    return 2 if importance.source == "equal" else bool(importance.warnings)


def _mean(each: Sequence[Importance]) -> Importance:
    """A covariate is set aside only if it is noise for every outcome."""
    weights: Floats = np.array([_shares(own.loss) for own in each]).mean(axis=0).round(_DECIMALS)
    strata = [own.strata for own in each if own.strata is not None]
    return replace(
        each[0],
        loss=fixed_loss(each[0].loss.names, weights.tolist()),
        screened=np.all([own.screened for own in each], axis=0),
        notices=tuple(notice for own in each for notice in own.notices),
        strata=_mean(strata) if strata else None,
    )


def _shares(loss: Loss) -> Floats:
    """Each covariate's loss when dropped first, and when dropped last, as a share of all.

    The first alone would give nothing to two covariates that duplicate each other.
    """
    last = 1 - loss.of(~np.eye(len(loss.names), dtype=bool))
    both = np.maximum(loss.alone() + last, 0)
    return both / both.sum() if both.any() else np.full(len(both), 1 / len(both))
