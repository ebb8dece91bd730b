"""The commands and their flags."""

from typing import Annotated, Any

import typer

import almostexact as ae
from almostexact.cli import values
from almostexact.cli.flags import flag, with_flags
from almostexact.cli.terminal import attended, say
from almostexact.options import COLUMNS, DESIGNS, EngineOptions, Options
from almostexact.options.declaration import declared
from almostexact.reading.read_options import ReadOptions

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"almostexact {ae.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Causal inference by almost-exact matching."""


Text = str | None
OUTPUT = "Output"
_FORMATS = (
    "CSV, JSON, Parquet, Feather, Excel, Stata, SPSS or SAS; a folder, zip or pattern of them; or - "
    "for standard input."
)
File = Annotated[str, typer.Argument(metavar="FILE", help=_FORMATS)]
Json = Annotated[bool, flag(OUTPUT, None, "Print only the summary, as JSON.", "--json")]


@app.command()
@with_flags(declared(Options) | declared(EngineOptions) | declared(ReadOptions))
def match(
    file: File,
    *,
    context: typer.Context,
    by: Annotated[
        Text, flag(OUTPUT, "COLUMN", "Also give the ATT in each of this column's levels.")
    ] = None,
    out: Annotated[
        Text, flag(OUTPUT, "DIR", "Save the study here, with its report, tables and figures.")
    ] = None,
    confidential: Annotated[
        bool, flag(OUTPUT, None, "Leave rows and rare values out of the report.", "--confidential")
    ] = False,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Match treated and control units, and estimate the treatment's effect.

    Example: almostexact match study.csv --treatment quit --outcome weight_gain --out study
    """
    with attended():
        from almostexact.cli import actions

        # A design or a ratio sets only those options whose flags were not typed.
        sources = {
            name: context.get_parameter_source(name) for name in (*DESIGNS["balanced"], "replace")
        }
        untyped = {name for name, source in sources.items() if source and source.name == "DEFAULT"}
        given = {name: value for name, value in options.items() if name not in untyped}
        actions.match(file, by, out, confidential, as_json, **values.converted(given))


@app.command()
@with_flags({"treated": declared(Options)["treated"]} | declared(ReadOptions))
def inspect(
    file: File,
    *,
    treatment: Annotated[Text, flag(COLUMNS, "COLUMN", "Also check this as the treatment.")] = None,
    outcome: Annotated[Text, flag(COLUMNS, "COLUMN", "Also check this as the outcome.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Show how each column of a file would be read and used."""
    with attended():
        from almostexact.cli import actions

        actions.inspect(file, treatment, outcome, as_json, **values.converted(options))


@app.command()
def explain(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A study saved with --out.")],
    unit: Annotated[
        str,
        typer.Argument(metavar="UNIT", help="Its id if the study has ids; else its row, from 0."),
    ],
    row: Annotated[
        bool, typer.Option("--row", help="Take UNIT as a row even if there are ids.")
    ] = False,
) -> None:
    """Explain one unit's match, from a saved study."""
    with attended():
        from almostexact.cli import actions

        actions.explain(folder, unit, row)
