"""Save any study, and load one in any released format."""

import importlib.util
import json
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import polars as pl

from almostexact.backends.memory import only_part
from almostexact.backends.partitioned import Partitioned, Single
from almostexact.comparisons import Comparisons
from almostexact.reporting.overview import overview_of
from almostexact.reporting.report import Report
from almostexact.reporting.summary import summary_of
from almostexact.runtime.arrays import Ints
from almostexact.runtime.locks import locked
from almostexact.storage import (
    engine_results,
    folder,
    keys,
    memory_reader,
    memory_writer,
    models,
    paper_files,
)
from almostexact.storage.folder import Manifest
from almostexact.storage.provenance import provenance
from almostexact.study import Results, Study

_INPUT = ("data", "index")


def save(study: Study | Comparisons, place: Path, render: Callable[[], Report]) -> list[str]:
    """Gives warnings."""

    def write(staging: Path, further: Path) -> Manifest:
        summary, report = (
            summary_of(study) if isinstance(study, Study) else overview_of(study),
            render(),
        )
        (staging / "report.html").write_text(report.html, "utf-8", "backslashreplace", newline="\n")
        (staging / "summary.json").write_text(json.dumps(summary, indent=2), "utf-8")
        manifest = (
            _write(study, staging) if isinstance(study, Study) else _write_arms(study, staging)
        )
        manifest["provenance"] = provenance(study, summary["settings"], staging)
        paper_files.write(study, report, manifest["provenance"], further)
        return manifest

    arms = 0 if isinstance(study, Study) else len(study.studies)
    kept = folder.save(place, study.inputs, write, folder.exports_of(study.engine, arms))
    return [
        f"Not written: {name} is a file of your own in {str(place)!r}. To get the study's, move yours "
        "away and save again."
        for name in kept
    ]


def _write(study: Study, staging: Path, common: Partitioned[Ints] | None = None) -> Manifest:
    manifest = _write_rows(study, staging, common)
    if study.rows is None:
        return manifest
    if study.options.propensity is not None or not study.options.linear:
        models.write(study, staging)
    return manifest | {"version": folder.VERSION, "source": keys.write_source(study.source)}


def _write_rows(study: Study, staging: Path, common: Partitioned[Ints] | None) -> Manifest:
    if study.engine == "memory":
        if common is not None:
            pl.DataFrame({"row": only_part(common)}).write_parquet(staging / "common.parquet")
        return memory_writer.write(study, staging)
    manifest = engine_results.write(study, staging)
    if study.results.some_groups is not None:  # it came in format 1, without rows
        return manifest
    from almostexact.storage import engine_rows

    return manifest | engine_rows.write(study, staging, common)


def _write_arms(study: Comparisons, staging: Path) -> Manifest:
    """Each arm's files have its prefix. Only the first has the input."""
    manifests, own = [], staging / "arm"
    for k, (arm, common) in enumerate(zip(study.studies, study.common, strict=True)):
        own.mkdir()
        manifests.append(_write(arm, own, common))
        for path in list(own.iterdir()):
            if k == 0 or path.stem not in _INPUT:
                path.rename(staging / f"{folder.arm_prefix(k)}{path.name}")
        shutil.rmtree(own)
    study.arms.to_frame("arm").write_parquet(staging / "arms.parquet")
    options, summary = keys.write_options(study.options), overview_of(study)
    return {"version": folder.VERSION, "options": options, "summary": summary, "studies": manifests}


def load(place: Path) -> Study | Comparisons:
    with locked(place, shared=True):
        manifest, parts = folder.open_study(place)
        try:
            return (_read_arms if "studies" in manifest else _read)(place, manifest, parts)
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


def _read_arms(place: Path, manifest: Manifest, parts: dict[str, Path]) -> Comparisons:
    studies, common = [], list[Partitioned[Ints]]()
    shared = {role: parts[key] for role in _INPUT if (key := folder.arm_prefix(0) + role) in parts}
    common_keys = {key: manifest[key] for key in ("exports", "written_by", "provenance")}
    for k, described in enumerate(manifest["studies"]):
        prefix = folder.arm_prefix(k)
        own = shared | {
            role.removeprefix(prefix): path
            for role, path in parts.items()
            if role.startswith(prefix)
        }
        studies.append(study := _read(place, described | common_keys, own, prefix))
        if study.engine == "memory" or study.rows is None:
            common.append(Single(pl.read_parquet(own["common"], glob=False)["row"].to_numpy()))
        else:
            from almostexact.storage import engine_rows

            common.append(engine_rows.read_common(study, described, own))
    arms, results = (
        pl.read_parquet(parts["arms"], glob=False)["arm"],
        Results(summary=manifest["summary"]),
    )
    return Comparisons(keys.read_options(manifest["options"]), arms, studies, common, results)


def _read(place: Path, manifest: Manifest, parts: dict[str, Path], prefix: str = "") -> Study:
    recorded = manifest.get("provenance", {"versions": {"almostexact": manifest["written_by"]}})
    source = keys.read_source(manifest.get("source", {}), recorded)
    if "engine" not in manifest:
        return replace(memory_reader.read(manifest, parts), source=source)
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
        results=engine_results.read(place, manifest, parts, prefix),
        source=source,
    )
