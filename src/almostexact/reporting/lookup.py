"""Find one unit, and the members of a few groups, in whichever partitions they lie."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding.data import EncodedData, EncodedRows
from almostexact.errors import InputError
from almostexact.inference.design import Design
from almostexact.matching.main_groups import MainGroups
from almostexact.models.propensity import CHANCE
from almostexact.reporting.tables import Moments, outcome_moments
from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.study import Study


@dataclass(frozen=True)
class Group:
    number: int
    dropped: Bools
    loss: float
    counts: Ints  # members, by arm
    means: Floats | None  # of the outcome less its origin, by arm


@dataclass(frozen=True)
class Unit:
    row: int
    treated: bool | None
    held: bool = False
    observed: EncodedData | None = None  # its one row, unless it is excluded
    completed: EncodedData | None = None  # the same with imputed values
    group: Group | None = None


def input_row(design: Design, unit: object) -> int:
    """The position of a unit that is given by position, or else by id."""
    rows, name = design.row_counts.rows, design.options.id
    if isinstance(unit, int | np.integer) and not isinstance(unit, bool):
        if 0 <= unit < rows:
            return int(unit)
        by_id = f" To name a unit by its {name}, pass that as text: {str(unit)!r}." if name else ""
        raise InputError(f"There is no row {unit}: rows are numbered from 0 to {rows - 1}.{by_id}")
    if name is None:
        raise InputError(f"A unit is named by its row's position, such as 0, not by {unit!r}.")
    found = design.backend.rows_where(name, partial(_has_id, str(unit)))
    if not len(found):
        raise InputError(f"No unit has the {name} {unit!r}. Check it against the {name} column.")
    return int(found[0])


def _has_id(text: str, ids: pl.Series) -> pl.Series:
    return ids.cast(pl.String).is_in([text, f"{text}.0"])


def find_unit(study: Study, given: object) -> Unit:
    design = study.design
    found = design.rows.map(
        _unit, design.main_groups, outcome_moments(study), input_row(design, given)
    )
    return next(filter(None, design.backend.parts(found, "Finding the unit")))


def _unit(rows: EncodedRows, main: MainGroups, moments: Moments, row: int) -> Unit | None:
    place = int(np.searchsorted(rows.numbers, row))
    if place == len(rows.numbers) or rows.numbers[place] != row:
        return None
    treated = bool(rows.treated[place]) if rows.known[place] else None
    if not rows.included[place]:
        return Unit(row, treated)
    own, group = np.searchsorted(rows.included_numbers, [row]), None
    if (shown := int(main.of_row[own[0]])) >= 0:
        k, number = main.locate(shown)
        run = main.runs[k]
        group = Group(
            int(main.numbers[shown]),
            run.groups.dropped(run.groups.set_of_group[[number]])[0],
            float(run.losses[number]),
            run.counts[number].astype(np.int64),
            moments[k].means[number]
            if moments and moments[k].run.effective_counts[number].all()
            else None,
        )
    return Unit(
        row,
        treated,
        bool(main.held[own[0]]),
        rows.data.take(own),
        main.runs[0].data.take(own),
        group,
    )


def member_table(study: Study, given: object) -> Any:
    """The input rows of a unit's main group; none if it has no group."""
    design, group = study.design, find_unit(study, given).group
    frames = design.rows.map(
        _member_rows, design.main_groups, -1 if group is None else group.number
    )
    return design.backend.input_rows(frames, {"row": pl.Int64})


def _members(main: MainGroups, number: int) -> tuple[int, Ints]:
    """A group's place in this partition, and its members here, among the included rows."""
    place = int(np.searchsorted(main.numbers, number))
    if place == main.size or main.numbers[place] != number:
        return -1, np.zeros(0, np.int64)
    return place, main.rows_of(place)


def _member_rows(rows: EncodedRows, main: MainGroups, number: int) -> pl.DataFrame:
    return pl.DataFrame({"row": rows.included_numbers[_members(main, number)[1]]})


def first_members(
    design: Design, numbers: Sequence[int], most: int, own_first: bool = False
) -> pl.DataFrame:
    """`group`, `treated` and `row` of up to `most` members of each arm, in the order of the input.

    With strata, `score` is their propensity.
    With `own_first`, those whose main group it is come before the others.
    """
    frames = design.rows.map(_first_members, design.main_groups, numbers, most, own_first)
    found = pl.concat(design.backend.parts(frames, "Finding the members")).sort(
        "group", "later", "row"
    )
    return found.filter(pl.int_range(pl.len()).over("group", "treated") < most).drop("later")


def _first_members(
    rows: EncodedRows, main: MainGroups, numbers: Sequence[int], most: int, own_first: bool
) -> pl.DataFrame:
    chosen, groups, laters = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0, bool)]
    for number in numbers:
        place, members = _members(main, number)
        if own_first:
            members = members[np.argsort(main.of_row[members] != place, kind="stable")]
        treated = rows.data.treated[members]
        members = np.concatenate([members[~treated][:most], members[treated][:most]])
        chosen.append(members)
        groups.append(np.full(len(members), number))
        laters.append((main.of_row[members] != place) & own_first)
    members, scores = np.concatenate(chosen), rows.data.covariates[-1].values
    return pl.DataFrame(
        {
            "group": np.concatenate(groups),
            "later": np.concatenate(laters),
            "treated": rows.data.treated[members],
            "row": rows.included_numbers[members],
            "score": np.full(len(members), np.nan) if scores is None else scores[members],
        }
    )


def own_scores(design: Design, scores: Iterable[float]) -> pl.Series:
    """Propensity scores as text, under the stratum's name."""
    stratum = design.encoder.stratum
    assert stratum is not None
    chances = stratum.levels[0].endswith(CHANCE)
    texts = [f"{100 * score:.3g}%" if chances else f"{score:.4g}" for score in scores]
    return pl.Series(stratum.name, texts, pl.String)
