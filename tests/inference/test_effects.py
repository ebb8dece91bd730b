import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import almostexact as ae
from benchmarks import coverage
from tests import slow
from tests.helpers import ROOT, confounded, covariate_names, match, nhefs, random_table, words

ESTIMANDS = ("att", "atc", "ate")
REFERENCE = ROOT / "tests" / "reference"


@pytest.mark.parametrize("row", pl.read_csv(REFERENCE / "r_values.csv").to_dicts())
@pytest.mark.parametrize("adjust", [False, True])
def test_exact_matching_equals_r(row, adjust):
    result = match(pl.read_csv(REFERENCE / "exact_study.csv"), holdout=False, max_loss=0)
    effect = result.effect(row["estimand"], adjust)
    assert effect.estimate == pytest.approx(row["matchit"], abs=1e-8)
    assert effect.estimate == pytest.approx(row["matching"], abs=1e-8)
    # Matching has two errors, for unequal and for equal variances. Ours lies between them.
    assert row["se_unequal"] < effect.se < min(row["se_equal"], 1.15 * row["se_unequal"])
    assert result.matched_data(row["estimand"]).height == row["matched_rows"]


@pytest.mark.parametrize("seed", range(5))
def test_effects_and_weights_follow_their_definitions(seed):
    data = random_table(np.random.default_rng(seed), 120, 5, missing=0.1)
    weights = {name: 1 + int(name[1:]) for name in covariate_names(data)}
    result = match(data, weights=weights, max_loss=0.3)
    treated, outcome = data["t"].to_numpy(), data["y"].to_numpy()
    answers = slow.by_pairs(data, slow.fixed_loss(weights), 0.3)
    for estimand, arms in (("att", [True]), ("atc", [False]), ("ate", [True, False])):
        effects, expected = [], np.zeros(120)
        for i, answer in enumerate(answers):
            if answer and treated[i] in arms:
                donors = [j for j in answer[1] if treated[j] != treated[i]]
                effects.append((outcome[i] - outcome[donors].mean()) * (1 if treated[i] else -1))
                expected[i] += 1
                expected[donors] += 1 / len(donors)
        effect = result.effect(estimand, adjust=False)
        assert (effect.estimate, effect.n) == (pytest.approx(np.mean(effects)), len(effects))
        assert result.weights(estimand) == pytest.approx(expected)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("holdout", [0.25, "crossfit"])
def test_weighted_least_squares_on_matched_data_gives_the_unadjusted_estimate(estimand, holdout):
    result = match(random_table(np.random.default_rng(0), 600, 8).to_pandas(), holdout=holdout)
    rows = result.matched_data(estimand)
    fit = smf.wls("y ~ t", rows, weights=rows["weight"]).fit()
    assert fit.params.iloc[1] == pytest.approx(result.effect(estimand, adjust=False).estimate)


def test_adjustment_equals_weighted_regression_on_the_donors_in_large_samples():
    data = random_table(np.random.default_rng(0), 4000, 14).to_pandas()
    result = match(data, max_loss=1)
    rows = result.matched_data("att")
    controls, treated = rows[~rows["t"]], rows[rows["t"]]
    formula = "y ~ " + " + ".join(f"C({name})" for name in data.columns[:-2])
    model = smf.wls(formula, controls, weights=controls["weight"]).fit()
    expected = (treated["y"] - model.predict(treated)).mean()
    assert result.effect().estimate == pytest.approx(expected, abs=1e-4)


def test_adjustment_removes_differences_within_bins():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(3000)
    treated = rng.random(3000) < 1 / (1 + np.exp(-x))
    result = match(pl.DataFrame({"x": x, "t": treated, "y": 10 * x + 2 * treated}))
    assert result.effect(adjust=False).estimate > 2.5
    assert [result.effect(e).estimate for e in ESTIMANDS] == pytest.approx([2, 2, 2], abs=1e-5)


def test_one_confounder_does_not_leave_the_raw_difference():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 4000)
    treated = rng.random(4000) < 0.15 + 0.7 * x
    summary = match(pl.DataFrame({"x": x, "t": treated, "y": 10.0 * x + 2 * treated})).to_dict()
    assert summary["raw_difference"] > 8.5
    assert summary["effects"]["att"]["unadjusted"] == pytest.approx(2)


