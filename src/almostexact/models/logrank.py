"""A number for each censored time, for models that know nothing of censoring."""

import numpy as np

from almostexact.runtime.arrays import Bools, Floats


def logrank_scores(times: Floats, events: Floats) -> Floats:
    """The event less the cumulative hazard by its time: the martingale residual of no covariates.

    Its mean is zero wherever the hazard is the usual one, however units are censored there (Therneau,
    Grambsch and Fleming, 1990). It is NaN where the time is.
    """
    known, scores = ~np.isnan(times), np.full(len(times), np.nan)
    places = np.unique(times[known], return_inverse=True)[1]
    at_risk = np.bincount(places)[::-1].cumsum()[::-1]
    scores[known] = events[known] - (np.bincount(places, events[known]) / at_risk).cumsum()[places]
    return scores


def scores_by_arm(times: Floats, events: Floats, treated: Bools) -> Floats:
    scores = np.empty(len(times))
    for arm in (treated, ~treated):
        scores[arm] = logrank_scores(times[arm], events[arm])
    return scores
