import gc
import json
import pickle
import shutil
import tempfile
import threading

import duckdb
import numpy as np
import polars as pl
import pytest

import almostexact as ae
from almostexact.diagnostics import audit
from almostexact.encoding import value_counts
from almostexact.inference.analysis import Estimator
from almostexact.inference.effects import interval_text
from almostexact.matching.sharded_search import Search
from almostexact.matching.shards import Shards
from almostexact.reporting.figures import KINDS
from almostexact.storage import engine_rows
from tests.backends import whole_study
from tests.backends.compare import (
    CASES,
    NAMED,
    assert_same_answers_as_in_memory,
    assert_same_as_in_memory,
    close,
    survey,
    with_other_columns,
    without_group_numbers,
)
from tests.cli.test_command import run
from tests.helpers import match, words

pytestmark = pytest.mark.slow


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


def test_the_balanced_design_on_shards_is_that_in_memory_also_when_loaded(tmp_path, monkeypatch):
    """The samples are made small, so that the models and the calibration are fitted on some rows."""
    monkeypatch.setattr("almostexact.reporting.report.pictures", lambda *_: "")
    for name in ("models.strata", "inference.modelled", "importance.from_flexible"):
        monkeypatch.setattr(f"almostexact.{name}.MOST_ROWS", 500)
    monkeypatch.setattr("almostexact.inference.calibration.MOST_DONORS", 500)
    data, options = (
        with_other_columns(survey(2000)),
        {**NAMED, "design": "balanced", "cluster": "site"},
    )
    result, expected = match(relation(data), **options, **SMALL), match(data, **options)
    assert result.to_dict()["shards"] > 2
    for own in (result, ae.load(result.save(tmp_path / "study"))):
        close(own.predict(relation(data.head(30))), expected.predict(data.head(30)), 1e-6)
        close(own.balance("ate"), expected.balance("ate"), 1e-6)
        close(
            own.effect(by="c01", interval="sample"),
            expected.effect(by="c01", interval="sample"),
            1e-6,
        )
        np.testing.assert_allclose(own.weights("ate"), expected.weights("ate"), atol=1e-5)
        assert without_group_numbers(own.explain(1)) == without_group_numbers(expected.explain(1))


def test_a_survey_with_several_outcomes_is_that_in_memory():
    result = match(relation(whole_study.DATA), **whole_study.SURVEYED, **SMALL)
    assert result.to_dict()["shards"] > 1
    whole_study.assert_same_study(result, whole_study.SURVEYED)
    assert result.plot("survival").axes[0].lines


def test_so_it_is_in_the_balanced_design_once_saved_and_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("almostexact.reporting.report.pictures", lambda *_: [])
    options = whole_study.SURVEYED | {"design": "balanced"}
    result = match(relation(whole_study.DATA), **options, **SMALL)
    whole_study.assert_same_study(ae.load(result.save(tmp_path / "study")), options, 1e-5)


def test_several_arms_are_those_in_memory_also_when_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("almostexact.reporting.report.pictures", lambda *_: "")
    result = match(relation(whole_study.DATA), **whole_study.ARMS, memory_limit="1100KB")
    for own in (result, ae.load(result.save(tmp_path / "study"))):
        whole_study.assert_same_arms(own, whole_study.ARMS)
    with pytest.raises(ae.InputError, match="does not offer ratio=2"):
        match(relation(whole_study.DATA), **whole_study.ARMS, ratio=2)


def test_some_units_find_their_best_partner_in_another_shard(monkeypatch):
    whole = match(relation(survey()), max_loss=1, **SMALL).units.pl()["loss"]
    monkeypatch.setattr(Shards, "for_queries", lambda *_: ())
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
    for module, name in ((Search, "answer"), (Estimator, "sums")):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(module, name, lambda *_: 1 / 0)
            match(relation(survey()), **SMALL)
        assert not list(scratch.iterdir())