def test_one_stratum_gives_welchs_error_and_the_textbook_risk_ratio():
    rng = np.random.default_rng(0)
    treated = np.arange(1000) < 300
    outcome = rng.random(1000) < 0.2 + 0.2 * treated
    result = match(pl.DataFrame({"x": 1, "t": treated, "y": outcome}), weights={"x": 1})
    one, zero = outcome[treated].mean(), outcome[~treated].mean()
    welch = np.sqrt(one * (1 - one) / 299 + zero * (1 - zero) / 699)
    log_error = np.sqrt((1 - one) / one / 299 + (1 - zero) / zero / 699)
    assert result.groups["se"][0] == pytest.approx(welch)
    for estimand in ESTIMANDS:
        effect = result.effect(estimand)
        assert (effect.estimate, effect.risk_ratio) == pytest.approx((one - zero, one / zero))
        assert effect.se == pytest.approx(welch, rel=0.005)
        assert effect.risk_ratio_high == pytest.approx(
            one / zero * np.exp(1.96 * log_error), rel=0.005
        )
    assert "Risk difference in y" in words(result)


def test_cluster_errors_agree_with_statsmodels_when_sites_are_treated_whole():
    rng = np.random.default_rng(0)
    site = np.arange(4000) // 20
    data = pl.DataFrame({"x": 1, "site": site, "t": site % 3 == 0})
    data = data.with_columns(y=rng.standard_normal(200)[site] + rng.standard_normal(4000))
    expected = smf.ols("y ~ t", data.to_pandas()).fit(cov_type="cluster", cov_kwds={"groups": site})
    result = match(data, weights={"x": 1})
    assert result.effect(cluster="site").se == pytest.approx(expected.bse.iloc[1], rel=0.02)
    assert result.effect().se < expected.bse.iloc[1] / 2
    assert match(data, weights={"x": 1}, cluster="site").effect() == result.effect(cluster="site")


def test_few_clusters_of_unequal_size_get_bell_and_mccaffreys_error():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(12), [300, 300, 100, 100, *[30] * 8])
    y, x = rng.standard_normal(12)[site] + rng.standard_normal(len(site)), np.eye(2)[site % 2]
    hat, contrast = x @ np.linalg.pinv(x), np.array([-1, 1]) @ np.linalg.pinv(x)
    variance = 0
    for own in (site == k for k in range(12)):
        sizes, directions = np.linalg.eigh(np.eye(own.sum()) - hat[np.ix_(own, own)])
        variance += (
            contrast[own] @ (directions / sizes**0.5) @ directions.T @ (y - hat @ y)[own]
        ) ** 2
    data = pl.DataFrame({"x": 1, "site": site, "t": site % 2, "y": y})
    result = match(data, weights={"x": 1}, cluster="site")
    assert result.effect().se == pytest.approx(variance**0.5, rel=0.01)


def test_clusters_of_one_change_nothing():
    result = match(confounded(np.random.default_rng(0), 2000).with_row_index("id"), id="id")
    assert result.effect(cluster="id").se == pytest.approx(result.effect().se, rel=1e-9)


@pytest.mark.parametrize(
    "design, options",
    [
        ("unequal_variances", {}),
        ("continuous_confounders", {}),
        ("varying_effects", {"holdout": "crossfit"}),
    ],
)
def test_intervals_cover_the_truth(design, options):
    draws = [coverage.draw(design, 500, seed, **options) for seed in range(120)]
    for covered, bias, ratio in coverage.assess(design, draws):
        assert covered >= 0.9
        assert abs(bias) < 0.35
        assert 0.8 < ratio < 1.25


def test_level_changes_the_interval_and_the_p_value_agrees_with_it():
    result = match(confounded(np.random.default_rng(0), 400, effect=0.2))
    effect = result.effect()
    assert 0.001 < effect.p_value < 0.5
    assert result.effect(level=1 - effect.p_value).ci_low == pytest.approx(0, abs=1e-9)


