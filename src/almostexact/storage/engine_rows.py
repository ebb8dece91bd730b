"""The rows and matches of a study from an engine, which format 2 adds. DuckDB reads them back."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from almostexact.backends.engine import ROW, ROWS, portable, row_numbers
from almostexact.backends.partitioned import Partitioned
from almostexact.backends.workspace import Folder, Piece
from almostexact.encoding.data import Covariate
from almostexact.encoding.encode import RowCounts
from almostexact.encoding.encoder import Encoder
from almostexact.encoding.row_format import RowFormat
from almostexact.inference.design import Design
from almostexact.inference.measured import Measured
from almostexact.matching.packing import Layout
from almostexact.matching.sharded_matches import (
    ShardedMatches,
    group_schema,
    row_schema,
    value_schema,
)
from almostexact.options import Options
from almostexact.reading.table import Table, to_arrow
from almostexact.runtime.arrays import Floats, Ints
from almostexact.storage import keys, models
from almostexact.storage.folder import Manifest
from almostexact.study import Study

_SMALL_FILE = 1 << 23  # bytes, up to which a part is read into memory
_LIMIT = 4 * 10**9


def write(study: Study, staging: Path, common: Partitioned[Ints] | None) -> Manifest:
    """`common` has the rows of the controls that all of several arms matched."""
    design, encoder, sharded = study.design, study.design.encoder, study.design.sharded
    assert sharded is not None
    engine, table, importance = sharded.engine, sharded.engine.table, design.importances[0]
    levels = keys.level_table(encoder.covariates).with_columns(
        encoder.treated_values.implode().alias("treated")
    )
    if encoder.control_values is not None:
        levels = levels.with_columns(encoder.control_values.implode().alias("control"))
    levels.write_parquet(staging / "levels.parquet")
    stored = {
        "rows": (sharded.row_table, row_schema(sharded.form)),
        "matches": (sharded.group_table, group_schema(sharded.layout, counted=True)),
    }
    for k, modelled in enumerate(models.fitted(study)):
        predictions = sharded.by_row(modelled.predictions[0], 2)
        stored[keys.numbered("predictions", k)] = predictions, value_schema(2)
    if common is not None:
        stored["common"] = common.map(lambda rows: pl.DataFrame({ROW: rows})), ROWS
    sizes = {
        name: _write_parts(
            ((part, portable(own, schema)) for part, own in engine.stream(frames)),
            schema,
            staging / f"{name}.parquet",
        )
        for name, (frames, schema) in stored.items()
    }
    sizes["data"] = _write_parts(engine.stream(engine.input_chunks()), {}, staging / "data.parquet")
    counts = design.row_counts
    return {
        "options": keys.write_options(study.options),
        "table": {
            "name": table.name,
            "file": table.file,
            "columns": table.frame.columns,
            "categorical": sorted(table.categorical),
            "problems": dict(table.problems),
        },
        "partitions": sizes,
        "shards": {
            "count": sharded.shards,
            "stride": sharded.stride,
            "order": sharded.layout.covariates.tolist(),
        },
        "counts": {
            "rows": counts.rows,
            "included": counts.included.tolist(),
            "known": counts.known.tolist(),
        },
        "excluded": counts.reasons,
        "arms": encoder.labels,
        "covariates": [
            {
                "name": c.name,
                "numeric": c.numeric,
                "has_missing": c.has_missing,
                "cuts": None if c.cuts is None else c.cuts.tolist(),
                "pivot": c.pivot,
                "alone": alone,
                "screened": screened,
            }
            for c, alone, screened in zip(
                encoder.covariates,
                design.losses_alone.tolist(),
                design.screened.tolist(),
                strict=True,
            )
        ],
        "runs": [keys.write_run(importance, None)],
    }


def _write_parts(
    parts: Iterable[tuple[int, pl.DataFrame]], schema: dict[str, Any], path: Path
) -> list[tuple[int, int]]:
    """One after another. Gives the number and the rows of each."""
    sizes, writer = [], None
    try:
        for part, frame in parts:
            data = to_arrow(frame)
            writer = writer or pq.ParquetWriter(path, data.schema, compression="zstd")
            writer.write_table(data)
            sizes.append((part, frame.height))
    finally:
        if writer is not None:
            writer.close()
    if writer is None:
        pl.DataFrame(schema=schema).write_parquet(path)
    return sizes


def read(options: Options, manifest: Manifest, parts: dict[str, Path]) -> Measured:
    from almostexact.backends.duckdb import DuckDB

    described, sizes, counts = manifest["table"], manifest["partitions"], manifest["counts"]
    columns = pl.scan_parquet(parts["data"], glob=False).head(0).collect().drop(ROW)
    table = Table(
        pl.DataFrame(
            [c.alias(name) for name, c in zip(described["columns"], columns, strict=True)]
        ),
        name=described["name"],
        categorical=frozenset(described["categorical"]),
        problems=described["problems"],
        file=described["file"],
    )
    engine, chunks = DuckDB(table, _LIMIT), dict(sorted(map(tuple, sizes["data"])))
    pieces = _pieces(parts["data"], sizes["data"])
    starts = np.cumsum([0, *chunks.values()])[:-1]
    engine.restore_input({k: pieces[part] for k, part in enumerate(chunks)}, starts, counts["rows"])

    levels, own = pl.read_parquet(parts["levels"], glob=False), manifest["covariates"]
    covariates = tuple(
        Covariate(
            c["name"],
            levels[str(j)][0],
            c["has_missing"],
            c["numeric"],
            None if c["cuts"] is None else np.array(c["cuts"]),
            None,
            tuple(c["pivot"]),
        )
        for j, c in enumerate(own)
    )
    controls = levels["control"][0] if "control" in levels.columns else None
    encoder = Encoder(
        options, covariates, levels["treated"][0], tuple(manifest["arms"]), (), controls
    )
    shards = manifest["shards"]
    form, layout = RowFormat.of(encoder), Layout.plan(covariates, shards["order"])
    rows = engine.restore(_pieces(parts["rows"], sizes["rows"]), row_schema(form), [ROW])
    groups = engine.restore(
        _pieces(parts["matches"], sizes["matches"]), group_schema(layout, counted=True), ["group"]
    )
    sharded = ShardedMatches(engine, form, layout, shards["count"], shards["stride"], rows, groups)
    alone, screened = (np.array([c[key] for c in own]) for key in ("alone", "screened"))
    design = Design(
        options,
        engine,
        encoder,
        RowCounts(
            counts["rows"],
            np.array(counts["included"]),
            np.array(counts["known"]),
            manifest["excluded"],
        ),
        sharded.rows,
        [[sharded.matches]],
        [keys.read_importance(manifest["runs"][0], encoder.names, alone, screened)],
        [None],
        sharded,
    )

    def predictions(key: str) -> list[Partitioned[Floats]]:
        return [
            sharded.values_in(
                engine.restore(_pieces(parts[key], sizes[key]), value_schema(2), [ROW]), 2
            )
        ]

    return models.read(design, sharded.measures, parts, predictions)


def read_common(study: Study, manifest: Manifest, parts: dict[str, Path]) -> Partitioned[Ints]:
    from almostexact.backends.duckdb import DuckDB

    engine, pieces = (
        study.design.backend,
        _pieces(parts["common"], manifest["partitions"]["common"]),
    )
    assert isinstance(engine, DuckDB)
    return engine.restore(pieces, ROWS, [ROW]).map(row_numbers)


def _pieces(path: Path, sizes: list[list[int]]) -> dict[int, list[Piece]]:
    """They do not depend on the saved folder, which a later save may change."""
    ends = np.cumsum([0, *(rows for _, rows in sizes)]).tolist()
    spans = {part: slice(ends[k], ends[k + 1]) for k, (part, _) in enumerate(sizes)}
    if path.stat().st_size <= _SMALL_FILE:
        frame = pl.read_parquet(path, glob=False)
        return {part: [Piece(frame[span])] for part, span in spans.items()}
    folder = Folder()
    try:
        os.link(path, folder.path / path.name)
    except OSError:
        shutil.copyfile(path, folder.path / path.name)
    return {part: [Piece(folder.path / path.name, folder, span)] for part, span in spans.items()}
