"""The tables of a result, as polars frames."""

from typing import Any

import numpy as np
import polars as pl

from almostexact.errors import InputError, listing, option
from almostexact.estimation.run import Run
from almostexact.estimation.study import Study
from almostexact.estimation.tabulate import (
    STATUSES,
    covariate_table,
    floats,
    group_codes,
    group_figures,
    group_table,
    with_id,
)
from almostexact.options import column_name
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Bools, Floats, Ints


def group_numbers(study: Study) -> pl.Series:
    """Each input row's main group."""
    numbers = study.encoded.spread(study.shown.of_row, -1)
    return pl.Series("group", numbers, pl.Int64).replace(-1, None)


def units(study: Study) -> pl.DataFrame:
    arms, groups = study.encoded.arms, group_numbers(study)
    treated = pl.Series("treated", arms.treated).scatter(np.flatnonzero(~arms.known), None)
    ours = [
        pl.Series("row", np.arange(len(groups))),
        treated,
        pl.Series("status", STATUSES).gather(study.encoded.spread(study.shown.statuses, 3)),
        groups,
        *(column.gather(groups) for column in group_figures(study.shown)),
    ]
    return with_id(ours, None if study.options.id is None else study.table.frame[study.options.id])


def matched_data(study: Study, weights: Floats, given: dict[str, str]) -> tuple[Any, list[str]]:
    """In the caller's kind of table, and warnings. `given` has the name for each of our columns."""
    names = {role: column_name(role, name) for role, name in given.items()}
    if len(set(names.values())) < len(names):
        raise InputError(f"{listing(map(option, names))} must name three different columns.")
    rows = np.flatnonzero(weights)
    before = pl.DataFrame({names["row"]: rows})
    after = pl.DataFrame({names["group"]: group_numbers(study), names["weight"]: weights})[rows]
    theirs = [name for name in study.table.frame.columns if name not in study.table.index]
    renamed = make_room(theirs, list(names.values()))
    cautions = [
        f"In the matched data, {name!r} is the matching's {role}, and your column of that name is "
        f'{renamed[name]!r}. To keep your name, use matched_data({role}="match_{role}").'
        for role, name in names.items()
        if name in renamed
    ]
    return study.table.give_rows(rows, before, after), cautions


def groups(study: Study, chosen: Ints | slice = slice(None)) -> pl.DataFrame:
    shown, errors = study.shown, study.shown.by_group(lambda run: run.cate_errors())
    figures = group_figures(study.shown).with_columns(
        floats("se", errors), group=np.arange(shown.size), n_main=shown.owners()
    )
    return group_table(
        study.sample.covariates,
        group_codes(study.analyses[0].sample, shown, chosen),
        figures[chosen],
    )


def matched_on(study: Study) -> pl.DataFrame:
    kept: Bools = study.encoded.spread(study.shown.by_row(~study.shown.dropped(), False), False)
    return pl.DataFrame([pl.Series(name, kept[:, j]) for j, name in enumerate(study.sample.names)])


def covariates(study: Study) -> pl.DataFrame:
    """The loss is a mean over runs, where there are several."""
    losses = np.mean([run.importance.loss.alone() for run in study.runs], axis=0)
    return covariate_table(
        study.sample.covariates, losses, study.census, study.analyses[0].screened
    )


def steps(study: Study) -> pl.DataFrame:
    """With several runs, the steps of each in turn."""
    if "malts" in study.options.method:
        raise InputError("MALTS matches on distance and drops no covariates, so it has no steps.")
    frames = [_steps_of(run).with_columns(run=k) for k, run in enumerate(study.runs)]
    return pl.concat(frames) if len(frames) > 1 else frames[0].drop("run")


def _steps_of(run: Run) -> pl.DataFrame:
    order, gained = run.steps()
    dropped, losses = run.groups.dropped(order) & ~run.importance.screened, run.groups.losses[order]
    if not len(order) or dropped[0].any():  # exact matching is step 0 even if it matched no one
        dropped = np.vstack([np.zeros(len(run.sample.names), bool), dropped])
        losses, gained = np.append(0.0, losses), np.vstack([np.zeros(2), gained])
    waiting = (
        np.bincount(run.sample.treated[~run.held], minlength=2) - gained.cumsum(axis=0) + gained
    )
    best, worst = run.importance.loss.errors or (np.nan, np.nan)
    step, covariate = np.nonzero(dropped)
    names = pl.DataFrame({"step": step, "dropped": pl.Series(run.sample.names).gather(covariate)})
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
        names.group_by("step").agg("dropped"), on="step", how="left", maintain_order="left"
    )
    return joined.select("step", pl.col("dropped").fill_null([]), *figures.columns[1:])


def imputed(study: Study) -> pl.DataFrame:
    """The values of the first imputation, which is the one that the tables show."""
    if study.options.missing != "impute":
        raise InputError(
            f"Nothing was imputed. For that, match with {option('missing', 'impute')}."
        )
    sample, rows = study.sample, np.flatnonzero(study.encoded.included)
    kept, parts = study.shown.by_row(~study.shown.dropped(), False), []
    for j, covariate in enumerate(sample.covariates):
        gaps = np.flatnonzero(sample.codes[j] == covariate.size)
        values = covariate.decode(study.analyses[0].sample.codes[j, gaps]).cast(pl.String)
        names = pl.Series([covariate.name] * len(gaps), dtype=pl.String)
        parts.append(
            pl.DataFrame(
                {
                    "row": rows[gaps],
                    "covariate": names,
                    "value": values,
                    "matched_on": kept[gaps, j],
                }
            )
        )
    return pl.concat(parts).sort("row", maintain_order=True)


def input_row(study: Study, unit: object) -> int:
    """The position of a unit that is given by position, or else by id."""
    rows, name = study.table.frame.height, study.options.id
    if isinstance(unit, int | np.integer) and not isinstance(unit, bool):
        if 0 <= unit < rows:
            return int(unit)
        by_id = f" To name a unit by its {name}, pass that as text: {str(unit)!r}." if name else ""
        raise InputError(f"There is no row {unit}: rows are numbered from 0 to {rows - 1}.{by_id}")
    if name is None:
        raise InputError(f"A unit is named by its row's position, such as 0, not by {unit!r}.")
    ids = study.table.frame[name].cast(pl.String)
    found = ((ids == str(unit)) | (ids == f"{unit}.0")).arg_true()
    if found.is_empty():
        raise InputError(f"No unit has the {name} {unit!r}. Check it against the {name} column.")
    return int(found[0])


def sample_row(study: Study, row: int) -> int | None:
    included = study.encoded.included
    return int(np.count_nonzero(included[:row])) if included[row] else None


def member_rows(study: Study, row: int) -> Ints:
    """The input rows of a unit's main group; none if it has no group."""
    own = sample_row(study, row)
    if own is None or study.shown.of_row[own] < 0:
        return np.zeros(0, np.int64)
    run, group = study.shown.locate(study.shown.of_row[own])
    return np.flatnonzero(study.encoded.included)[run.groups.membership.rows_of(group)]
