import csv
import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import Ridge

import almostexact as ae
from almostexact.options import Options
from almostexact.options.declaration import declared
from almostexact.reading.read_options import ReadOptions
from almostexact.reporting import report
from almostexact.storage import keys
from tests.backends.compare import close
from tests.helpers import ROOT, confounded, match


def mixed(rows=300):
    rng = np.random.default_rng(0)
    data = confounded(rng, rows)
    return data.with_columns(
        data["b"].cast(pl.String).scatter([4, 9], None),
        data["y"].scatter(7, None),
        x=rng.standard_normal(rows),
        name=pl.Series([f"u{i}" for i in range(rows)]),
    )


@pytest.fixture(autouse=True)
def quick_reports(monkeypatch):
    monkeypatch.setattr(report, "pictures", lambda *_: "")


def answers(result):
    row = int(np.flatnonzero(result.weights())[0])
    tables = [
        result.units,
        result.groups,
        result.covariates,
        result.matched_on(),
        result.members(row),
    ]
    tables += [result.balance("ate"), result.matched_data("atc"), result.effect(by="a")]
    return (
        str(result),
        result.to_dict(),
        result.explain(row),
        result.effect("ate", cluster="c"),
        tables,
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"holdout": "crossfit", "bins": {"x": [0, 1]}, "screen": True},
        {"method": "flame", "replace": False, "max_steps": 2},
        {"method": "hybrid", "learner": Ridge(), "min_matches": 2},
        {"method": "malts", "missing": "drop"},
        {"missing": "impute", "imputations": 2, "holdout": "crossfit"},
        {"weights": {"a": 2, "x": 1}, "id": "name"},
        {"design": "balanced"},
        {"design": "balanced", "outcome_model": Ridge(), "missing": "impute", "imputations": 2},
        {"propensity": "x", "balance": True},
    ],
)
def test_a_loaded_study_answers_as_the_original_did(tmp_path, options):
    result = match(mixed(), **options)
    loaded = ae.load(result.save(tmp_path / "study"))
    again = ae.load(loaded.save(tmp_path / "study"))
    *plain, tables = answers(result)
    for other in (loaded, again):
        *theirs, their_tables = answers(other)
        assert theirs == plain
        assert all(a.equals(b) for a, b in zip(tables, their_tables, strict=True))
    if options.get("method") != "malts":
        assert loaded.steps.equals(result.steps)


def test_a_pandas_study_comes_back_with_its_index(tmp_path):
    frame = mixed().to_pandas().set_axis(pd.Index([f"k{i % 7}" for i in range(300)], name="key"))
    result = match(frame)
    loaded = ae.load(result.save(tmp_path))
    pd.testing.assert_frame_equal(loaded.units, result.units)
    pd.testing.assert_frame_equal(loaded.matched_data(), result.matched_data())


@pytest.mark.parametrize("name", ["dame", "malts"])
def test_studies_saved_in_format_1_still_open(name):
    folder = ROOT / "tests" / "saved" / f"format-1-{name}"
    result, summary = ae.load(folder), json.loads((folder / "summary.json").read_text())
    assert result.effect().estimate == pytest.approx(summary["effects"]["att"]["estimate"])
    units = pl.read_csv(folder / "units.csv")
    assert result.units["group"].to_list() == units["group"].to_list()
    for unit in units.drop_nulls("group").iter_rows(named=True):
        assert result.members(unit["row"]).height == unit["n_treated"] + unit["n_control"]
        assert result.units["cate"][unit["row"]] == pytest.approx(unit["cate"])


