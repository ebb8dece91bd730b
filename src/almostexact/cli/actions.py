"""What each command does, once its flags are values."""

import json
import shutil
from pathlib import Path
from typing import Any

from almostexact import api
from almostexact.cli import views
from almostexact.cli.terminal import say
from almostexact.comparisons import Comparisons
from almostexact.errors import InputError, option
from almostexact.inference.questions import Question
from almostexact.options.declaration import parse
from almostexact.pipeline import input_files
from almostexact.reading.frames import read_table
from almostexact.reading.read_options import ReadOptions
from almostexact.reporting import inspection, lookup
from almostexact.reporting.document import WIDTH, as_text, printable
from almostexact.runtime.locks import locked
from almostexact.storage import folder


def match(
    file: str, by: str | None, out: str | None, confidential: bool, as_json: bool, **options: Any
) -> None:
    if out is not None:  # before long work, not after it
        exports = folder.EXPORTS.get(str(options["engine"]).lower(), folder.EXPORTS["memory"])
        place = Path(out).expanduser()
        with locked(place, shared=True):
            folder.check_destination(place, input_files(file, options.get("holdout")), exports)
    elif confidential:
        raise InputError(
            f"{option('confidential')} is about the report, which only {option('out')} writes."
        )
    result = api.match(file, **options)
    summary = result.to_dict()
    sections = result._sections()
    if by is not None:
        checked = result._whole.options
        scale = "hazard" if checked.outcome in checked.events else "difference"
        table, cautions = result._by_subgroup(Question(scale=scale), None, by)
        summary["subgroups"] = json.loads(table.write_json())
        sections += views.subgroups(result._whole, table, by, scale, cautions)
    try:
        if not as_json:
            say(as_text(sections, _width()))
    finally:  # the run is kept even if its summary cannot be printed
        if out is not None:
            cautions = result._save(place, confidential, by)
    if as_json:
        say(json.dumps(summary, indent=2))
    elif out is not None:
        say("\n".join(["", *map(printable, [*cautions, f"Report: {place / 'report.html'}"])]))


def inspect(
    file: str, treatment: str | None, outcome: str | None, as_json: bool, **options: Any
) -> None:
    table = read_table(file, parse(ReadOptions, options, treatment=treatment))
    table = table.answering_to(filter(None, [treatment, outcome]))
    found = inspection.inspect(table, treatment, outcome, options["treated"])
    say(json.dumps(found, indent=2) if as_json else as_text(inspection.sections(found), _width()))


def explain(place: str, unit: str, by_row: bool) -> None:
    result = api.load(place)
    whole = result._whole
    positional = (by_row or whole.options.id is None) and unit.removeprefix("-").isdecimal()
    given = int(unit) if positional else unit
    parts = [result.explain(given)]
    for study in whole.studies if isinstance(whole, Comparisons) else [whole]:
        parts.append(as_text(views.members(study.design, lookup.find_unit(study, given))))
    say("\n\n".join(filter(None, parts)))


def _width() -> int:
    return max(min(shutil.get_terminal_size((WIDTH, 24)).columns, WIDTH), 40)
