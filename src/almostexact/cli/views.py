"""Tables that only the command prints."""

import numpy as np
import polars as pl

from almostexact.comparisons import ARM, Comparisons
from almostexact.encoding.arms import shown
from almostexact.errors import shorten
from almostexact.inference.design import Design
from almostexact.inference.effects import estimate_text, interval_text, p_text
from almostexact.reporting.document import Grid, Points, Section
from almostexact.reporting.edges import rounded
from almostexact.reporting.findings import as_effect
from almostexact.reporting.lookup import Unit, first_members
from almostexact.study import Study

_PER_ARM = 3


def subgroups(
    whole: Study | Comparisons, table: pl.DataFrame, by: str, scale: str, cautions: list[str]
) -> list[Section]:
    """With several arms, the table's first column names the arm, and its second the subgroup."""
    title = f"{'Hazard ratio (ATT)' if scale == 'hazard' else 'ATT'} by {by}"
    study, place = (whole, 0) if isinstance(whole, Study) else (whole.studies[0], 1)
    labels, dtype = table.to_series(place), study.design.backend.table.frame.schema.get(by)
    if labels.dtype == pl.String and dtype is not None and dtype.is_numeric():
        texts = rounded(labels.to_list(), by, whole.options)
        table = table.with_columns(pl.Series(labels.name, texts, pl.String))
    if isinstance(whole, Study):
        return [_subgroups(title, table, by, scale, cautions)]
    return [
        _subgroups(f"{title}, for the arm {shown(own[0, 0])}", own.drop(ARM), by, scale, cautions)
        for own in table.partition_by(ARM)
    ]


def _subgroups(
    title: str, table: pl.DataFrame, by: str, scale: str, cautions: list[str]
) -> Section:
    rows, notes = [], []
    for label, row in zip(table.to_series(), table.drop(table.columns[0]).to_dicts(), strict=True):
        effect = as_effect(row, estimand="att", adjusted=True, level=0.95, scale=scale)
        name = "(missing)" if label is None else shorten(str(label), 40)
        estimate = "-" if effect.estimate is None else estimate_text(effect, effect.estimate)
        rows.append([name, f"{effect.n:,}", estimate, interval_text(effect)])
        if effect.note:
            notes.append(f"{name}: {effect.note}")
    parts: list[str | Grid | Points] = [
        Grid([shorten(by, 40), "units", "adjusted", "95% interval"], rows)
    ]
    if (p_value := table["p_heterogeneity"][0]) is not None:
        parts.append(f"Test of equal effects in all subgroups: p {p_text(p_value)}.")
    return Section(title, [*parts, Points(notes + cautions)] if notes or cautions else parts)


def members(design: Design, unit: Unit) -> list[Section]:
    """A unit beside the first few members of its group; nothing if it has none."""
    if unit.group is None:
        return []
    others = first_members(design, [unit.group.number], _PER_ARM + 1).filter(
        pl.col("row") != unit.row
    )
    others = pl.concat([others.filter(treated=arm).head(_PER_ARM) for arm in (True, False)])
    rows, options = [unit.row, *others["row"]], design.options
    dropped = dict(zip(design.encoder.inputs, unit.group.dropped, strict=False))
    names = list(dict.fromkeys([*filter(None, [options.id]), *options.measured, *dropped]))
    lines = [["row", *map(str, rows)]]
    for column in design.backend.fetch(np.array(rows), names):
        mark = " *" if dropped.get(column.name) else ""
        lines.append([shorten(column.name, 22) + mark, *map(_cell, column)])
    header = ["", "this unit", *("treated" if arm else "control" for arm in others["treated"])]
    parts: list[str | Grid] = [Grid(header, lines, len(header))]
    if any(dropped.values()):
        parts.append("* not matched on")
    return [Section(f"Members ({len(rows):,} of {unit.group.counts.sum():,})", parts)]


def _cell(value: object) -> str:
    if value is None:
        return "(missing)"
    return f"{value:.6g}" if isinstance(value, float) else shorten(str(value), 14)