def test_a_study_saved_from_duckdb_in_format_1_opens_whole_and_saves_again(tmp_path):
    folder = ROOT / "tests" / "saved" / "format-1-duckdb"
    summary, first = json.loads((folder / "summary.json").read_text()), ae.load(folder)
    for result in (first, ae.load(first.save(tmp_path))):
        assert result.to_dict() == summary
        for estimand, stored in summary["effects"].items():
            assert result.effect(estimand).se == pytest.approx(stored["se"])
            assert result.effect(estimand, False).estimate == pytest.approx(stored["unadjusted"])
            assert result.balance(estimand)["covariate"].n_unique() == result.covariates.height == 3
        for name, table in (
            ("units", result.units),
            ("groups", result.groups),
            ("matched_on", result.matched_on()),
        ):
            assert table.pl().equals(pl.read_parquet(folder / f"{name}.parquet"))
        assert result.sensitivity().robustness_value > 0
        assert all(
            result.plot(kind).axes for kind in ("importance", "matched_on", "balance", "cates")
        )
        with pytest.raises(ae.InputError, match="by an earlier release"):
            result.members(0)


def test_a_study_saved_from_duckdb_in_format_2_still_opens():
    folder = ROOT / "tests" / "saved" / "format-2-duckdb"
    result, units = ae.load(folder), pl.read_parquet(folder / "units.parquet")
    stored = json.loads((folder / "summary.json").read_text())["effects"]["att"]
    assert result.tradeoff()["se"][-1] == pytest.approx(stored["se"])
    assert result.weights() == pytest.approx(units["weight_att"].to_numpy())
    for unit in units.drop_nulls("group").head(5).iter_rows(named=True):
        assert result.members(str(unit["id"])).pl().height == unit["n_treated"] + unit["n_control"]


@pytest.mark.parametrize("name", ["memory", "duckdb"])
def test_balanced_studies_saved_in_format_3_still_open(name):
    folder = ROOT / "tests" / "saved" / f"format-3-{name}"
    result, stored = ae.load(folder), json.loads((folder / "summary.json").read_text())
    for key in ("estimate", "se"):
        assert result.tradeoff()[key][-1] == pytest.approx(stored["effects"]["att"][key], rel=1e-6)
    rows = pl.read_csv(ROOT / "tests" / "saved" / "format-3-predictions.csv")
    found = result.predict(rows)
    close(found.select("cate", "ci_low", "loss"), rows.select("cate", "ci_low", "loss"), 1e-6)


def test_a_whole_study_saved_in_format_3_still_opens():
    """Two arms against a control, in pairs, with a survey's weights, survival and a second outcome."""
    folder = ROOT / "tests" / "saved" / "format-3-arms"
    result, stored = ae.load(folder), json.loads((folder / "summary.json").read_text())
    for name, scale in (("time", "hazard"), ("z", "difference")):
        expected = [row["se"] for row in stored["comparisons"][name]["atc"]]
        found = result.effect("atc", outcome=name, scale=scale)["se"].to_list()
        assert found == pytest.approx(expected, rel=1e-6)
    assert result.arm("low").pairs()["set"].n_unique() == stored["arms"]["low"]["groups"]
    assert "Smokes" in result.table1()["label"]


def test_the_format_has_a_key_for_every_option():
    assert sorted(declared(Options)) == sorted(keys.OPTIONS + keys.FORMAT_3_OPTIONS)
    assert tuple(declared(ReadOptions)) == keys.READING


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "failing", ["memory_writer.write_csv", "memory_writer.np.savez", "folder.flush"]
)
def test_a_full_disk_leaves_the_earlier_study_whole(tmp_path, monkeypatch, failing):
    before = contents(match(mixed()).save(tmp_path))

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(f"almostexact.storage.{failing}", full)
    with pytest.raises(ae.InputError, match="No space left on device"):
        match(mixed(), seed=1).save(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("done", range(8))
def test_stopping_between_any_two_renames_leaves_one_whole_study(tmp_path, monkeypatch, done):
    old, new, usual, calls = match(mixed()), match(mixed(200)), os.replace, iter(range(99))
    old.save(tmp_path)

    def interrupted(*paths):
        if next(calls) == done:
            raise KeyboardInterrupt
        usual(*paths)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", interrupted)
        new.save(tmp_path)
    assert ae.load(tmp_path).effect() == (new if done > 3 else old).effect()
    assert ae.load(new.save(tmp_path)).effect() == new.effect()


KILLED = """
import os, sys, numpy as np, almostexact as ae
from almostexact.reporting import report
report.pictures = lambda *_: ""
np.savez = lambda *_, **__: os.kill(os.getpid(), 9)
ae.match(sys.argv[1], treatment="quit", outcome="weight_gain").save(sys.argv[2])
"""


def test_a_killed_run_leaves_the_earlier_study_whole_and_the_next_save_tidies_up(tmp_path):
    result = match(mixed())
    before = contents(result.save(tmp_path))
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, ROOT / "examples" / "nhefs.csv", tmp_path]
    )
    assert killed.returncode == -9
    assert {name: (tmp_path / name).read_bytes() for name in before} == before
    assert len(contents(match(mixed(200)).save(tmp_path))) == len(before)


