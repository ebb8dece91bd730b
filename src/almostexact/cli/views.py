"""Tables that only the command prints."""

import numpy as np
import polars as pl

from almostexact.errors import shorten
from almostexact.inference.design import Design
from almostexact.inference.effects import Effect, figure, interval_text
from almostexact.reporting.document import Grid, Points, Section
from almostexact.reporting.lookup import Unit, first_members

_PER_ARM = 3


def subgroups(table: pl.DataFrame, by: str, cautions: list[str]) -> Section:
    rows, notes = [], []
    for label, row in zip(table.to_series(), table.drop(table.columns[0]).to_dicts(), strict=True):
        effect = Effect("att", adjusted=True, level=0.95, **row)
        name = "(missing)" if label is None else shorten(str(label), 40)
        estimate = "-" if effect.estimate is None else figure(effect.estimate, effect.se)
        rows.append([name, f"{effect.n:,}", estimate, interval_text(effect)])
        if effect.note:
            notes.append(f"{name}: {effect.note}")
    grid = Grid([shorten(by, 40), "units", "adjusted", "95% interval"], rows)
    return Section(
        f"ATT by {by}", [grid, Points(notes + cautions)] if notes or cautions else [grid]
    )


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
    names = [*filter(None, [options.id, options.outcome]), *dropped]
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
