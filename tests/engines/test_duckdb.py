import json
import tempfile

import duckdb
import numpy as np
import polars as pl
import pytest

import almostexact as ae
from almostexact.engines import outputs, search, stages
from almostexact.engines import survey as surveying
from almostexact.engines.shards import Shards
from almostexact.estimation.effects import interval_text
from tests.cli.test_command import run
from tests.engines.compare import CASES, assert_same_as_in_memory, survey
from tests.helpers import match, words

SMALL = {"memory_limit": "2MB"}  # a few hundred rows in each shard


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


def relation(data):
    return duckdb.from_arrow(data.to_arrow())


def collect(table):
    return table.pl()


@pytest.mark.parametrize("case", CASES)
def test_shards_give_the_in_memory_answer(case):
    make, options = CASES[case]
    result = match(relation(make()), **options, **SMALL)
    assert result.to_dict()["shards"] > 4
    assert_same_as_in_memory(result, collect, make(), options)


def test_some_units_find_their_best_partner_in_another_shard(monkeypatch):
    whole = match(relation(survey()), max_loss=1, **SMALL).units.pl()["loss"]
    monkeypatch.setattr(search, "_keep_the_better", lambda *_: None)
    local = match(relation(survey()), max_loss=1, **SMALL).units.pl()["loss"]
    assert (whole < local).sum() > 100


def test_a_skewed_cell_is_split_until_every_shard_is_small():
    rng = np.random.default_rng(0)
    keys = rng.integers(0, 2**64, 10_000, np.uint64) >> rng.choice(
        np.array([0, 40, 64], np.uint64), 10_000
    )
    shards = Shards.plan(keys, 500)
    assert np.bincount(shards.of_rows(keys, np.arange(10_000))).max() < 600
    assert shards.copies.max() > 5


@pytest.mark.parametrize("form", ["one.parquet", "one.csv", "parts/*.parquet", "parts"])
def test_files_with_names_that_hold_quotes_and_sql(tmp_path, form):
    names = {
        "c00": 'a"; DROP TABLE x; --',
        "c02": "it's *",
        "c03": "group",
        "c04": "#1",
        "c05": "row",
    }
    data, folder = survey(3000).rename(names), tmp_path / "o'brien"
    (folder / "parts").mkdir(parents=True)
    data.write_parquet(folder / "one.parquet"), data.write_csv(folder / "one.csv", null_value="NA")
    (
        data[:1000].write_parquet(folder / "parts" / "0.parquet"),
        data[1000:].write_parquet(folder / "parts" / "1.parquet"),
    )
    result = ae.match(folder / form, treatment="t", outcome="y", engine="duckdb")
    assert result.effect().estimate == pytest.approx(match(data).effect().estimate, abs=1e-9)
    assert result.groups.columns == match(data).groups.columns


def test_a_csv_files_types_come_from_all_of_its_rows(tmp_path):
    rows = np.arange(30_000)  # more than DuckDB samples
    data = pl.DataFrame({"t": rows % 2, "y": rows % 7, "dose": rows % 3, "zip": rows % 5})
    data = data.cast(pl.String).with_columns(
        town=pl.lit("Lyon"),
        day=pl.format("2020-01-0{}", pl.Series(rows % 9 + 1)),
        time=pl.format("2020-01-01 0{}:30", pl.Series(rows % 3)),
        vague=pl.format("01/0{}/2020", pl.Series(rows % 9 + 1)),
    )
    late = {"y": "2.5", "dose": " 1.5", "zip": "01", "town": 'Paris, "TX"'}
    data = data.with_columns(data[name].scatter([29_998, 29_999], v) for name, v in late.items())
    data.write_csv(path := tmp_path / "late.csv")
    options = {"weights": dict.fromkeys(["dose", "zip", "town", "day", "time"], 1), "max_loss": 0}
    ours, theirs = (match(path, engine=engine, **options) for engine in ("duckdb", "memory"))
    values = list(options["weights"])
    assert (
        ours.groups.pl()
        .select(values)
        .sort(values)
        .equals(theirs.groups.select(values).sort(values))
    )
    assert ours.effect().estimate == pytest.approx(theirs.effect().estimate, abs=1e-9)
    with pytest.raises(ae.InputError, match="'vague' is ambiguous: line 3 has"):
        match(path, engine="duckdb")
    data.clear().write_csv(path)
    with pytest.raises(ae.InputError, match="the table is empty"):
        match(path, engine="duckdb")


