"""A table in several files is the same table, in memory and on DuckDB."""

import polars as pl
import pytest

from tests.helpers import words
from tests.reading.test_files import CLEAN, refusal, run

DATA = CLEAN.sort("town", maintain_order=True)
FIRST, SECOND = DATA[:150], DATA[150:]


@pytest.fixture
def folder(tmp_path):
    def write(files, name="year=2020 [a]"):
        for file, content in files.items():
            (path := tmp_path / name / file).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, str):
                path.write_text(content)
            else:
                writers = {".csv": content.write_csv, ".jsonl": content.write_ndjson}
                writers.get(path.suffix, content.write_parquet)(path)
        return tmp_path / name

    return write


def by_town(ending):
    folders = {"None": "None", "St Ives, Cornwall": "St%20Ives%2C Cornwall", "Zürich": "Zürich"}
    return {
        f"town={own}/0{ending}": DATA.filter(town=town).drop("town")
        for town, own in folders.items()
    }


WHOLE = pl.col("income").round()
WIDENED = pl.concat([FIRST.with_columns(WHOLE), SECOND])
LATE = pl.concat([FIRST.with_columns(zip=pl.lit(None, pl.String)), SECOND])
CASES = {
    "partitions": (by_town(".parquet"), DATA, "folders gave the column town"),
    "partitions of text": (by_town(".csv"), DATA, "folders gave the column town"),
    "another order": (
        {"1.csv": FIRST, "2.csv": SECOND.select(DATA.columns[::-1])},
        DATA,
        "Read 2 files",
    ),
    "another case": ({"1.parquet": FIRST, "2.parquet": SECOND.rename(str.upper)}, DATA, ""),
    "whole, then fractional": (
        {"1.parquet": FIRST.with_columns(WHOLE.cast(pl.Int32)), "2.parquet": SECOND},
        WIDENED,
        "",
    ),
    "numbers, then text": (
        {"1.parquet": FIRST, "2.parquet": SECOND.cast({"income": pl.String, "seen": pl.String})},
        DATA,
        "",
    ),
    "other types": (
        {
            "1.parquet": FIRST.cast({"t": pl.Boolean, "town": pl.Categorical, "y": pl.Float32}),
            "2.parquet": SECOND.cast({"seen": pl.Datetime("ms")}),
        },
        DATA,
        "",
    ),
    "a late column": (
        {"1.parquet": FIRST.drop("zip"), "2.parquet": SECOND},
        LATE,
        "no column zip in '1.parquet', so it is missing",
    ),
    "a column of nothing": (
        {"1.parquet": FIRST.with_columns(zip=None), "2.parquet": SECOND},
        LATE,
        "",
    ),
    "leftovers": (
        {
            "p.parquet": DATA,
            "_temporary/0/p.parquet": FIRST,
            ".p.parquet": FIRST,
            "_SUCCESS": "",
            "e.parquet": DATA[:0],
        },
        DATA,
        "Not read, as no part of the table: _temporary/0/p.parquet",
    ),
    "other tables": (
        {"1.csv": FIRST, "2.csv": SECOND, "variables.csv": "name,about\nt,arm\ny,score\n"},
        DATA,
        "their columns are others: 'variables.csv'",
    ),
    "json lines": ({"1.jsonl": FIRST, "2.jsonl": SECOND}, DATA, ""),
}


@pytest.mark.parametrize("engine", ["memory", "duckdb"])
@pytest.mark.parametrize("case", CASES)
def test_a_folder_is_one_table(folder, case, engine):
    files, expected, notice = CASES[case]
    result = run(folder(files), engine=engine)
    assert vars(result.effect()) == pytest.approx(vars(run(expected).effect()))
    assert sorted(result.covariates["covariate"]) == sorted(DATA.columns[:5])
    assert notice in words(result)


@pytest.mark.parametrize("engine", ["memory", "duckdb"])
def test_patterns_single_files_and_a_study_saved_among_the_data(folder, engine):
    place, expected = folder(by_town(".parquet"), "town=export"), run(DATA).effect().estimate
    run(place, engine=engine).save(place / "study")
    DATA.write_csv(place / "all.csv")
    for path in (place, place / "*" / "*.parquet", place / "town=*", place / "all.csv"):
        assert run(path, engine=engine).effect().estimate == pytest.approx(expected)
    one = run(place / "town=None" / "0.parquet", covariates=["town", "age"], engine=engine)
    assert one.covariates["levels"][0] == 1


@pytest.mark.parametrize("engine", ["memory", "duckdb"])
@pytest.mark.parametrize(
    "files, message",
    [
        ({"notes.md": "x"}, "no file of data in the folder"),
        (
            {"1.csv": FIRST, "2.csv": SECOND.write_csv(include_header=False)},
            "'2.csv' does not have the header",
        ),
        ({"1.csv": DATA, "1.jsonl": DATA}, "several formats, which may be copies"),
        (
            {"1.parquet": FIRST, "2.parquet": SECOND.cast({"seen": pl.Int32})},
            "'seen' differs in type",
        ),
        (
            {
                "1.csv": FIRST,
                "2.csv": SECOND.with_columns(
                    pl.col("y").cast(pl.String).replace(str(SECOND["y"][3]), "x")
                ),
            },
            "line 5 of '2.csv' has 'x'",
        ),
        ({"1.parquet": DATA, "_delta_log/1.json": '{"remove": {}}'}, "in the Delta format"),
    ],
)
def test_files_that_do_not_fit_together_are_named(folder, files, message, engine):
    assert message in refusal(folder(files), engine=engine)
