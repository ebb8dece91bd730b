"""Closeness against the share matched: what a lower `max_loss` would have given."""

from functools import partial

import numpy as np
import polars as pl

from almostexact.backends.partitioned import Partitioned, together
from almostexact.encoding.value_counts import MOST_POINTS, ValueCounts
from almostexact.importance.loss import TOLERANCE
from almostexact.inference.design import Design
from almostexact.inference.estimation import Estimation
from almostexact.inference.questions import Question
from almostexact.inference.subgroups import effects_table
from almostexact.inference.weights import ARMS, Targets
from almostexact.matching.matches import Matches
from almostexact.runtime.arrays import Floats

_SHARES = np.array([*np.linspace(0, 1, 11)[1:], 0.95, 0.99])


def tradeoff(estimation: Estimation, question: Question) -> pl.DataFrame:
    """A unit's group does not depend on `max_loss`, so a lower one only leaves units out."""
    design, estimand = estimation.design, question.estimand
    limits = _limits(design, estimand)
    choices = [partial(_choose, limit) for limit in limits[:-1].tolist()]
    estimates = estimation.for_targets(choices, question, refit=True)
    effects = [own.effect(question) for own in (*estimates, *estimation.estimates([question]))]
    offered = sum(int(design.counts.offered[int(arm)]) for arm in ARMS[estimand])
    table = effects_table(pl.Series("max_loss", limits), effects)
    return table.insert_column(1, pl.Series("share_matched", [own.n / offered for own in effects]))


def _limits(design: Design, estimand: str) -> Floats:
    """Zero, and quantiles of the targets' other losses."""
    most = None if design.sharded is None else MOST_POINTS
    counted = design.backend.total(together(design.runs).map(_losses, estimand, most), "Counting")
    losses, counts = (column.to_numpy() for column in counted.values.sort("value"))
    if not len(losses):
        return np.unique([0.0, design.options.max_loss])
    ranks = np.maximum(np.ceil(counts.sum() * _SHARES - 1), 0)
    return np.unique([0.0, *losses[np.searchsorted(counts.cumsum(), ranks, "right")]])


def _losses(runs: list[Matches], estimand: str, most: int | None) -> ValueCounts:
    is_target = np.isin(runs[0].data.treated, ARMS[estimand])
    losses = np.concatenate([run.groups.per_row(run.losses)[is_target] for run in runs])
    return ValueCounts.of(pl.Series(losses[losses > 0]), most)


def _choose(limit: float, runs: Partitioned[list[Matches]]) -> Partitioned[Targets]:
    return runs.map(_within, limit)


def _within(runs: list[Matches], limit: float) -> Targets:
    chosen = []
    for run in runs:
        close = run.losses <= limit + TOLERANCE
        if limit == 0:  # exact matching, even where a covariate could be dropped at no loss
            close &= ~np.any(run.groups.sets, axis=0)[run.groups.set_of_group]
        chosen.append(np.append(close, False)[run.groups.of_row] & run.usable)
    return Targets(runs, chosen)
