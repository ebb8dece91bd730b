"""Several outcomes, ratios, and the test of equal subgroups."""

import math

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import almostexact as ae
from tests.helpers import ABCD, FIXED, cohort, confounded, match, words

DATA = cohort(np.random.default_rng(2), 700)


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "stratum"}, {"outcome_model": "flexible", "balance": True}]
)
def test_each_of_several_outcomes_has_the_effect_that_it_has_alone(options):
    data = DATA.with_columns(pl.col("z").fill_null(False))
    both = match(data, outcome=["y", "z"], **FIXED, **options)
    for name in "yz":
        assert both.effect("ate", outcome=name) == match(
            data, outcome=name, **FIXED, **options
        ).effect("ate")
    assert both.effect() == both.effect(outcome="y")
    assert "Effect on y" in words(both) and "Risk difference in z" in words(both)


@pytest.mark.parametrize("outcomes", [["y", "z"], ["z", "y"]])
def test_a_missing_outcome_removes_the_unit_from_that_estimate_alone(outcomes):
    exact = FIXED | {"max_loss": 0}
    both = match(DATA, outcome=outcomes, **exact)
    assert both.to_dict()["excluded"] == 0
    for estimand in ("att", "ate"):
        for name in outcomes:
            ours, alone = both.effect(estimand, outcome=name), match(DATA, outcome=name, **exact)
            assert vars(ours) == pytest.approx(vars(alone.effect(estimand)), abs=1e-3)
            np.testing.assert_allclose(
                both.weights(estimand, outcome=name), alone.weights(estimand)
            )
    assert f"z is missing for {DATA['z'].null_count()} units" in words(both)


def test_a_row_that_lacks_every_outcome_is_excluded():
    data = DATA.with_columns(y=pl.when(pl.col("z").is_not_null()).then("y"))
    assert match(data, outcome=["y", "z"], **ABCD).to_dict()["excluded_for"] == {
        "no outcome": DATA["z"].null_count()
    }


@pytest.mark.parametrize(
    "options", [{}, {"design": "balanced"}, {"method": "malts"}, {"screen": True}]
)
def test_importance_is_learned_from_all_outcomes_whatever_their_units(options):
    rng = np.random.default_rng(0)
    data = confounded(rng, 1200).with_columns(noise=rng.standard_normal(1200))
    data = data.with_columns(
        y=1e6 * (pl.col("a") + 0.2 * rng.standard_normal(1200)),
        z=pl.col("d") + 0.2 * pl.col("noise"),
    )
    result = match(
        data.with_columns(noise=rng.standard_normal(1200)), outcome=["y", "z"], **ABCD, **options
    )
    a, b, c, d = result.covariates["loss"][:4]
    assert min(a, d) > 0.25 > 0.15 > max(b, c)


def test_an_outcome_that_nothing_predicts_has_no_say():
    data = DATA.with_columns(noise=np.random.default_rng(0).standard_normal(700))
    result = match(data, outcome=["noise", "y"], **ABCD)
    assert result.covariates["loss"][0] > 0.5
    assert "predict too little about noise" in words(result)


def test_every_member_works_when_the_first_outcome_has_gaps(tmp_path):
    data = DATA.with_columns(DATA["c"].clone().scatter([1, 2], None))
    result = match(
        data, outcome=["z", "y"], covariates=[*"abcd", "age"], missing="impute", imputations=2
    )
    assert result.groups["cate"].null_count() and result.groups["cate"].is_not_nan().all()
    assert (
        np.isfinite(result.smooth()).all()
        and result.predict(DATA.head(3))["cate"].is_finite().all()
    )
    assert result.predict(DATA, outcome="y")["cate"].mean() == pytest.approx(2, abs=0.4)
    assert result.audit(np.zeros(700)).agreement > 0.5
    assert result.tradeoff(outcome="y")["estimate"][-1] == result.effect(outcome="y").estimate
    assert ae.load(result.save(tmp_path)).effect(outcome="y") == result.effect(outcome="y")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": ["y", "y"]}, "names 'y' twice"),
        ({"outcome": ["y", "q"]}, "Outcome column 'q' is not in the data"),
        ({"outcome": ["y", "a"]}, "'a' is the outcome, so it cannot also be a covariate"),
        ({"outcome": ["y", "t"]}, "'t' is named in both treatment and outcome"),
        ({"outcome": ["y", "half"]}, "'half' is missing for every treated unit"),
        ({"outcome": ["y", "z"], "max_pe_increase": 0.1}, "max_pe_increase limits one outcome's"),
    ],
)
def test_bad_outcomes_are_refused(options, message):
    with pytest.raises(ae.InputError, match=message):
        match(DATA.with_columns(half=pl.when(~pl.col("t")).then("y")), **ABCD, **options)


