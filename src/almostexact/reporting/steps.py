"""The table of the sets that were dropped, in order."""

import numpy as np
import polars as pl

from almostexact.errors import InputError
from almostexact.importance.importance import Importance
from almostexact.matching.matches import Matches
from almostexact.matching.methods import METHODS
from almostexact.matching.packing import Layout, distinct
from almostexact.matching.steps import Steps, step_order
from almostexact.reporting.tables import floats
from almostexact.runtime.arrays import Floats, Ints
from almostexact.study import Study

Part = tuple[
    Layout, Steps, Floats, Ints
]  # with the units that each step matched, and those offered


def steps(study: Study) -> pl.DataFrame:
    """With several runs, the steps of each in turn."""
    design = study.design
    if METHODS[study.options.method].by_distance:
        raise InputError("MALTS matches on distance and drops no covariates, so it has no steps.")
    if study.options.ratio is not None:
        raise InputError(
            "With a ratio, all sets are chosen at once, so there are no steps. See pairs()."
        )
    runs = design.backend.collect([run.map(_part) for run in design.runs], "Collecting")
    importances = [*design.importances] * len(design.imputations)
    frames = [
        _table(list(parts.values()), own) for parts, own in zip(runs, importances, strict=True)
    ]
    if len(frames) == 1:
        return frames[0]
    return pl.concat([frame.with_columns(run=k) for k, frame in enumerate(frames)])


def _part(run: Matches) -> Part:
    groups = run.groups
    gained = [np.bincount(groups.set_of_group, own, len(groups.scores)) for own in run.owners().T]
    own = Steps(np.zeros(0, np.int32), groups.sets, groups.losses, groups.scores)
    offered = np.bincount(run.data.treated[~run.held], minlength=2)
    return groups.layout, own, np.column_stack(gained), offered


def _table(parts: list[Part], importance: Importance) -> pl.DataFrame:
    layout, names = parts[0][0], importance.loss.names
    sets = np.concatenate([own.sets for _, own, _, _ in parts], axis=1)
    numbers, firsts = distinct(sets)
    losses, scores = (
        np.concatenate([getattr(p[1], n) for p in parts])[firsts] for n in ("losses", "scores")
    )
    gained = np.zeros((len(firsts), 2))
    np.add.at(gained, numbers, np.concatenate([part[2] for part in parts]))
    order = step_order(layout, sets[:, firsts], scores, importance.loss.name_ranks())
    dropped = layout.members(sets[:, firsts[order]]) & ~importance.screened
    losses, gained = losses[order], gained[order]
    if not len(order) or dropped[0].any():  # exact matching is step 0 even if it matched no one
        dropped = np.vstack([np.zeros(len(names), bool), dropped])
        losses, gained = np.append(0.0, losses), np.vstack([np.zeros(2), gained])
    waiting = sum(part[3] for part in parts) - gained.cumsum(axis=0) + gained
    best, worst = importance.loss.errors or (np.nan, np.nan)
    step, covariate = np.nonzero(dropped)
    lists = pl.DataFrame({"step": step, "dropped": pl.Series(names).gather(covariate)})
    figures = pl.DataFrame(
        [
            pl.Series("step", np.arange(len(losses))),
            floats("loss", losses),
            floats("pe", best + losses * (worst - best)),
            floats("balancing_factor", (gained / np.maximum(waiting, 1)).sum(axis=1)),
            pl.Series("matched_treated", gained[:, 1].astype(np.int64)),
            pl.Series("matched_control", gained[:, 0].astype(np.int64)),
        ]
    )
    joined = figures.join(
        lists.group_by("step").agg("dropped"), on="step", how="left", maintain_order="left"
    )
    return joined.select("step", pl.col("dropped").fill_null([]), *figures.columns[1:])
