"""The data behind the report's browser of groups, sampled to fit the page."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate, repeat
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from almostexact.errors import count, shorten
from almostexact.matching.methods import METHODS
from almostexact.reporting import tables
from almostexact.reporting.edges import shown_levels
from almostexact.reporting.findings import risk_text
from almostexact.reporting.lookup import first_members, own_scores
from almostexact.reporting.summary import Summary
from almostexact.runtime.arrays import Ints
from almostexact.study import Study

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


def browser_of(study: Study, summary: Summary, room: int = MOST_BYTES) -> Browser:
    if study.results.some_groups is not None:
        shuffled = study.results.some_groups.sample(fraction=1, shuffle=True, seed=0)
        return _browser(
            summary, shuffled, repeat([]), "Their members were not saved, and are not shown.", room
        )
    design, groups = study.design, _random_groups(study)
    for j, covariate in enumerate(design.encoder.covariates, 1):
        if covariate.cuts is not None:
            labels = shown_levels(covariate, study.options)
            groups.replace_column(j, groups.to_series(j).replace(covariate.levels, labels))
    members = first_members(design, groups["group"].to_list(), PER_ARM, own_first=True)
    # The arms take turns, so that they stand side by side.
    turn = pl.int_range(pl.len()).over("group", "treated")
    members = members.sort("group", turn, ~pl.col("treated"))
    listed = defaultdict(list)
    cells = _cells(study, members, [design.encoder.names[j] for j in _order(summary)])
    for group, member in zip(members["group"], cells, strict=True):
        listed[group].append(member)
    if_cut = f"Each shows at most {PER_ARM} members of an arm; its figures use all."
    return _browser(summary, groups, (listed[group] for group in groups["group"]), if_cut, room)


def _random_groups(study: Study) -> pl.DataFrame:
    """In random order."""
    design, backend = study.design, study.design.backend
    listed = design.main_groups.map(lambda main: np.flatnonzero(main.listed))
    (sizes,) = backend.collect([listed.map(len)], "Counting")
    total = sum(sizes.values())
    ranks = np.random.default_rng(study.options.seed).choice(
        total, min(total, MOST_GROUPS), replace=False
    )
    before = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    chosen = listed.map(_at_ranks, np.sort(ranks), before, backend.part)
    groups = pl.concat(backend.parts(tables.group_frames(study, chosen), "Choosing groups"))
    return groups[np.argsort(np.argsort(ranks))]


def _at_ranks(listed: Ints, ranks: Ints, before: dict[int, int], part: int) -> Ints:
    own = ranks - before[part]
    return listed[own[(own >= 0) & (own < len(listed))]]


def _order(summary: Summary) -> list[int]:
    losses = [covariate["loss"] for covariate in summary["covariates"]]
    if summary["settings"].get("propensity") is not None:
        losses[-1] = math.inf  # the stratum comes first
    return sorted(range(len(losses)), key=lambda j: -losses[j])[:_MOST_COVARIATES]


def _browser(
    summary: Summary, groups: pl.DataFrame, members: Iterable[list[Member]], if_cut: str, room: int
) -> Browser:
    """`groups` is in random order, so any first part of it is a fair sample."""
    order, entries, cut = _order(summary), [], False
    values = groups.select(pl.nth([j + 1 for j in order])).rows()
    for figures, own, listed in zip(
        groups.select("group", *tables.GROUP_FIGURES).to_dicts(), values, members, strict=False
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
        "dropped": "not equal" if METHODS[summary["method"]].by_distance else "dropped",
        "groups": sorted(entries, key=lambda entry: entry["group"]),
    }
    said = [f"All {count(summary['groups'], 'group')} are here."]
    if len(entries) < summary["groups"]:
        said = [f"This is a random sample of {len(entries):,} of the {summary['groups']:,} groups."]
    if "event" in summary:
        said.append(f"A CATE is a difference in the {risk_text(summary)}.")
    if cut:
        said.append(if_cut)
    if len(order) < len(summary["covariates"]):
        said.append(f"Only the {len(order)} most important covariates are shown.")
    return Browser(data, " ".join(said))


def _cells(study: Study, members: pl.DataFrame, names: list[str]) -> list[Member]:
    options, rows = study.options, members["row"].to_numpy()
    inputs = [name for name in names if name in study.design.encoder.inputs]
    event = options.events.get(str(options.outcome))
    frame = study.design.backend.fetch(
        rows, [*filter(None, [options.id, options.outcome, event]), *inputs]
    )
    if study.design.strata is not None:
        frame = frame.hstack([own_scores(study.design, members["score"])])
    units = rows.tolist() if options.id is None else frame[options.id]
    outcomes = [None] * len(rows) if options.outcome is None else frame[options.outcome]
    texts = [list(map(_text, column)) for column in (outcomes, *(frame[name] for name in names))]
    if event is not None:
        texts[0] = [
            f"{time} ({shorten(event, 20)}: {_text(own)})"
            for time, own in zip(texts[0], frame[event], strict=True)
        ]
    lines = zip(members["treated"], units, *texts, strict=True)
    return [[int(arm), shorten(str(unit)), *cells] for arm, unit, *cells in lines]


def _text(value: object) -> str:
    if value is None or value != value:
        return "(missing)"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
    return shorten(str(value), 60)
