"""The data behind the report's browser of groups, sampled to fit the page."""

import json
from collections.abc import Iterable
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from almostexact.errors import count, shorten
from almostexact.estimation.study import Study
from almostexact.estimation.tabulate import GROUP_COLUMNS
from almostexact.reporting import tables
from almostexact.reporting.summary import Summary
from almostexact.runtime.arrays import Ints

MOST_BYTES = 3_000_000
MOST_GROUPS = 2_000
PER_ARM = 6
_MOST_COVARIATES = 60

Member = list[Any]  # whether treated, its name, its outcome, and its covariates


class Browser(NamedTuple):
    data: dict[str, Any]
    sampled: str  # words for what was left out


def as_script(value: object) -> str:
    """JSON that cannot end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def with_members(study: Study, summary: Summary) -> Browser:
    size, generator = study.shown.size, np.random.default_rng(study.options.seed)
    chosen = generator.choice(size, min(size, MOST_GROUPS), replace=False)
    members = [_some_members(study, int(group)) for group in chosen]
    rows = np.flatnonzero(study.encoded.included)[np.concatenate([np.zeros(0, np.int64), *members])]
    cells = iter(_cells(study, rows, [study.sample.names[j] for j in _order(summary)]))
    listed = ([next(cells) for _ in own] for own in members)
    return _browser(
        summary,
        tables.groups(study, chosen),
        listed,
        f"Each shows at most {PER_ARM} members of an arm; its figures use all.",
    )


def without_members(summary: Summary, groups: pl.DataFrame) -> Browser:
    shuffled = groups.sample(fraction=1, shuffle=True, seed=0)
    return _browser(
        summary, shuffled, repeat([]), "Their members stay in the engine, and are not shown."
    )


def _order(summary: Summary) -> list[int]:
    losses = [covariate["loss"] for covariate in summary["covariates"]]
    return sorted(range(len(losses)), key=lambda j: -losses[j])[:_MOST_COVARIATES]


def _browser(
    summary: Summary, groups: pl.DataFrame, members: Iterable[list[Member]], if_cut: str
) -> Browser:
    """`groups` is in random order, so any first part of it is a fair sample."""
    order, entries, room, cut = _order(summary), [], MOST_BYTES, False
    values = groups.select(pl.nth([j + 1 for j in order])).rows()
    for figures, own, listed in zip(
        groups.select(GROUP_COLUMNS).to_dicts(), values, members, strict=False
    ):
        entry = {
            name: float(f"{v:.5g}") if isinstance(v, float) else v for name, v in figures.items()
        }
        entry |= {
            "values": [None if value is None else _text(value) for value in own],
            "members": listed,
        }
        if (room := room - len(as_script(entry))) < 0:
            break
        entries.append(entry)
        cut |= len(listed) < figures["n_treated"] + figures["n_control"]
    data = {
        "unit": shorten(summary["settings"]["id"] or "row"),
        "outcome": summary["outcome"] and shorten(summary["outcome"]),
        "covariates": [shorten(summary["covariates"][j]["covariate"]) for j in order],
        "dropped": "not equal" if "malts" in summary["method"] else "dropped",
        "groups": sorted(entries, key=lambda entry: entry["group"]),
    }
    said = [f"All {count(summary['groups'], 'group')} are here."]
    if len(entries) < summary["groups"]:
        said = [f"This is a random sample of {len(entries):,} of the {summary['groups']:,} groups."]
    said += [if_cut] * cut
    said += [f"Only the {len(order)} most important covariates are shown."] * (
        len(order) < len(summary["covariates"])
    )
    return Browser(data, " ".join(said))


def _some_members(study: Study, group: int) -> Ints:
    """The arms in turn, so that they stand side by side; first those whose main group it is."""
    run, own = study.shown.locate(group)
    rows = run.groups.membership.rows_of(own)
    rows = rows[np.argsort(study.shown.of_row[rows] != group, kind="stable")]
    treated = study.sample.treated[rows]
    turns = np.where(treated, 2 * treated.cumsum(), 2 * (~treated).cumsum() + 1)
    early = turns < 2 * PER_ARM + 2
    return rows[early][np.argsort(turns[early])]


def _cells(study: Study, rows: Ints, names: list[str]) -> list[Member]:
    frame, options = study.table.frame, study.options
    units = rows.tolist() if options.id is None else frame[options.id].gather(rows)
    outcomes = (
        [None] * len(rows) if options.outcome is None else frame[options.outcome].gather(rows)
    )
    texts = [
        list(map(_text, column))
        for column in (outcomes, *(frame[name].gather(rows) for name in names))
    ]
    lines = zip(study.encoded.arms.treated[rows], units, *texts, strict=True)
    return [[int(arm), shorten(str(unit)), *cells] for arm, unit, *cells in lines]


def _text(value: object) -> str:
    if value is None or value != value:
        return "(missing)"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
    return shorten(str(value), 60)