def test_subgroup_effects_equal_separate_studies_when_matched_exactly():
    data = confounded(np.random.default_rng(0), 3000).with_columns(
        y=pl.col("y") + 3 * pl.col("a") * pl.col("t")
    )
    table = match(data, holdout=False, max_loss=0).effect("ate", by="a")
    for row in table.iter_rows(named=True):
        alone = match(data.filter(a=row["a"]), holdout=False, max_loss=0).effect("ate")
        assert (row["estimate"], row["n"]) == (pytest.approx(alone.estimate), alone.n)
        assert row["se"] == pytest.approx(alone.se, rel=0.02)
        assert row["ci_low"] < 2 + 3 * row["a"] < row["ci_high"]


def test_subgroups_of_an_unmatched_column_are_adjusted_for_and_warned_of():
    result = match(confounded(np.random.default_rng(0), 4000), covariates=["a", "b"])
    with pytest.warns(ae.MatchWarning, match="not matched on c"):
        table = result.effect(by="c")
    assert table["estimate"].to_numpy() == pytest.approx(2, abs=0.25)


def test_what_cannot_be_estimated_is_said_in_words():
    pair = match(pl.DataFrame({"x": [1, 1], "t": [0, 1], "y": [1.0, 4.0]}), weights={"x": 1})
    assert (pair.effect().estimate, pair.effect().se, pair.groups["se"][0]) == (
        pytest.approx(3),
        None,
        None,
    )
    assert "An interval needs two matched units in each arm" in words(pair)

    data = confounded(np.random.default_rng(0), 300)
    flat = match(data.with_columns(y=0.7))
    assert flat.effect().se is None
    assert "The outcome is the same for all matched units" in words(flat)

    only_controls = data.with_columns(
        d=pl.when(~pl.col("t") & (pl.col("c") == 0)).then(9).otherwise("d")
    )
    empty = match(only_controls).effect(by="d").row(-1, named=True)
    assert (empty["d"], empty["n"], empty["estimate"]) == (9, 0, None)
    assert "No treated unit was matched" in empty["note"]

    assert "two matched clusters" in match(data, cluster="t").effect().note
    separated = match(data.with_columns(y="t")).effect()
    assert (separated.estimate, separated.se, separated.risk_ratio) == (
        pytest.approx(1),
        None,
        None,
    )
    assert "no risk ratio" in separated.note
    with pytest.raises(ae.InputError, match="needs an outcome"):
        match(data.drop("y"), weights={"a": 1}).effect()


def test_crossfit_matches_every_row_and_shows_groups_that_exist():
    data = confounded(np.random.default_rng(0), 400)
    result = match(data, holdout="crossfit", max_loss=1)
    assert (result.units["status"] == "matched").all()
    assert result.weights("att")[data["t"].to_numpy()] == pytest.approx(1)
    assert result.groups["n_main"].sum() == 400
    for unit in result.units[::20].iter_rows(named=True):
        members = result.members(unit["row"])
        assert unit["row"] in members["row"]
        assert unit["cate"] == pytest.approx(
            members.filter("t")["y"].mean() - members.filter(~pl.col("t"))["y"].mean()
        )
    assert "show each unit's match in one run" in words(result)
    assert 'holdout="crossfit" uses every row' in words(match(data))


def test_nhefs_agrees_with_inverse_probability_weighting_whatever_the_seed():
    estimates = [nhefs(holdout="crossfit", seed=seed).effect("ate").estimate for seed in range(12)]
    assert estimates == pytest.approx([3.44] * 12, abs=0.5)
    assert np.std(estimates, ddof=1) < 0.2


def test_lalonde_with_survey_controls_recovers_the_experiment():
    from causaldata import cps_mixtape, nsw_mixtape

    experiment, survey = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data
    table = pd.concat([experiment[experiment["treat"] == 1], survey]).drop(columns="data_id")
    result = ae.match(table, treatment="treat", outcome="re78", holdout="crossfit")
    assert result.to_dict()["raw_difference"] == pytest.approx(-8498, abs=1)
    assert result.effect("att").estimate == pytest.approx(1794, abs=500)
