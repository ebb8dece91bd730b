"""Balance, the trade-off, sensitivity, screening, smoothing and audits."""

import warnings

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import almostexact as ae
from tests.helpers import NHEFS, confounded, match, nhefs, random_table, shared, words


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_balance_equals_plain_weighted_moments_of_the_original_values(estimand):
    data = pl.read_csv(NHEFS)
    data = data.with_columns(data["age"].scatter(np.arange(0, 1500, 40), None))
    result = ae.match(data, treatment="quit", outcome="weight_gain", max_loss=0.02)
    table, weights = result.balance(estimand), result.weights(estimand)
    treated, status = (data["quit"] == "yes").to_numpy(), result.units["status"].to_numpy()
    own = {"att": treated, "atc": ~treated, "ate": np.ones_like(treated)}[estimand]
    assert set(table["covariate"]) == set(result.covariates["covariate"])
    for row in table.iter_rows(named=True):
        column = data[row["covariate"]]
        if row["level"] is not None:
            column = column.is_null() if row["level"] == "(missing)" else column == row["level"]
        x = column.cast(pl.Float64).to_numpy()
        one, zero = treated & ~np.isnan(x), ~treated & ~np.isnan(x)
        v1, v0 = x[one].var(ddof=1), x[zero].var(ddof=1)
        spread = np.sqrt({"att": v1, "atc": v0, "ate": (v1 + v0) / 2}[estimand])
        after = [np.average(x[arm], weights=weights[arm]) for arm in (one, zero)]
        assert row["smd_before"] == pytest.approx((x[one].mean() - x[zero].mean()) / spread)
        assert row["smd_after"] == pytest.approx((after[0] - after[1]) / spread, abs=1e-12)
        assert row["variance_ratio_before"] == pytest.approx(v1 / v0)
        if not column.has_nulls() and row["level"] != "(missing)":
            w1, w0 = (np.cov(x[arm], aweights=weights[arm]) for arm in (one, zero))
            assert row["variance_ratio_after"] == pytest.approx(w1 / w0)
            gap = x[own & (status == "unmatched")].mean() - x[own & (status == "matched")].mean()
            assert row["smd_unmatched"] == pytest.approx(gap / spread)
    assert table["ess_control"][0] == pytest.approx(
        weights[~treated].sum() ** 2 / (weights[~treated] ** 2).sum()
    )


def instruments(rng, rows):
    """The paper's design with noise: x0 to x4 matter, and x5 to x14 predict treatment alone."""
    treated = np.arange(rows) % 2 == 0
    real = rng.integers(0, 2, (rows, 5))
    idle = (rng.random((rows, 10)) < np.where(treated, 0.9, 0.1)[:, None]).astype(int)
    outcome = real @ [10, -9, 11, 10, -10] + 2 * treated + rng.standard_normal(rows)
    return pl.DataFrame(np.hstack([real, idle]), [f"x{j}" for j in range(15)]).with_columns(
        t=treated, y=outcome
    )


def caught(data, **options):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        result = match(data, **options)
    assert [str(w.message) for w in found] == result.to_dict()["warnings"]
    assert all(w.filename.endswith("helpers.py") for w in found)
    return [str(w.message).split(":")[0] for w in found]


def test_faults_are_warned_of_and_a_sound_study_is_quiet(capsys):
    rng = np.random.default_rng(0)
    assert caught(confounded(rng, 3000)) == []
    assert caught(random_table(rng, 500, 9), max_loss=0) == ["Poor overlap"]
    assert caught(instruments(rng, 6000)) == ["Extreme weights", "Leftover imbalance"]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("holdout", [0.25, "crossfit"])
def test_tradeoff_equals_matching_again_at_each_limit(holdout):
    table = nhefs(holdout=holdout).tradeoff("ate")
    assert table["share_matched"].is_sorted()
    assert table["max_loss"][0] == 0
    for row in table[::3].iter_rows(named=True):
        again = nhefs(holdout=holdout, max_loss=row["max_loss"]).effect("ate")
        assert (row["estimate"], row["se"], row["n"]) == pytest.approx(
            (again.estimate, again.se, again.n)
        )


def test_robustness_value_equals_cinelli_and_hazletts_in_a_balanced_experiment():
    rng = np.random.default_rng(0)
    data = confounded(rng, 20_000, effect=0).with_columns(t=pl.Series(rng.random(20_000) < 0.5))
    data = data.with_columns(y=pl.col("y") + 0.5 * pl.col("t"))
    fit = smf.ols("y ~ t + a + b + c", data.to_pandas()).fit()
    f = fit.tvalues.iloc[1] / np.sqrt(fit.df_resid)
    found = match(data, holdout=False).sensitivity("ate")
    assert found.robustness_value == pytest.approx((np.sqrt(f**4 + 4 * f**2) - f**2) / 2, rel=0.02)
    assert 0 < found.robustness_value_ci < found.robustness_value


