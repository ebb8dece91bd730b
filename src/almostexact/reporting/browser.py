"""The data behind the report's browser of groups, sampled to fit the page."""

import json
from typing import Any

import numpy as np
import polars as pl

from almostexact.errors import count, shorten
from almostexact.estimation.study import Study
from almostexact.reporting import tables
from almostexact.runtime.arrays import Ints

MOST_BYTES = 3_000_000
MOST_GROUPS = 2_000
PER_ARM = 6
_MOST_COVARIATES = 60


def as_script(value: object) -> str:
    """JSON that cannot end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def browser_data(study: Study) -> tuple[dict[str, Any], str]:
    """The groups with some members of each, and words for what was left out."""
    shown, options = study.shown, study.options
    order = np.argsort(-tables.covariates(study)["loss"].to_numpy(), kind="stable")[
        :_MOST_COVARIATES
    ]
    names = [study.sample.names[j] for j in order]
    generator = np.random.default_rng(options.seed)
    chosen = generator.choice(shown.size, min(shown.size, MOST_GROUPS), replace=False)
    groups = tables.groups(study, chosen)
    values = groups.select(pl.nth((order + 1).tolist())).rows()
    members = [_some_members(study, int(group)) for group in chosen]
    rows = np.flatnonzero(study.encoded.included)[np.concatenate([np.zeros(0, np.int64), *members])]
    cells = iter(_cells(study, rows, names))

    entries, room, cut = [], MOST_BYTES, False
    for figures, own, listed in zip(
        groups.select(tables.GROUP_COLUMNS).to_dicts(), values, members, strict=True
    ):
        entry = {
            name: float(f"{v:.5g}") if isinstance(v, float) else v for name, v in figures.items()
        }
        entry["values"] = [None if value is None else _text(value) for value in own]
        entry["members"] = [next(cells) for _ in listed]
        if (room := room - len(as_script(entry))) < 0:
            break
        entries.append(entry)
        cut |= len(listed) < figures["n_treated"] + figures["n_control"]
    data = {
        "unit": shorten(options.id or "row"),
        "outcome": options.outcome and shorten(options.outcome),
        "covariates": [shorten(name) for name in names],
        "dropped": "not equal" if "malts" in options.method else "dropped",
        "groups": sorted(entries, key=lambda entry: entry["group"]),
    }
    said = [f"All {count(shown.size, 'group')} are here."]
    if len(entries) < shown.size:
        said = [f"This is a random sample of {len(entries):,} of the {shown.size:,} groups."]
    said += [f"Each shows at most {PER_ARM} members of an arm; its figures use all."] * cut
    said += [f"Only the {len(names)} most important covariates are shown."] * (
        len(names) < len(study.sample.names)
    )
    return data, " ".join(said)


def _some_members(study: Study, group: int) -> Ints:
    """The arms in turn, so that they stand side by side; first those whose main group it is."""
    run, own = study.shown.locate(group)
    rows = run.groups.membership.rows_of(own)
    rows = rows[np.argsort(study.shown.of_row[rows] != group, kind="stable")]
    treated = study.sample.treated[rows]
    turns = np.where(treated, 2 * treated.cumsum(), 2 * (~treated).cumsum() + 1)
    early = turns < 2 * PER_ARM + 2
    return rows[early][np.argsort(turns[early])]


def _cells(study: Study, rows: Ints, names: list[str]) -> list[list[Any]]:
    """For each row: whether treated, its name, its outcome, and its covariates."""
    frame, options = study.table.frame, study.options
    units = rows.tolist() if options.id is None else frame[options.id].gather(rows)
    outcomes = (
        [None] * len(rows) if options.outcome is None else frame[options.outcome].gather(rows)
    )
    columns = [
        [shorten(str(unit)) for unit in units],
        *(list(map(_text, c)) for c in (outcomes, *(frame[n].gather(rows) for n in names))),
    ]
    return [
        [int(arm), *cells]
        for arm, *cells in zip(study.encoded.arms.treated[rows], *columns, strict=True)
    ]


def _text(value: object) -> str:
    if value is None or value != value:
        return "(missing)"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
    return shorten(str(value), 60)
