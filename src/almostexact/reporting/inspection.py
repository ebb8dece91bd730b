"""How each column of a file would be read and used."""

from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding.arms import read_arms
from almostexact.encoding.levels import Rule, encode_column, tidy
from almostexact.encoding.outcome import read_outcome
from almostexact.encoding.selection import unusable
from almostexact.errors import InputError, count, listing, shorten
from almostexact.options import DEFAULT_BINS
from almostexact.reading.table import Table
from almostexact.reporting.document import Grid, Points, Section

_LEFT_OUT = {"identifiers": "an identifier", "empty": "empty", "unnamed": "no name"}


def inspect(
    table: Table, treatment: str | None, outcome: str | None, treated: str | None
) -> dict[str, Any]:
    for name, role in ((treatment, "Treatment column"), (outcome, "Outcome column")):
        if name is not None:
            table.labels(name, role)
    columns = []
    for column in table.frame:
        entry = {
            "column": column.name,
            "type": _kind(column),
            "missing": column.null_count(),
            "problem": None,
        }
        try:
            if column.name == treatment:
                labels = read_arms(table, column.name, treated).labels
                entry |= {
                    "use": "treatment",
                    "values": f"treated: {labels[1]}; control: {labels[0]}",
                }
            elif column.name == outcome:
                values = read_outcome(table, column.name)[0]
                entry |= {
                    "use": "outcome",
                    "values": f"{np.fmin.reduce(values):g} to {np.fmax.reduce(values):g}",
                }
            else:
                entry |= _as_covariate(table, column.name)
        except InputError as error:
            entry |= {"use": "needs a decision", "values": "", "problem": str(error)}
        columns.append(entry)
    return {
        "source": table.name,
        "rows": table.frame.height,
        "columns": columns,
        "notices": table.inferred(table.frame.columns),
    }


def _kind(column: pl.Series) -> str:
    dtype = column.dtype
    if dtype.is_numeric():
        return "whole number" if dtype.is_integer() else "number"
    return (
        "date or time" if dtype.is_temporal() else "true/false" if dtype == pl.Boolean else "text"
    )


def _as_covariate(table: Table, name: str) -> dict[str, str]:
    if reason := unusable(table, name):
        return {
            "use": f"left out: {_LEFT_OUT[reason]}",
            "values": listing(table.frame[name].drop_nulls().head(3)),
        }
    rule = Rule(DEFAULT_BINS, categorical=name in table.categorical)
    covariate = encode_column(tidy(table.column(name, "Column")), rule)[0]
    size = count(covariate.size, "level" if covariate.cuts is None else "bin")
    return {"use": f"covariate, {size}", "values": "; ".join(map(str, covariate.levels.head(8)))}


def sections(found: dict[str, Any]) -> list[Section]:
    columns = found["columns"]
    rows = [
        [
            shorten(c["column"], 24),
            c["type"],
            f"{c['missing']:,}",
            c["use"],
            shorten(c["values"], 32),
        ]
        for c in columns
    ]
    title = f"{found['source']}: {count(found['rows'], 'row')}, {count(len(columns), 'column')}"
    lists = {
        "To decide before these columns are used": [c["problem"] for c in columns if c["problem"]],
        "Inferred": found["notices"],
    }
    grid = Grid(["column", "read as", "missing", "use", "values"], rows, labels=5)
    return [
        Section(title, [grid]),
        *(Section(name, [Points(items)]) for name, items in lists.items() if items),
    ]
