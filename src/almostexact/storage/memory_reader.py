"""Read a study that was in memory. Nothing is learned or searched again, and no code is loaded."""

import importlib.util
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.memory import Memory
from almostexact.backends.partitioned import Single
from almostexact.encoding.data import Covariate, EncodedData, EncodedRows
from almostexact.encoding.encode import RowCounts, by_arm
from almostexact.encoding.encoder import Encoder, treatment_values
from almostexact.encoding.levels import pivot_of
from almostexact.encoding.measures import measure_keys
from almostexact.inference.design import Design
from almostexact.matching.groups import Groups
from almostexact.matching.matches import Matches
from almostexact.matching.membership import Agreement, Block, Listed, Membership
from almostexact.matching.packing import Layout
from almostexact.matching.profiles import collapse
from almostexact.reading.table import Table, to_pandas
from almostexact.storage import keys, models
from almostexact.storage.folder import Manifest
from almostexact.study import Study

Arrays = Mapping[str, np.ndarray]


def read(manifest: Manifest, parts: dict[str, Path]) -> Study:
    with np.load(parts["matches"], allow_pickle=False) as stored:
        arrays = dict(stored)
    design = _design(manifest, parts, arrays)
    measures = {name: arrays[key] for name, key in measure_keys(design.options).items()}
    rows = models.read(design, Single(measures), parts, lambda key: list(map(Single, arrays[key])))
    reading, notices = keys.read_reading(manifest["hints"]), tuple(manifest["notices"])
    return Study(design.options, reading, "memory", rows, manifest["holdout_rows"], notices)


def _design(manifest: Manifest, parts: dict[str, Path], arrays: Arrays) -> Design:
    options, table = keys.read_options(manifest["options"]), _table(manifest["table"], parts)
    levels = pl.read_parquet(parts["levels"], glob=False)
    observed, *imputed = (
        _data(manifest, levels, arrays, k) for k in range(manifest["imputations"] + 1)
    )
    completed, described = imputed or [observed], manifest["runs"]
    each, own = (
        len(described) // len(completed),
        [_under(arrays, f"run/{k}/") for k in range(len(described))],
    )
    runs = [Single(_run(completed[k // each], run, own[k])) for k, run in enumerate(described)]
    rows = EncodedRows(observed, arrays["treated"], arrays["known"], arrays["included"])
    covariates = tuple(replace(covariate, values=None) for covariate in observed.covariates)
    values = treatment_values(table, options.treatment)
    treated, controls = (
        values.filter(own).unique() for own in (rows.treated, rows.known & ~rows.treated)
    )
    return Design(
        options,
        Memory(table),
        Encoder(options, covariates, treated, tuple(manifest["arms"]), (), controls),
        RowCounts(
            len(rows.known),
            by_arm(observed.treated),
            by_arm(rows.treated[rows.known]),
            manifest["excluded"],
        ),
        Single(rows),
        [runs[start : start + each] for start in range(0, len(runs), each)],
        [
            keys.read_importance(described[k], observed.names, own[k]["alone"], own[k]["screened"])
            for k in range(each)
        ],
        [run["stop"] for run in described],
    )


def _under(arrays: Arrays, prefix: str) -> Arrays:
    return {
        name.removeprefix(prefix): values
        for name, values in arrays.items()
        if name.startswith(prefix)
    }


def _table(described: dict[str, Any], parts: dict[str, Path]) -> Table:
    table = Table(
        pl.read_parquet(parts["data"], glob=False),
        described["kind"],
        described["name"],
        categorical=frozenset(described["categorical"]),
        problems=described["problems"],
        file=described["file"],
    )
    if table.kind != "pandas":
        return table
    if importlib.util.find_spec("pandas") is None:
        return replace(table, kind="polars")
    index = to_pandas(pl.read_parquet(parts["index"], glob=False))
    labels = index.set_index(list(index.columns)).index.set_names(described["index"])
    taken = described.get("from_index", [])
    original = table.frame.to_pandas().drop(columns=taken).set_axis(labels)
    return replace(table, original=original, index=tuple(taken))


def _data(manifest: Manifest, levels: pl.DataFrame, arrays: Arrays, number: int) -> EncodedData:
    own, covariates = _under(arrays, f"sample/{number}/"), []
    for j, (described, codes) in enumerate(zip(manifest["covariates"], own["codes"], strict=True)):
        labels = levels[str(j)][0]
        _require(codes.max() <= len(labels))
        gaps = bool(codes.max() == len(labels))
        cuts = arrays.get(f"cuts/{j}")
        values = own.get(f"values/{j}")
        pivot = pivot_of(arrays.get(f"sample/0/values/{j}", np.zeros(0)))
        covariates.append(
            Covariate(described["name"], labels, gaps, described["numeric"], cuts, values, pivot)
        )
    treated = arrays["treated"][arrays["included"]]
    _require(own["codes"].shape[1] == len(treated))
    return EncodedData(tuple(covariates), own["codes"], treated)


def _require(condition: object) -> None:
    """Kernels check no bounds, so what they index with is checked here."""
    if not condition:
        raise IndexError("an index is out of range")


def _run(data: EncodedData, described: dict[str, Any], arrays: Arrays) -> Matches:
    _require(arrays["order"].min() >= 0)
    layout = Layout.plan(data.covariates, arrays["order"].tolist())
    sets = layout.sets(np.unpackbits(arrays["dropped"], axis=1, count=layout.count).view(bool))
    of_row, set_of_group = arrays["group_of_row"], arrays["set_of_group"]
    membership: Membership
    if "members" in arrays:
        cells, bounds, members = int(arrays["cells"]), arrays["bounds"], arrays["members"]
        _require(bounds.max() <= len(members) and members.max(initial=0) <= cells)
        _require(
            len(bounds) == 2 * len(set_of_group) + 1 and bounds.dtype == members.dtype == np.uint32
        )
        membership = Listed(cells, arrays["cell_of_row"], Block(0, bounds, members))
    else:
        profiles = collapse(data, ~arrays["held"], layout)
        examples = np.zeros(len(set_of_group), np.int64)
        examples[of_row[of_row >= 0]] = profiles.of_row[of_row >= 0]
        kept = layout.kept_fields(sets)[:, set_of_group]
        membership = Agreement(profiles, profiles.keys()[:, examples] & kept, kept)
    groups = Groups(
        of_row,
        set_of_group,
        sets,
        arrays["losses"],
        arrays["scores"],
        described["stop"],
        layout,
        membership,
        arrays.get("pair_losses"),
        str(arrays.get("doubt", "")) or None,
    )
    return Matches(data, arrays["held"], groups)
