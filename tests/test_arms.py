"""Several arms, each against one control arm."""

import json

import numpy as np
import polars as pl
import pytest

import almostexact as ae
from tests.cli.test_command import run
from tests.helpers import ABCD, FIXED, cohort, match, words

DATA = cohort(np.random.default_rng(4), 600)
ARMS = {"treatment": "arm", "control": "none"}


@pytest.mark.parametrize(
    "options", [{}, {"design": "balanced"}, {"ratio": 1}, {"survey_weights": "w"}]
)
def test_each_arm_is_the_study_of_that_arm_and_the_control_alone(options):
    options = {"covariates": [*"abcd", "age"], "treatment": "arm", **options}
    result = match(DATA, control="none", **options)
    table = result.effect(level=0.9)
    assert table["arm"].to_list() == ["high", "low"]
    for row in table.to_dicts():
        named = match(DATA, control="none", treated=row["arm"], **options)
        assert named.effect(level=0.9) == result.arm(row["arm"]).effect(level=0.9)
        assert (row["estimate"], row["ci_low"]) == (
            named.effect().estimate,
            named.effect(level=0.9).ci_low,
        )
        alone = match(
            DATA.filter(pl.col("arm").is_in(["none", row["arm"]])), treated=row["arm"], **options
        )
        assert alone.effect(adjust=False).estimate == pytest.approx(
            named.effect(adjust=False).estimate
        )
        assert row["joint_low"] == pytest.approx(named.effect(level=0.9**0.5).ci_low)
        assert row["p_joint"] == pytest.approx(
            2 * row["p_value"] - row["p_value"] ** 2, rel=1e-6, abs=0
        )
    assert named.to_dict()["excluded_for"] == {"another treatment": (DATA["arm"] == "high").sum()}
    assert "its arm is high, which is not compared" in named.explain(DATA["arm"].index_of("high"))


def test_every_atc_is_for_the_controls_that_all_arms_matched():
    data = DATA.filter((pl.col("arm") != "low") | (pl.col("a") == 1))
    data = data.with_columns(pl.col("y") + 5 * pl.col("a") * (pl.col("arm") == "high"))
    result = match(data, **ARMS, weights={"a": 1}, max_loss=0)
    table, shared = result.effect("atc"), data.filter(arm="none", a=1)
    assert (
        table["n"].to_list()
        == [shared.height] * 2
        == result.effect("atc", by="a")["n"].to_list()[1::2]
    )
    expected = [data.filter(arm=arm, a=1)["y"].mean() - shared["y"].mean() for arm in table["arm"]]
    assert table["estimate"].to_list() == pytest.approx(expected)
    assert result.arm("high").effect("atc").estimate < expected[0] - 2
    means = (
        data.with_columns(w=result.weights("atc"))
        .group_by("arm")
        .agg(pl.col("y").dot("w") / shared.height)
    )
    assert (means.sort("arm")["y"] - shared["y"].mean()).to_list() == pytest.approx([*expected, 0])


def test_with_two_arms_control_only_says_which_is_which():
    two = DATA.filter(pl.col("arm") != "none")
    assert (
        match(two, treatment="arm", control="low", **FIXED).effect()
        == match(two, treatment="arm", treated="high", **FIXED).effect()
    )


def test_tables_name_the_arm_and_what_is_one_arms_points_to_arm():
    result = match(DATA.to_pandas(), **ARMS, **ABCD)
    assert set(result.balance()["arm"]) == set(result.covariates["arm"]) == {"high", "low"}
    assert result.explain(DATA["arm"].index_of("none")).count("In comparing arm = ") == 2
    for member in (
        lambda: result.units,
        result.matched_data,
        result.weights,
        lambda: result.plot("balance"),
    ):
        with pytest.raises(ae.InputError, match=r"as in result.arm\('high'\)"):
            member()
    with pytest.raises(ae.InputError, match=r"no arm 'none' to compare .* The arms are high, low"):
        result.arm("none")


def test_a_saved_study_has_every_arm_and_replaces_any_other(tmp_path):
    options = {"outcome": ["time", "z"], "event": {"time": "died"}, "design": "balanced"}
    result = match(DATA.to_pandas(), **ARMS, **ABCD, **options)
    again = ae.load(result.save(tmp_path))
    assert again.to_dict() == result.to_dict() and str(again) == str(result)
    assert again.effect("atc", scale="rmst").equals(result.effect("atc", scale="rmst"))
    assert again.arm("low").matched_data().equals(result.arm("low").matched_data())
    assert len(list(tmp_path.glob("*data-*"))) == 1 and (tmp_path / "arm2-units.csv").exists()
    match(DATA, **FIXED).save(tmp_path)
    assert not list(tmp_path.glob("arm*"))


def test_a_confidential_report_withholds_a_rare_arm(tmp_path):
    data = DATA.with_columns(DATA["arm"].clone().scatter(range(6), "secret"))
    page = (
        match(data, **ARMS, **FIXED)
        .report(tmp_path / "r.html", confidential=True)
        .read_text("utf-8")
    )
    assert "secret" not in page and "3 (withheld)" in page and "joint interval" in page


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {},
            {"control": "placebo"},
            "no value 'placebo'. Set control to one of its values: high, low, none",
        ),
        ({}, {"treated": "none"}, "treated and control both name 'none'"),
        ({}, {"control": None}, "To compare each arm with one of them, name that with control"),
        ({"arm": pl.lit("none")}, {}, "only one arm"),
        ({"arm": pl.int_range(600) % 30}, {"control": 0}, "29 arms beside the control"),
        (
            {"y": pl.when(pl.col("arm") != "low").then("y")},
            {},
            "In comparing arm = low: No treated units are left .* rows with no outcome",
        ),
    ],
)
def test_a_bad_or_empty_arm_is_named(change, options, message):
    with pytest.raises(ae.InputError, match=message):
        match(DATA.with_columns(**change), **ARMS | FIXED | options)


def test_the_command_runs_a_whole_study(tmp_path):
    DATA.write_csv(file := tmp_path / "cohort.csv")
    flags = (
        "--treatment arm --control none --outcome time,z --event time=died --horizon 1 "
        "--covariates a,b,c --survey-weights w --survey-strata stratum --cluster unit "
        "--ratio 2 --caliper age=15 --by a"
    )
    printed = run("match", str(file), *flags.split(), "--out", str(tmp_path / "out"))
    assert "Hazard ratio (ATT) by a, for the arm low" in words(printed.output)
    assert "Test of equal effects" in printed.output
    options = {
        "outcome": ["time", "z"],
        "event": {"time": "died"},
        "covariates": [*"abc"],
        "horizon": 1,
    }
    options |= {"survey_weights": "w", "survey_strata": "stratum", "cluster": "unit"}
    expected = match(DATA, **ARMS, **options, ratio=2, caliper={"age": 15}).to_dict()["comparisons"]
    assert (
        json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))["comparisons"]
        == expected
    )
    assert "In comparing arm" in run("explain", str(tmp_path / "out"), "0").output


def test_on_the_command_line_an_outcome_may_still_have_a_comma_in_its_name(tmp_path):
    DATA.select(*"abt", pl.col("y").alias("gain, kg")).write_csv(file := tmp_path / "one.csv")
    printed = run("match", str(file), "--treatment", "t", "--outcome", "gain, kg", "--json")
    assert json.loads(printed.stdout)["outcome"] == "gain, kg"