def test_an_unknown_outcome_is_refused_with_a_suggestion():
    with pytest.raises(
        ae.InputError, match=r"'Z' is not an outcome of this study\. Did you mean 'z'"
    ):
        match(DATA, outcome=["y", "z"], **FIXED).effect(outcome="Z")


@pytest.mark.parametrize(
    ("scale", "link"), [("ratio", sm.families.links.Log), ("odds", sm.families.links.Logit)]
)
@pytest.mark.filterwarnings("ignore:The Log link")
def test_ratios_agree_with_a_weighted_glm(scale, link):
    data = DATA.drop_nulls("z").with_columns(same=0)
    for options in (FIXED, {"weights": {"same": 1}}):
        result = match(data, outcome="z", **options)
        rows = result.matched_data()
        model = sm.GLM(
            rows["z"].to_numpy() * 1.0,
            sm.add_constant(rows["t"].to_numpy() * 1.0),
            sm.families.Binomial(link()),
            var_weights=rows["weight"].to_numpy(),
        )
        fit, effect = model.fit(cov_type="HC0"), result.effect(adjust=False, scale=scale)
        assert math.log(effect.estimate) == pytest.approx(fit.params[1])
    assert effect.se == pytest.approx(fit.bse[1], rel=0.01)  # in one group, the weights are given
    assert effect.ci_low * effect.ci_high == pytest.approx(effect.estimate**2)


def test_the_ratio_scale_is_the_risk_ratio_and_needs_positive_means():
    result = match(DATA.with_columns(low=pl.col("y") - 8), outcome=["z", "y", "low"], **FIXED)
    plain, ratio = result.effect(), result.effect(scale="ratio")
    assert (ratio.estimate, ratio.ci_low, ratio.ci_high) == (
        plain.risk_ratio,
        plain.risk_ratio_low,
        plain.risk_ratio_high,
    )
    assert str(ratio).startswith("ATT risk ratio: 1.")
    treated = DATA.filter("t")["y"].mean()
    expected = treated / (treated - result.effect(outcome="y").estimate)
    assert result.effect(outcome="y", scale="ratio").estimate == pytest.approx(expected)
    refused = result.effect(outcome="low", scale="ratio")
    assert refused.estimate is None and "not above zero" in refused.note


def test_for_two_separate_subgroups_the_test_is_that_of_their_difference():
    table = match(DATA, **FIXED | {"max_loss": 0}).effect(by="a", adjust=False)
    deviate = np.diff(table["estimate"])[0] / math.hypot(*table["se"])
    assert table["p_heterogeneity"].to_list() == pytest.approx(
        [2 * stats.norm.sf(abs(deviate))] * 2, abs=0.01
    )


def test_the_test_allows_for_donors_that_subgroups_share():
    """Few controls make both effects uncertain, but not their difference."""
    rng = np.random.default_rng(0)
    treated, half = np.arange(2040) >= 40, np.arange(2040) % 2
    y = rng.standard_normal(2040) + 0.2 * half * treated
    data = pl.DataFrame({"x": 0, "half": half, "t": treated, "y": y})
    table = match(data, weights={"x": 1}).effect(by="half", adjust=False)
    assert abs(np.diff(table["estimate"])[0]) < 1.96 * math.hypot(*table["se"])
    alone = stats.ttest_ind(*(y[treated & (half == own)] for own in (0, 1)), equal_var=False)
    assert math.log(table["p_heterogeneity"][0]) == pytest.approx(math.log(alone.pvalue), rel=0.1)


def test_the_test_keeps_its_level_and_finds_a_true_difference():
    def p_value(seed, shift):
        data = confounded(np.random.default_rng(seed), 400)
        data = data.with_columns(pl.col("y") + shift * pl.col("t") * pl.col("b"))
        return match(data, **FIXED).effect(by="b")["p_heterogeneity"][0]

    assert stats.kstest([p_value(seed, 0) for seed in range(60)], "uniform").pvalue > 0.01
    assert p_value(0, 1) < 0.001
