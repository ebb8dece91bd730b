import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit, stdtrit

import almostexact as ae
from tests.backends.compare import close
from tests.helpers import ABCD, FIXED, ROOT, cohort, match, r_value

DATA = cohort(np.random.default_rng(1), 500)
DESIGN = {"survey_weights": "w", "survey_strata": "stratum", "cluster": "unit"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("full", {"survey_strata": "SDMVSTRA", "cluster": "SDMVPSU"}),
        ("strata", {"survey_strata": "SDMVSTRA"}),
        ("weights", {}),
    ],
)
def test_nhanes_agrees_with_r(name, options):
    roles = {
        "treatment": "RIAGENDR",
        "treated": 2,
        "outcome": "HI_CHOL",
        "survey_weights": "WTMEC2YR",
    }
    result = ae.match(
        ROOT / "tests" / "reference" / "nhanes.csv.gz",
        **roles,
        weights={"agecat": 1, "race": 1},
        max_loss=0,
        **options,
    )
    for scale in ("difference", "ratio", "odds"):
        effect = result.effect(adjust=False, scale=scale)
        estimate = effect.estimate if scale == "difference" else math.log(effect.estimate)
        assert estimate == pytest.approx(r_value(f"nhanes {name} {scale} estimate"), rel=1e-9)
        assert effect.se == pytest.approx(r_value(f"nhanes {name} {scale} se"), rel=0.03)
    if name == "full":
        assert math.log(effect.ci_high) - estimate == pytest.approx(
            effect.se * stdtrit(r_value("nhanes freedom"), 0.975)
        )


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_a_whole_weight_is_a_repeated_row(estimand):
    data = DATA.with_columns(DATA["w"].clone().scatter([0, 7], 0))
    options = FIXED | {"outcome": ["y", "z", "time"], "event": {"time": "died"}, "horizon": 1}
    weighted = match(data, **options, survey_weights="w")
    repeated = match(data[np.repeat(np.arange(data.height), data["w"])], **options)
    for outcome, scale in (
        ("y", "difference"),
        ("z", "odds"),
        ("time", "hazard"),
        ("time", "rmst"),
    ):
        ours, theirs = (
            own.effect(estimand, False, outcome=outcome, scale=scale)
            for own in (weighted, repeated)
        )
        assert ours.estimate == pytest.approx(theirs.estimate, rel=1e-7)
    means = pl.selectors.starts_with("mean_treated", "mean_control")
    close(weighted.balance(estimand).select(means), repeated.balance(estimand).select(means))
    assert weighted.to_dict()["raw_difference"] == pytest.approx(
        repeated.to_dict()["raw_difference"]
    )
    assert weighted.to_dict()["excluded_for"] == {"a survey weight of zero": 2}
    assert "its survey weight is zero" in weighted.explain(7)


@pytest.mark.parametrize(
    "options", [{}, {"design": "balanced"}, {"holdout": "crossfit"}, {"method": "flame"}]
)
def test_the_weights_give_the_estimate_and_their_scale_does_not_matter(options):
    results = [
        match(
            DATA.with_columns(pl.col("w") * scale), covariates=[*"abcd", "age"], **DESIGN, **options
        )
        for scale in (1.1e-3, 1234.5)
    ]
    small, large = (own.effect("ate") for own in results)
    assert vars(small) == pytest.approx(vars(large), abs=1e-5)
    assert results[0].to_dict()["warnings"] == results[1].to_dict()["warnings"]
    close(results[0].balance(), results[1].balance(), 1e-5)
    weights, treated = results[1].weights(), DATA["t"].to_numpy()
    means = [np.average(DATA["y"], weights=weights * arm) for arm in (~treated, treated)]
    assert results[1].effect(adjust=False).estimate == pytest.approx(means[1] - means[0])


def test_equal_weights_change_no_estimate():
    ours, plain = (
        match(DATA.with_columns(w=3), **ABCD, **own).effect()
        for own in ({"survey_weights": "w"}, {})
    )
    assert (ours.estimate, ours.se) == (
        pytest.approx(plain.estimate),
        pytest.approx(plain.se, rel=0.05),
    )


def test_adjustment_removes_the_bias_of_lone_donors_whose_sampling_follows_the_outcome():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((30_000, 8)), rng.standard_normal(30_000)
    treated, chances = rng.random(30_000) < expit(x[:, 0] - 1), expit(0.7 * noise - 1)
    data = pl.DataFrame(x).with_columns(
        t=treated, y=x.sum(axis=1) + 2 * treated + noise, w=1 / chances
    )
    data = data.filter(rng.random(30_000) < chances)
    result = match(data, survey_weights="w", max_loss=1, holdout=False)
    effect, weights = result.effect(), result.weights()
    left = (
        data["y"].to_numpy() - data.select(pl.sum_horizontal("^column_.*$")).to_series().to_numpy()
    )
    means = [
        np.average(left, weights=weights * (data["t"] == arm).to_numpy()) for arm in (False, True)
    ]
    assert means[1] - means[0] < 1.7  # even with the true model of the covariates
    assert effect.ci_low < 2 < effect.ci_high < 2.2


def test_sampling_units_are_numbered_anew_in_each_stratum():
    renumbered = DATA.with_columns(unit=10 * pl.col("stratum") + pl.col("unit"))
    ours, theirs = (match(own, **FIXED, **DESIGN).effect() for own in (DATA, renumbered))
    assert vars(ours) == pytest.approx(vars(theirs))


def test_a_sampling_unit_counts_though_all_its_rows_are_excluded():
    data = DATA.with_columns(y=pl.when((pl.col("stratum") > 0) | (pl.col("unit") == 0)).then("y"))
    assert match(data, **FIXED, **DESIGN).effect().se > 0
    with pytest.raises(ae.InputError, match=r"only one value of 'unit' in stratum 0\. Merge"):
        match(data.drop_nulls("y"), **FIXED, **DESIGN)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -2, "'w' has the value -2 in row 4.*cannot be negative"),
        ("w", None, "'w' is missing in row 4.*a weight of 0 leaves it out"),
        ("stratum", None, "Survey stratum column 'stratum' is missing in row 4"),
        ("stratum", 99, "only one value of 'unit' in stratum 99"),
    ],
)
def test_a_bad_weight_or_stratum_is_named(column, value, message):
    with pytest.raises(ae.InputError, match=message):
        match(DATA.with_columns(DATA[column].clone().scatter(4, value)), **FIXED, **DESIGN)


@pytest.mark.parametrize("given", ["w", DATA["w"].to_numpy(), pd.Series(DATA["w"].to_numpy())])
def test_sampling_weights_given_as_importances_point_to_the_option(given):
    with pytest.raises(ae.InputError, match="For a column of sampling weights, use survey_weights"):
        match(DATA, weights=given)


@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("WTMEC2YR", "warnings"),
        ("sampling_weight", "warnings"),
        ("perwt", "warnings"),
        ("weight", "notices"),
    ],
)
def test_a_covariate_named_like_a_sampling_weight_points_to_the_option(name, where):
    data = DATA.select(*"abty", pl.col("w").alias(name), weight_kg="age")
    assert f'survey_weights="{name}"' in " ".join(match(data).to_dict()[where])
    summary = match(data, survey_weights=name).to_dict()
    assert "survey_weights=" not in " ".join(summary["warnings"] + summary["notices"])
    assert summary["settings"]["covariates"] == ["a", "b", "weight_kg"]
