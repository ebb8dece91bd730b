"""The files of a saved study that go into a paper. `load` reads none of them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from almostexact.comparisons import Comparisons
from almostexact.diagnostics.balance import balances
from almostexact.inference.weights import ARMS
from almostexact.reading.table import make_room
from almostexact.reporting import exports, paper_tables, tables
from almostexact.reporting.report import Report
from almostexact.runtime.writing import write_csv
from almostexact.storage.folder import arm_prefix
from almostexact.study import Study


def write(
    whole: Study | Comparisons, report: Report, provenance: Mapping[str, Any], place: Path
) -> None:
    several = isinstance(whole, Comparisons)
    studies = whole.studies if isinstance(whole, Comparisons) else [whole]
    for k, study in enumerate(studies):
        prefix = arm_prefix(k) if several else ""
        write_csv(_balance(study), place / f"{prefix}balance.csv")
        if study.engine == "memory":
            write_csv(_weights(study), place / f"{prefix}weights.csv")
        for picture in report.pictures[k]:
            (place / f"{prefix}figure-{picture.name}.svg").write_bytes(picture.svg)
    sections = {}
    if studies[0].rows is not None:
        sections["table1"] = paper_tables.baseline(whole, "att")
    if whole.options.outcome is not None:
        sections["effects"] = [paper_tables.effects_section(whole)]
        write_csv(paper_tables.effects(whole), place / "effects.csv")
    for name, own in sections.items():
        for ending, writer in exports.WRITERS.items():
            (place / f"{name}{ending}").write_bytes(writer(own))
    texts = {
        "methods.txt": report.methods.as_text(),
        "references.bib": report.methods.bibtex(),
        "provenance.json": json.dumps(provenance, indent=2) + "\n",
    }
    for name, text in texts.items():
        (place / name).write_text(text, "utf-8", "backslashreplace", newline="\n")


def _balance(study: Study) -> pl.DataFrame:
    pairs = zip(ARMS, balances(study, list(ARMS)), strict=True)
    return pl.concat(own.select(pl.lit(name).alias("estimand"), pl.all()) for name, own in pairs)


def _weights(study: Study) -> pl.DataFrame:
    weights = {f"weight_{estimand}": tables.weights(study, estimand, None) for estimand in ARMS}
    table = pl.DataFrame(weights).with_row_index("row")
    if (name := study.options.id) is not None:
        ids = study.design.backend.table.frame[name]
        table.insert_column(1, ids.alias(make_room([name], table.columns).get(name, name)))
    return table
