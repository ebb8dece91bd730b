"""Write a study that is in memory: JSON, Parquet and plain arrays."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.memory import Memory, only_part
from almostexact.encoding.measures import measure_keys
from almostexact.importance.importance import Importance
from almostexact.matching.matches import Matches
from almostexact.matching.membership import Listed
from almostexact.reading.frames import plain_series
from almostexact.reporting import tables
from almostexact.runtime.writing import write_csv
from almostexact.storage import keys, models
from almostexact.storage.folder import Manifest
from almostexact.study import Study


def write(study: Study, staging: Path) -> Manifest:
    design, table, rows = study.design, study.design.backend.table, only_part(study.design.rows)
    write_csv(
        tables.units(study, Memory(replace(table, kind="polars", original=None))),
        staging / "units.csv",
    )
    write_csv(only_part(tables.group_frames(study)), staging / "groups.csv")
    pl.DataFrame(list(map(_storable, table.frame))).write_parquet(staging / "data.parquet")
    keys.level_table(design.encoder.covariates).write_parquet(staging / "levels.parquet")

    arrays: dict[str, Any] = {
        "included": rows.included,
        "treated": rows.treated,
        "known": rows.known,
    }
    assert study.rows is not None
    measures = only_part(study.rows.measures)
    arrays |= {key: measures[name] for name, key in measure_keys(study.options).items()}
    for k, modelled in enumerate(models.fitted(study)):
        arrays[keys.numbered("predictions", k)] = np.array(
            list(map(only_part, modelled.predictions))
        )
    arrays |= {
        f"cuts/{j}": c.cuts for j, c in enumerate(rows.data.covariates) if c.cuts is not None
    }
    imputed = [
        only_part(runs[0]).data for runs in design.imputations if len(design.imputations) > 1
    ]
    for number, own in enumerate([rows.data, *imputed]):
        arrays[f"sample/{number}/codes"] = own.codes
        arrays |= {
            f"sample/{number}/values/{j}": c.values
            for j, c in enumerate(own.covariates)
            if c.values is not None
        }
    importances = [*design.importances] * len(design.imputations)
    for number, (run, importance) in enumerate(zip(design.runs, importances, strict=True)):
        own_arrays = _run_arrays(only_part(run), importance)
        arrays |= {f"run/{number}/{name}": values for name, values in own_arrays.items()}
    np.savez(staging / "matches.npz", **arrays)

    return {
        "options": keys.write_options(study.options),
        "hints": keys.write_reading(study.reading),
        "table": {
            "kind": table.kind,
            "name": table.name,
            "file": table.file,
            "categorical": sorted(table.categorical),
            "problems": dict(table.problems),
            "index": None
            if table.original is None
            else _write_index(table.original.index, staging),
            "from_index": table.index,
        },
        "arms": design.encoder.labels,
        "excluded": design.row_counts.reasons,
        "covariates": [{"name": c.name, "numeric": c.numeric} for c in design.encoder.covariates],
        "imputations": len(imputed),
        "runs": list(map(keys.write_run, importances, design.stops)),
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


def _run_arrays(run: Matches, importance: Importance) -> dict[str, Any]:
    groups, members = run.groups, run.groups.membership
    arrays = {
        "held": run.held,
        "alone": importance.loss.alone(),
        "screened": importance.screened,
        "order": groups.layout.covariates,
        "group_of_row": groups.of_row,
        "set_of_group": groups.set_of_group,
        "dropped": np.packbits(groups.dropped(), axis=1),
        "losses": groups.losses,
        "scores": groups.scores,
    }
    if groups.pair_losses is not None:
        arrays |= {"pair_losses": groups.pair_losses, "doubt": np.array(groups.doubt or "")}
    if isinstance(members, Listed):
        arrays |= {"cell_of_row": members.cell_of_row, "cells": np.array(members.cells)}
        arrays |= {"bounds": members.block.bounds, "members": members.block.cells}
    return arrays