def test_saving_never_overwrites_the_input_or_other_files(tmp_path):
    mixed().write_csv(source := tmp_path / "data.csv")
    result = match(source)
    result.save(tmp_path)
    assert pl.read_csv(source).height == 300
    with pytest.raises(ae.InputError, match="is the input"):
        result.report(source)
    with pytest.raises(ae.InputError, match="is a file"):
        result.save(source)
    shutil.copy(source, tmp_path / "units.csv")
    with pytest.raises(ae.InputError, match=r"would overwrite the input, units\.csv"):
        match(tmp_path / "units.csv").save(tmp_path)
    (other := tmp_path / "other").mkdir()
    (other / "report.html").write_text("mine")
    with pytest.raises(ae.InputError, match=r"would overwrite report\.html"):
        result.save(other)
    assert contents(other) == {"report.html": b"mine"}


def test_damaged_and_newer_studies_get_a_clear_error(tmp_path):
    with pytest.raises(ae.InputError, match="no saved study"):
        ae.load(tmp_path)
    manifest = match(mixed()).save(tmp_path) / "study.json"
    for path in [manifest, *tmp_path.glob("*-????????????????.*")]:
        whole = path.read_bytes()
        for damage in (whole[: len(whole) // 2], whole.replace(b"a", b"b")):
            path.write_bytes(damage)
            with pytest.raises(ae.InputError, match=f"is damaged: {path.name}"):
                ae.load(tmp_path)
        path.write_bytes(whole)
    next(tmp_path.glob("data-*")).unlink()
    with pytest.raises(ae.InputError, match="is missing"):
        ae.load(tmp_path)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 4}))
    with pytest.raises(ae.InputError, match=r"newer than this release reads \(3\)\. Upgrade"):
        ae.load(tmp_path)
    with pytest.raises(ae.InputError, match="another version's format"):
        match(mixed()).save(tmp_path)


def test_text_stays_text_in_csv_files(tmp_path):
    labels = ["=1+1", "@cmd", 'say "hi", then', "-5"]
    data = mixed().with_columns(
        pl.col("c").replace_strict(range(4), labels), name="+" + pl.col("name")
    )
    folder = match(data.rename({"c": "=c", "a": "loss", "name": "row"}), id="row").save(tmp_path)
    with (folder / "groups.csv").open(encoding="utf-8-sig") as file:
        groups = list(csv.DictReader(file))
    assert {row["'=c"] for row in groups} - {""} == {"'=1+1", "'@cmd", 'say "hi", then', "-5"}
    assert {row["loss_input"] for row in groups} == {"0", "1"}
    assert pl.read_csv(folder / "units.csv").row(1)[:2] == (1, "'+u1")


def test_saves_to_one_folder_take_turns_and_a_load_sees_a_whole_study(tmp_path):
    results = [match(mixed(), seed=seed) for seed in range(4)]
    effects = [result.effect() for result in results]

    def save_and_load(result):
        return ae.load(result.save(tmp_path / "study")).effect()

    with ThreadPoolExecutor(4) as pool:
        assert all(effect in effects for effect in pool.map(save_and_load, results * 3))
    assert len(contents(tmp_path / "study")) == len(contents(results[0].save(tmp_path / "alone")))
