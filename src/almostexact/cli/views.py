"""Tables that only the command prints."""

import polars as pl

from almostexact.errors import shorten
from almostexact.estimation.effects import Effect, figure, interval_text
from almostexact.estimation.study import Study
from almostexact.reporting import tables
from almostexact.reporting.document import Grid, Points, Section

_PER_ARM = 3


def subgroups(table: pl.DataFrame, by: str, cautions: list[str]) -> Section:
    rows, notes = [], []
    for label, row in zip(table.to_series(), table.drop(table.columns[0]).to_dicts(), strict=True):
        effect = Effect("att", adjusted=True, level=0.95, **row)
        name = "(missing)" if label is None else shorten(str(label), 40)
        estimate = "-" if effect.estimate is None else figure(effect.estimate, effect.se)
        rows.append([name, f"{effect.n:,}", estimate, interval_text(effect)])
        notes += [f"{name}: {effect.note}"] * bool(effect.note)
    grid = Grid([shorten(by, 40), "units", "adjusted", "95% interval"], rows)
    return Section(f"ATT by {by}", [grid, *[Points(notes + cautions)] * bool(notes + cautions)])


def members(study: Study, row: int) -> list[Section]:
    """A unit beside the first few members of its group; nothing if it has none."""
    rows = tables.member_rows(study, row)
    own = tables.sample_row(study, row)
    treated = study.encoded.arms.treated
    if own is None or not len(rows):
        return []
    others = [
        int(r)
        for arm in (True, False)
        for r in rows[(treated[rows] == arm) & (rows != row)][:_PER_ARM]
    ]
    shown, (run, group) = [row, *others], study.shown.locate(study.shown.of_row[own])
    dropped = dict(
        zip(
            study.sample.names, run.groups.dropped(run.groups.set_of_group[[group]])[0], strict=True
        )
    )
    names = [*filter(None, [study.options.id, study.options.outcome]), *dropped]

    def cell(value: object) -> str:
        return (
            "(missing)"
            if value is None
            else f"{value:.6g}"
            if isinstance(value, float)
            else shorten(str(value), 14)
        )

    lines = [["row", *map(str, shown)]]
    lines += [
        [
            shorten(n, 22) + " *" * bool(dropped.get(n)),
            *map(cell, study.table.frame[n].gather(shown)),
        ]
        for n in names
    ]
    header = ["", "this unit", *("treated" if treated[other] else "control" for other in others)]
    parts: list[str | Grid] = [
        Grid(header, lines, len(header)),
        *["* not matched on"] * any(dropped.values()),
    ]
    return [Section(f"Members ({len(shown):,} of {len(rows):,})", parts)]
