"""What each command does, once its flags are values."""

import json
import shutil
from pathlib import Path
from typing import Any

from almostexact import api
from almostexact.cli import views
from almostexact.cli.terminal import say
from almostexact.errors import InputError, option
from almostexact.estimation.subgroups import subgroup_effects
from almostexact.pipeline import input_files
from almostexact.reading.frames import read_table
from almostexact.reading.hints import parse_hints
from almostexact.reporting import folder, inspection, tables, text
from almostexact.reporting.document import WIDTH, as_text, printable
from almostexact.runtime.locks import locked


def match(
    file: str, by: str | None, out: str | None, confidential: bool, as_json: bool, **options: Any
) -> None:
    sharded = options["engine"] not in (None, "memory")
    if sharded and by is not None:
        raise InputError(
            f"The {options['engine']} engine does not offer {option('by')}. Leave it out."
        )
    if out is not None:  # before long work, not after it
        exports = folder.DUCKDB_EXPORTS if sharded else folder.EXPORTS
        place = Path(out).expanduser()
        with locked(place, shared=True):
            folder.check_destination(place, input_files(file, options["holdout"]), exports)
    elif confidential:
        raise InputError(
            f"{option('confidential')} is about the report, which only {option('out')} writes."
        )
    result = api.match(file, **options)
    summary = result.to_dict()
    sections = text.sections(summary)
    if by is not None:
        table, cautions = subgroup_effects(result._study, by, "att", True, None, 0.95)
        summary["subgroups"] = json.loads(table.write_json())
        sections.append(views.subgroups(table, by, cautions))
    try:
        if not as_json:
            say(as_text(sections, _width()))
    finally:  # the run is kept even if its summary cannot be printed
        if out is not None:
            saved = result.save(out, confidential=confidential, by=by)
    if as_json:
        say(json.dumps(summary, indent=2))
    elif out is not None:
        say(f"\nReport: {printable(str(saved / 'report.html'))}")


def inspect(file: str, as_json: bool, **options: Any) -> None:
    roles = options["treatment"], options["outcome"]
    table = read_table(file, parse_hints(options)).answering_to(filter(None, roles))
    found = inspection.inspect(table, *roles, options["treated"])
    say(json.dumps(found, indent=2) if as_json else as_text(inspection.sections(found), _width()))


def explain(place: str, unit: str, by_row: bool) -> None:
    result = api.load(place)
    study = result._study
    positional = (by_row or study.options.id is None) and unit.removeprefix("-").isdecimal()
    row = tables.input_row(study, int(unit) if positional else unit)
    say("\n\n".join(filter(None, [result.explain(row), as_text(views.members(study, row))])))


def _width() -> int:
    return max(min(shutil.get_terminal_size((WIDTH, 24)).columns, WIDTH), 40)
