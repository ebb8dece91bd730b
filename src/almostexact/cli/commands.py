"""The commands and their flags."""

from typing import Annotated, Any

import typer

import almostexact as ae
from almostexact.cli import values
from almostexact.cli.terminal import attended, say

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _flag(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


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
COLUMNS, MATCHING, STOPPING, OUTPUT = "Columns", "Matching", "Stopping early", "Output"
READING = "Reading the file"
_FORMATS = (
    "CSV, JSON, Parquet, Feather, Excel, Stata, SPSS or SAS; a folder, zip or pattern of them; or - "
    "for standard input."
)
File = Annotated[str, typer.Argument(metavar="FILE", help=_FORMATS)]
Treated = Annotated[Text, _flag(COLUMNS, "VALUE", "The treated label, where it is not evident.")]
Sheet = Annotated[Text, _flag(READING, "NAME", "The workbook's sheet, by name or number.")]
Missing = Annotated[list[str] | None, _flag(READING, "A,B", "More values that mean missing.")]
Verbatim = Annotated[Text, _flag(READING, "A,B", "Columns to keep as labels, exactly as written.")]
Decimal = Annotated[Text, _flag(READING, "MARK", "The decimal mark: . or ,")]
Delimiter = Annotated[Text, _flag(READING, "CHAR", "The separator of fields, or tab.")]
Encoding = Annotated[Text, _flag(READING, "NAME", "The text's encoding, such as cp1251.")]
DateFormat = Annotated[Text, _flag(READING, "FORMAT", "How dates are written, such as %d/%m/%Y.")]
Json = Annotated[bool, _flag(OUTPUT, None, "Print only the summary, as JSON.", "--json")]


@app.command()
def match(
    file: File,
    treatment: Annotated[str, _flag(COLUMNS, "COLUMN", "Who was treated.")],
    outcome: Annotated[
        Text, _flag(COLUMNS, "COLUMN", "The outcome. Optional with --weights.")
    ] = None,
    covariates: Annotated[
        Text,
        _flag(COLUMNS, "A,B,C", "What to match on. Default: all other columns but identifiers."),
    ] = None,
    id: Annotated[Text, _flag(COLUMNS, "COLUMN", "Names the units.")] = None,
    treated: Treated = None,
    cluster: Annotated[
        Text, _flag(COLUMNS, "COLUMN", "Make intervals robust to these clusters.")
    ] = None,
    bins: Annotated[
        str,
        _flag(
            COLUMNS,
            "RULE",
            "Bins for numbers of over 10 values: a count, or by column, as in "
            "age=18:40:65,pay=4,zip=none.",
        ),
    ] = "5",
    missing: Annotated[
        str,
        _flag(
            COLUMNS,
            "RULE",
            "A missing covariate: skip it, drop the row, or impute it.",
        ),
    ] = "skip",
    imputations: Annotated[
        int | None, _flag(COLUMNS, "N", "With --missing impute. Default: 5.")
    ] = None,
    method: Annotated[
        str, _flag(MATCHING, "NAME", "dame, flame, hybrid, malts or dame-malts.")
    ] = "dame",
    learner: Annotated[
        str, _flag(MATCHING, "NAME", "The model of the outcome: ridge or boosting.")
    ] = "ridge",
    weights: Annotated[
        Text,
        _flag(
            MATCHING,
            "A=3,B=1",
            "Fixed importance of each covariate, or permutation to learn it once.",
        ),
    ] = None,
    holdout: Annotated[
        str,
        _flag(
            MATCHING,
            "SHARE",
            "Rows to learn importance on: a share, a file, crossfit, or false for the matched "
            "rows themselves.",
        ),
    ] = "0.25",
    max_loss: Annotated[
        float,
        _flag(
            MATCHING,
            "0..1",
            "The most predictive power that a match may give up: 0 is exact matching.",
        ),
    ] = 0.25,
    max_pe_increase: Annotated[
        float | None,
        _flag(MATCHING, "SHARE", "Also stop when prediction error rises by this share."),
    ] = None,
    exact: Annotated[Text, _flag(MATCHING, "A,B", "Covariates that are never dropped.")] = None,
    screen: Annotated[
        bool, _flag(MATCHING, None, "Set aside covariates that look like noise.")
    ] = False,
    replace: Annotated[bool, _flag(MATCHING, None, "Let a unit serve in several groups.")] = True,
    min_matches: Annotated[
        int, _flag(MATCHING, "N", "Units of the other arm that a group needs.")
    ] = 1,
    flame_c: Annotated[
        float | None, _flag(MATCHING, "C", "FLAME's reward for matching more units.")
    ] = None,
    flame_steps: Annotated[
        int | None, _flag(MATCHING, "N", "The hybrid's steps of FLAME. Default: automatic.")
    ] = None,
    neighbors: Annotated[
        int | None, _flag(MATCHING, "N", "MALTS's neighbours in each arm. Default: 10.")
    ] = None,
    max_steps: Annotated[
        int | None, _flag(STOPPING, "N", "Stop after dropping this many sets.")
    ] = None,
    stop_treated: Annotated[
        float | None, _flag(STOPPING, "SHARE", "Stop once this share of the treated is matched.")
    ] = None,
    stop_control: Annotated[
        float | None, _flag(STOPPING, "SHARE", "Stop once this share of the controls is matched.")
    ] = None,
    max_seconds: Annotated[float | None, _flag(STOPPING, "N", "Stop after this long.")] = None,
    seed: Annotated[int, _flag(MATCHING, "N", "Fixes the choice of holdout rows.")] = 0,
    threads: Annotated[
        int | None, _flag(MATCHING, "N", "Threads to use. Default: one for each core.")
    ] = None,
    engine: Annotated[Text, _flag(READING, "NAME", "duckdb, for files larger than memory.")] = None,
    memory_limit: Annotated[
        Text, _flag(READING, "SIZE", "With --engine duckdb. Default: 4GB.")
    ] = None,
    sheet: Sheet = None,
    na: Missing = None,
    text: Verbatim = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    date_format: DateFormat = None,
    by: Annotated[
        Text, _flag(OUTPUT, "COLUMN", "Also give the ATT in each of this column's levels.")
    ] = None,
    out: Annotated[
        Text, _flag(OUTPUT, "DIR", "Save the study here: the report, tables and summary.")
    ] = None,
    confidential: Annotated[
        bool, _flag(OUTPUT, None, "Leave rows and rare values out of the report.", "--confidential")
    ] = False,
    as_json: Json = False,
) -> None:
    """Match treated and control units, and estimate the treatment's effect.

    Example: almostexact match study.csv --treatment quit --outcome weight_gain --out study
    """
    arguments = dict(locals())
    with attended():
        from almostexact.cli import actions

        actions.match(**values.converted(arguments))


@app.command()
def inspect(
    file: File,
    treatment: Annotated[
        Text, _flag(COLUMNS, "COLUMN", "Also check this as the treatment.")
    ] = None,
    outcome: Annotated[Text, _flag(COLUMNS, "COLUMN", "Also check this as the outcome.")] = None,
    treated: Treated = None,
    sheet: Sheet = None,
    na: Missing = None,
    text: Verbatim = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    date_format: DateFormat = None,
    as_json: Json = False,
) -> None:
    """Show how each column of a file would be read and used."""
    arguments = dict(locals())
    with attended():
        from almostexact.cli import actions

        actions.inspect(**values.converted(arguments))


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