def test_robustness_value_recovers_the_confounder_that_made_a_false_effect():
    rng = np.random.default_rng(0)
    hidden = rng.integers(0, 2, 200_000)
    treated = rng.random(200_000) < 0.3 + 0.4 * hidden
    # It explains 1 - 4 / (1 / 0.3 + 1 / 0.7) = 16% of the weights, and as much of the outcome.
    outcome = hidden * np.sqrt(0.16 / 0.84 / 0.21) + rng.standard_normal(200_000)
    data = pl.DataFrame({"x": rng.integers(0, 3, 200_000), "t": treated, "y": outcome})
    assert match(data, weights={"x": 1}).sensitivity("ate").robustness_value == pytest.approx(
        0.16, abs=0.005
    )


def test_e_value_of_a_risk_ratio_of_two():
    outcome = np.concatenate([np.arange(1000) < 400, np.arange(1000) < 200])
    data = pl.DataFrame({"x": 1, "t": np.arange(2000) < 1000, "y": outcome})
    for label in (True, False):
        found = match(data, weights={"x": 1}, treated=label).sensitivity()
        assert found.e_value == pytest.approx(2 + np.sqrt(2))
        assert 1 < found.e_value_ci < found.e_value


def test_screen_sets_aside_instruments_and_steadies_the_estimate():
    data = instruments(np.random.default_rng(0), 20_000)
    screened = match(data, screen=True, exact=["x14"])
    aside = screened.covariates.filter("screened")["covariate"].to_list()
    assert aside == [f"x{j}" for j in range(5, 14)]
    assert "neither matched on nor adjusted for: x5, x6" in words(screened)
    assert not screened.matched_on()["x5"].any()
    assert screened.effect() == match(data.drop(aside), exact=["x14"]).effect()
    assert match(data, screen=True).effect().se < match(data).effect().se / 5


@pytest.mark.parametrize("noise", [0, 1])
def test_screen_keeps_one_of_two_twins(noise):
    data = confounded(np.random.default_rng(0), 4000, noise=noise).with_columns(twin="a")
    kept = match(data, screen=True).covariates.filter(~pl.col("screened"))["covariate"]
    assert sorted(kept) in (["a", "b", "c"], ["b", "c", "twin"])


@pytest.mark.parametrize("rows, published", [(42_000, 0.47), (22_000, 0.83), (12_000, 1.39)])
def test_smoothing_quarters_the_published_errors(rows, published):
    data = shared("imbalance.csv.gz").tail(rows)
    result = ae.match(
        data.drop("true_effect"), treatment="treated", outcome="outcome", holdout=False, max_loss=1
    )
    errors = (result.smooth() - data["true_effect"]).filter(data["treated"] == 1)
    assert (errors**2).mean() <= published / 4


def test_smoothing_finds_an_interaction_and_does_not_invent_one():
    data = confounded(np.random.default_rng(0), 6000, noise=2)
    assert np.mean((match(data).smooth() - 2) ** 2) < 0.05
    effect = 2 + 4 * (data["a"] ^ data["d"]).to_numpy()
    crossed = data.with_columns(y=pl.col("y") + (effect - 2) * data["t"].to_numpy())
    assert np.mean((match(crossed).smooth() - effect) ** 2) < 0.4


def test_smoothing_does_not_take_a_predictor_of_treatment_for_a_cause_of_effects():
    data, holdout, effect = ae.datasets.irrelevant(seed=2)
    result = ae.match(data, treatment="treated", outcome="outcome", holdout=holdout)
    # The best linear model leaves 10 products of fair coins, each with a variance of 1/16.
    assert np.mean((result.smooth() - effect)[data["treated"] == 1] ** 2) < 10 / 16 / 2


def test_audit_finds_exactly_the_groups_where_a_model_is_wrong():
    data = confounded(np.random.default_rng(0), 8000)
    result, wrong = match(data), ((data["a"] == 1) & (data["b"] == 2) & (data["c"] == 0)).to_numpy()
    expected = set(result.groups.filter(a=1, b=2, c=0)["group"])
    assert result.audit(np.full(8000, 2.0)).agreement == 1
    for predictions in (
        np.where(wrong, 5.0, 2.0),
        np.where(wrong, -1, 1),
        np.where(wrong, "neutral", "positive"),
    ):
        audit = result.audit(predictions)
        assert set(audit.disagreements["group"]) == expected
        assert audit.disagreements["nearest_distance"].to_list() == [1, 1]
        assert {groups[0] for groups in audit.disagreements["nearest_groups"].to_list()} == expected
        assert str(audit).startswith("2 of 48 groups disagree")


@pytest.mark.parametrize(
    "predictions, message",
    [
        ([1.0], "one for each of the 300"),
        (["up"] * 300, "row 0 is 'up'"),
        ([None] * 300, "nothing to audit"),
    ],
)
def test_bad_predictions_are_named(predictions, message):
    with pytest.raises(ae.InputError, match=message):
        match(confounded(np.random.default_rng(0), 300)).audit(predictions)


def test_smoothing_does_not_fit_the_noise_of_shared_donors():
    data, errors = pl.read_csv(NHEFS), []
    for seed in range(5):
        noise = 7 * np.random.default_rng(seed).standard_normal(data.height)
        flat = data.with_columns(
            weight_gain=-pl.col("age") / 6 + 3 * (pl.col("quit") == "yes") + noise
        )
        errors.append(
            np.mean((ae.match(flat, treatment="quit", outcome="weight_gain").smooth() - 3) ** 2)
        )
    assert np.mean(errors) < 1.5
