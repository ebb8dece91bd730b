"""Closeness against the share matched: what a lower `max_loss` would have given."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from almostexact.estimation.analysis import Analysis
from almostexact.estimation.study import Study
from almostexact.estimation.subgroups import effects_table
from almostexact.estimation.weighting import Weighting
from almostexact.importance.loss import TOLERANCE

_POINTS = 10


def tradeoff(study: Study, estimand: str, adjust: bool) -> pl.DataFrame:
    """A unit's group does not depend on `max_loss`, so a lower one only leaves units out."""
    study.require_outcome("The trade-off")
    is_target = study.analyses[0].weighting.roles(estimand)[0]
    losses = np.concatenate([run.groups.per_row(run.losses)[is_target] for run in study.runs])
    losses = losses[losses > 0]
    shares = np.linspace(0, 1, _POINTS + 1)[1:]
    steps: Any = (
        np.quantile(losses, [*shares, 0.95, 0.99], method="inverted_cdf") if len(losses) else []
    )
    limits = np.unique([0.0, *steps])
    if len(limits) == 1 and study.options.max_loss > 0:
        limits = np.array([0.0, study.options.max_loss])

    effects, matched = [], []
    offered = np.count_nonzero(is_target & ~study.shown.held)
    for limit in limits:
        analyses = study.analyses
        if limit < limits[-1]:
            analyses = tuple(_limited(analysis, limit) for analysis in analyses)
        effects.append(replace(study, analyses=analyses).effect(estimand, adjust))
        matched.append(effects[-1].n / offered)
    table = effects_table(pl.Series("max_loss", limits), effects)
    return table.insert_column(1, pl.Series("share_matched", matched))


def _limited(analysis: Analysis, limit: float) -> Analysis:
    runs, chosen = analysis.weighting.runs, []
    for run in runs:
        close = run.losses <= limit + TOLERANCE
        if limit == 0:  # exact matching, even where a covariate could be dropped at no loss
            close &= ~np.any(run.groups.sets, axis=0)[run.groups.set_of_group]
        chosen.append(np.append(close, False)[run.groups.of_row])
    return Analysis(analysis.sample, Weighting(runs, chosen))