def test_bins_of_very_many_values_are_near_the_quantiles_and_say_so(monkeypatch):
    monkeypatch.setattr(value_counts, "MOST_POINTS", 400)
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
    for ids, fault in (
        (data["id"].scatter(400, "unit 7"), "repeats 'unit 7'"),
        (data["id"].scatter(400, None), "is missing"),
    ):
        assert f"'id' {fault} in row 400" in refusal(
            relation(data.with_columns(ids)), id="id", **SMALL
        )
    assert "'c00' is missing in row" in refusal(relation(data), cluster="c00")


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


DATA = with_other_columns(survey(3000))


@pytest.fixture(scope="module")
def sharded():
    return match(relation(DATA), **NAMED, **SMALL)


def test_every_member_of_the_result_answers_as_in_memory(sharded):
    assert sharded.to_dict()["shards"] > 2
    assert type(sharded) is ae.Result
    assert_same_answers_as_in_memory(sharded, collect, DATA, NAMED)
    close(sharded.effect(by="c01"), match(DATA, **NAMED).effect(by="c01"))
    assert sharded.members(0).pl().is_empty()


def test_a_loaded_study_does_too_and_outlasts_its_folder(sharded, tmp_path, monkeypatch):
    monkeypatch.setattr(engine_rows, "_SMALL_FILE", 0)
    loaded = ae.load(sharded.save(tmp_path / "study"))
    assert '"members":[[' in (tmp_path / "study" / "report.html").read_text()
    shutil.rmtree(tmp_path / "study")
    assert_same_answers_as_in_memory(loaded, collect, DATA, NAMED)
    assert all(loaded.plot(kind, "atc").axes for kind in KINDS[:4])


def test_clusters_given_to_match_serve_a_risk_ratio_too():
    data, options = (
        DATA.with_columns(y=pl.col("y") > pl.col("y").median()),
        NAMED | {"cluster": "site"},
    )
    effect = match(relation(data), **options, **SMALL).effect()
    assert vars(effect) == pytest.approx(vars(match(data, **options).effect()), abs=1e-9)


def test_smoothing_and_audits_agree_with_memory(sharded, monkeypatch):
    expected = match(DATA, **NAMED)
    ours, theirs = sharded.smooth(), expected.smooth()
    assert (np.isnan(ours) == np.isnan(theirs)).all()
    assert np.nanstd(ours - theirs) < 0.3 * np.nanstd(theirs)  # their folds differ
    audits = [
        own.audit("score").groups.drop("group").sort("p_value", "cate", "se")
        for own in (sharded, expected)
    ]
    close(*(table.select(pl.all().cast(pl.Float64).sort()) for table in audits))
    monkeypatch.setattr(audit, "MOST_GROUPS", 200)
    sampled = sharded.audit(theirs)
    assert 120 < sampled.groups.height < 280
    assert "a random sample of the" in words(sampled)


def test_shards_are_searched_on_all_cores_and_their_number_changes_no_digit(sharded, monkeypatch):
    search, meeting = Search.search_at_home, threading.Barrier(2)

    def with_another(self, profiles, shard):
        if shard < 2:
            meeting.wait(60)
        return search(self, profiles, shard)

    alone = match(relation(DATA), **NAMED, **SMALL, threads=1)
    monkeypatch.setattr(Search, "search_at_home", with_another)
    assert match(relation(DATA), **NAMED, **SMALL, threads=2).effect() == alone.effect()


def test_work_files_last_as_long_as_the_result_and_a_small_one_can_be_pickled(scratch):
    result = match(relation(DATA), **NAMED, **SMALL)
    assert list(scratch.glob("almostexact-work-*"))
    groups, size = result.groups, result.to_dict()["groups"]
    del result
    gc.collect()
    assert not list(scratch.glob("almostexact-work-*"))
    assert groups.pl().height == size
    small = match(relation(DATA), **NAMED)
    assert pickle.loads(pickle.dumps(small)).explain(7) == small.explain(7)


def test_an_unused_column_that_cannot_be_computed_does_no_harm():
    broken = relation(DATA).project("*, id::int as broken")
    assert match(broken, **NAMED).effect().estimate == pytest.approx(
        match(DATA, **NAMED).effect().estimate
    )