def test_temporary_files_are_removed_after_success_and_after_failure(scratch, monkeypatch):
    assert match(relation(survey())).units.count("*").fetchall() == [(6000,)]
    assert not list(scratch.iterdir())
    with pytest.raises(ae.InputError, match="inf in row 5000"):
        match(relation(survey().with_columns(survey()["y"].scatter(5000, np.inf))), **SMALL)
    for module, name in ((outputs, "finish"), (stages, "_unit_tables")):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(module, name, lambda *_: 1 / 0)
            match(relation(survey()), **SMALL)
        assert not list(scratch.iterdir())


def test_bins_of_very_many_values_are_near_the_quantiles_and_say_so(monkeypatch):
    monkeypatch.setattr(surveying, "MOST_POINTS", 400)
    data = survey().with_columns(amount=np.random.default_rng(0).standard_normal(6000))
    result = match(relation(data), weights={"amount": 1}, **SMALL)
    assert result.groups.pl()["n_main"].to_numpy() == pytest.approx(1200, rel=0.05)
    assert "approximate quantiles" in words(result)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "flame"},
        {"replace": False},
        {"learner": "boosting"},
        {"holdout": "crossfit"},
        {"missing": "impute"},
        {"min_matches": 2},
        {"max_steps": 3},
        {"cluster": "c00"},
        {"weights": "permutation"},
        {"sheet": "a"},
    ],
)
def test_other_options_are_refused_by_name_before_any_row_is_read(options):
    unreadable = duckdb.sql("select error('read') as t, 1 as y, 1 as c00")
    with pytest.raises(
        ae.InputError, match=f"The duckdb engine does not offer {next(iter(options))}="
    ):
        match(unreadable, **options)


def test_bad_input_is_named(tmp_path):
    def refusal(data, **options):
        with pytest.raises(ae.InputError) as caught:
            ae.match(data, **{"treatment": "t", "outcome": "y"} | options)
        return str(caught.value)

    data = survey(500)
    assert "Did you mean 'c00'" in refusal(relation(data), covariates=["c00x"])
    assert "only one arm" in refusal(relation(data.filter("t")))
    assert "the table is empty" in refusal(relation(data.clear()))
    assert "No control units are left" in refusal(
        relation(data.with_columns(y=pl.when("t").then("y")))
    )
    assert "memory_limit must be a size" in refusal(relation(data), memory_limit="lots")
    assert "memory_limit needs" in refusal(data, memory_limit="1GB")
    assert "takes a DuckDB relation" in refusal(data, engine="duckdb")
    data.with_columns(data["amount"].cast(pl.String).scatter(400, "refused")).write_csv(
        path := tmp_path / "s.csv"
    )
    assert "'amount' holds numbers, but line 402 has 'refused'" in refusal(path, engine="duckdb")
    assert (
        ae.match(path, treatment="t", outcome="y", engine="duckdb", na=["refused"]).effect().n > 0
    )
    with pytest.raises(ae.InputError, match="needs the rows in memory"):
        match(relation(data)).smooth()


@pytest.mark.parametrize("limit", ["2MB", "4GB"])
def test_the_command_saves_a_study_that_loads(tmp_path, limit):
    survey().write_parquet(path := tmp_path / "study.parquet")
    flags = ["--treatment", "t", "--outcome", "y", "--engine", "duckdb", "--memory-limit", limit]
    summary = json.loads(run("match", path, *flags, "--json", "--out", tmp_path / "out").stdout)
    loaded = ae.load(tmp_path / "out")
    assert loaded.to_dict() == summary
    assert loaded.sensitivity().robustness_value == pytest.approx(
        match(survey()).sensitivity().robustness_value
    )
    assert_same_as_in_memory(loaded, collect, survey(), {})
    assert interval_text(loaded.effect()) in (tmp_path / "out" / "report.html").read_text()
