"""Save any study, and load one in any released format."""

import importlib.util
import json
import zipfile
from collections.abc import Callable
from pathlib import Path

import polars as pl

from almostexact.reporting.summary import summary_of
from almostexact.runtime.locks import locked
from almostexact.storage import engine_results, folder, keys, memory_reader, memory_writer, models
from almostexact.storage.folder import Manifest
from almostexact.study import Study


def save(study: Study, place: Path, report: Callable[[], str]) -> None:
    def write(staging: Path) -> Manifest:
        (staging / "report.html").write_text(report(), "utf-8", "backslashreplace", newline="\n")
        (staging / "summary.json").write_text(json.dumps(summary_of(study), indent=2), "utf-8")
        manifest = _write_rows(study, staging)
        if keys.needs_format_3(study.options):
            models.write(study, staging)
            manifest["version"] = 3
        return manifest

    folder.save(place, study.inputs, write, folder.EXPORTS[study.engine])


def _write_rows(study: Study, staging: Path) -> Manifest:
    if study.engine == "memory":
        return memory_writer.write(study, staging)
    manifest = engine_results.write(study, staging)
    if study.results.some_groups is not None:  # it came in format 1, without rows
        return manifest
    from almostexact.storage import engine_rows

    return manifest | engine_rows.write(study, staging)


def load(place: Path) -> Study:
    with locked(place, shared=True):
        manifest, parts = folder.open_study(place)
        try:
            if "engine" in manifest:
                return _from_engine(place, manifest, parts)
            return memory_reader.read(manifest, parts)
        except (
            KeyError,
            TypeError,
            IndexError,
            AssertionError,
            OSError,
            zipfile.BadZipFile,
            pl.exceptions.PolarsError,
        ) as error:
            raise folder.damaged(place, f"its parts do not fit together ({error!r})") from error


def _from_engine(place: Path, manifest: Manifest, parts: dict[str, Path]) -> Study:
    summary, rows = manifest["summary"], None
    options = keys.read_options(manifest.get("options", summary["settings"]))
    if manifest["version"] > 1 and importlib.util.find_spec("duckdb"):
        from almostexact.storage import engine_rows

        rows = engine_rows.read(options, manifest, parts)
    return Study(
        options,
        keys.read_reading(summary["settings"]),
        manifest["engine"],
        rows,
        summary["holdout_rows"],
        tuple(summary["notices"]),
        results=engine_results.read(place, manifest, parts),
    )
