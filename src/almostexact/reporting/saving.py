"""Write a study's state as JSON, Parquet and plain arrays. `loading` is its inverse."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact.estimation.run import Run
from almostexact.estimation.study import Study
from almostexact.matching.membership import Listed
from almostexact.reading.frames import plain_series
from almostexact.reporting import folder, report, tables
from almostexact.reporting.summary import Summary
from almostexact.reporting.writing import write_csv


def save(study: Study, summary: Summary, place: Path, page: Callable[[], str]) -> None:
    def write(staging: Path) -> folder.Manifest:
        report.write_exports(staging, summary, page())
        write_csv(tables.units(study), staging / "units.csv")
        write_csv(tables.groups(study), staging / "groups.csv")
        return _write_state(study, staging)

    folder.save(place, study.inputs, write)


def _write_state(study: Study, staging: Path) -> folder.Manifest:
    encoded, sample, table = study.encoded, study.sample, study.table
    frame = pl.DataFrame([_storable(c) for c in table.frame if c.name not in table.index])
    frame.write_parquet(staging / "data.parquet")
    levels = [
        covariate.levels.implode().alias(str(j)) for j, covariate in enumerate(sample.covariates)
    ]
    pl.DataFrame(levels).write_parquet(staging / "levels.parquet")

    arrays: dict[str, Any] = {
        "included": encoded.included,
        "treated": encoded.arms.treated,
        "known": encoded.arms.known,
    }
    arrays |= {} if sample.outcome is None else {"outcome": sample.outcome}
    arrays |= {f"cuts/{j}": c.cuts for j, c in enumerate(sample.covariates) if c.cuts is not None}
    imputed = [analysis.sample for analysis in study.analyses if analysis.sample is not sample]
    for number, own in enumerate([sample, *imputed]):
        arrays[f"sample/{number}/codes"] = own.codes
        arrays |= {
            f"sample/{number}/values/{j}": c.values
            for j, c in enumerate(own.covariates)
            if c.values is not None
        }
    for number, run in enumerate(study.runs):
        arrays |= {f"run/{number}/{name}": values for name, values in _run_arrays(run).items()}
    np.savez(staging / "matches.npz", **arrays)

    return {
        "options": study.options.as_dict(),
        "hints": study.hints.given(),
        "table": {
            "kind": table.kind,
            "name": table.name,
            "file": table.file,
            "categorical": sorted(table.categorical),
            "problems": dict(table.problems),
            "index": None
            if table.original is None
            else _write_index(table.original.index, staging),
        },
        "arms": encoded.arms.labels,
        "excluded": encoded.excluded,
        "covariates": [{"name": c.name, "numeric": c.numeric} for c in sample.covariates],
        "imputations": len(imputed),
        "runs": [
            {
                "source": run.importance.source,
                "errors": run.importance.loss.errors,
                "warnings": run.importance.warnings,
                "stop": run.groups.stop,
            }
            for run in study.runs
        ],
        "holdout_rows": study.holdout_rows,
        "notices": study.notices,
    }


def _storable(column: pl.Series) -> pl.Series:
    """Parquet has no type for Python's objects, or for a struct without fields."""
    if column.dtype != pl.Object and "Struct({})" not in str(column.dtype):
        return column
    texts = [None if value is None else str(value) for value in column.to_list()]
    return pl.Series(column.name, texts, pl.String)


def _write_index(index: Any, staging: Path) -> list[str | None]:
    levels = [
        plain_series(index.get_level_values(k).to_series()).alias(str(k))
        for k in range(index.nlevels)
    ]
    pl.DataFrame(levels).write_parquet(staging / "index.parquet")
    return [None if name is None else str(name) for name in index.names]


def _run_arrays(run: Run) -> dict[str, Any]:
    groups, members = run.groups, run.groups.membership
    arrays = {
        "held": run.held,
        "alone": run.importance.loss.alone(),
        "screened": run.importance.screened,
        "order": groups.layout.covariates,
        "group_of_row": groups.of_row,
        "set_of_group": groups.set_of_group,
        "dropped": np.packbits(groups.dropped(), axis=1),
        "losses": groups.losses,
        "scores": groups.scores,
    }
    if isinstance(members, Listed):
        arrays |= {"cell_of_row": members.cell_of_row, "cells": np.array(members.cells)}
        arrays |= {"bounds": members.block.bounds, "members": members.block.cells}
    return arrays
