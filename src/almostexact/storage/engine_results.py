"""The results that a study from an engine is saved with. In format 1 they are all that it has."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact.diagnostics.balance import balances
from almostexact.inference.estimates import Estimate
from almostexact.inference.questions import Question
from almostexact.inference.sums import EffectSums
from almostexact.inference.weights import ARMS
from almostexact.reporting import tables
from almostexact.reporting.summary import summary_of
from almostexact.storage import folder
from almostexact.storage.folder import Manifest
from almostexact.study import Results, Study

_NUMBERS = ("units", "used_noise", "lowest", "highest", "origin", "estimand", "adjust")
_ARRAYS = ("firsts", "seconds", "unseen", "noise", "powers", "used")
_EFFECTS = {
    Question(e, adjust): e if adjust else f"{e} unadjusted"
    for e in ARMS
    for adjust in (False, True)
}


def write(study: Study, staging: Path) -> Manifest:
    results = study.results
    for name in folder.ENGINE_TABLES if study.engine == "duckdb" else ():
        if name in results.files:
            shutil.copyfile(results.files[name], staging / f"{name}.parquet")
        else:
            _write_relation(getattr(tables, name)(study), staging / f"{name}.parquet")
    pairs = zip(ARMS, balances(study, list(ARMS)), strict=True)
    pl.concat([table.with_columns(estimand=pl.lit(name)) for name, table in pairs]).write_parquet(
        staging / "balance.parquet"
    )
    manifest: Manifest = {
        "version": 1,
        "engine": study.engine,
        "summary": summary_of(study),
        "effects": {},
    }
    options = study.options
    if options.outcome is not None and not (
        options.cluster or options.survey_strata or options.events
    ):
        for name, estimate in zip(_EFFECTS.values(), study.estimates(list(_EFFECTS)), strict=True):
            manifest["effects"][name] = {
                key: np.asarray(getattr(estimate.sums[0], key)).tolist()
                for key in (*_NUMBERS, *_ARRAYS)
            }
    if results.some_groups is not None and results.some_cates is not None:
        results.some_groups.write_parquet(staging / "sample.parquet")
        manifest["cates"] = results.some_cates.tolist()
    return manifest


def _write_relation(relation: Any, path: Path) -> None:
    import duckdb

    try:
        relation.write_parquet(str(path))
    except duckdb.IOException as error:
        raise OSError(str(error)) from error


def read(place: Path, manifest: Manifest, parts: dict[str, Path], prefix: str) -> Results:
    files = {name: place.resolve() / f"{prefix}{name}.parquet" for name in folder.ENGINE_TABLES}
    files = {name: path for name, path in files.items() if path.name in manifest["exports"]}
    for path in files.values():
        try:
            with path.open("rb") as file:
                pl.read_parquet_schema(file)
        except (OSError, pl.exceptions.PolarsError):
            raise folder.damaged(place, f"{path.name} cannot be read") from None
    summary, stored = manifest["summary"], pl.read_parquet(parts["balance"], glob=False)
    return Results(
        estimates={
            (summary["outcome"], key): Estimate(
                [_sums(manifest["effects"][name])], summary["binary_outcome"]
            )
            for key, name in _EFFECTS.items()
            if manifest["effects"]
        },
        balances={name: stored.filter(estimand=name).drop("estimand") for name in ARMS},
        summary=summary,
        warnings={"att": summary["warnings"]},
        files=files,
        some_cates=np.array(manifest["cates"]) if "cates" in manifest else None,
        some_groups=pl.read_parquet(parts["sample"], glob=False) if "sample" in parts else None,
    )


def _sums(stored: dict[str, Any]) -> EffectSums:
    values: dict[str, Any] = {key: np.array(stored[key]) for key in _ARRAYS}
    return EffectSums(**values, **{key: stored[key] for key in _NUMBERS})


def saved_table(path: Path) -> Any:
    try:
        from almostexact.backends.duckdb import as_relation
    except ImportError:
        return pl.scan_parquet(path, glob=False)
    return as_relation(path)
