"""The balanced design as a whole, and each of its parts alone."""

import json
from itertools import product

import numpy as np
import polars as pl
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor

import almostexact as ae
from almostexact.matching.methods import METHODS
from almostexact.reporting import calls
from tests.cli.test_command import STUDY, run
from tests.helpers import confounded, match, nhefs, shared, words


def curved(rows=700, seed=0):
    rng = np.random.default_rng(seed)
    data = confounded(rng, rows)
    x = rng.standard_normal(rows) + 0.4 * data["t"].to_numpy()
    return data.with_columns(x=x, y=pl.col("y") + x**2)


PARTS = [{"propensity": 5}, {"balance": True}, {"outcome_model": Ridge()}, {"design": "balanced"}]


@pytest.mark.parametrize("method, part", list(product(METHODS, PARTS)))
def test_each_part_works_alone_with_every_method(method, part):
    if "design" not in part:
        part = {**part, "weights": {"a": 5, "b": 2, "c": 1, "d": 0, "x": 2}}
    result = match(curved(400), method=method, **part)
    effect = result.effect()
    assert abs(effect.estimate - 2) < 3 * effect.se < 1.2
    if "balance" not in part and "outcome_model" not in part:
        row = int(result.weights().argmax())
        codes = result._study.design.rows.value.data.codes[-1]
        assert set(codes[result.members(row)["row"]]) == {codes[row]}


def test_no_row_is_held_out_and_the_seed_moves_no_match():
    one, other = (nhefs(design="balanced", seed=seed) for seed in (0, 1))
    assert one.effect().n + one.to_dict()["no_counterpart_treated"] == 403
    assert "holdout" not in one.units["status"].to_list()
    assert one.units.equals(other.units)
    assert 0 < abs(one.effect().estimate - other.effect().estimate) < one.effect().se / 4


def test_labels_column_order_and_threads_change_nothing():
    data = curved().with_columns(b=pl.format("level {}", "b"))
    other = data.with_columns(pl.col("b").replace("level 0", "z")).select(reversed(data.columns))
    one, two = match(data, design="balanced", threads=1), match(other, design="balanced", threads=3)
    np.testing.assert_allclose(one.weights("ate"), two.weights("ate"), atol=1e-6)
    assert one.effect().estimate == pytest.approx(two.effect().estimate, abs=1e-6)


def test_an_option_that_is_given_overrides_the_design_even_at_its_default():
    paper = {"propensity": None, "balance": False, "outcome_model": "linear"}
    paper |= {"learner": "ridge", "holdout": 0.25, "max_loss": 0.25}
    assert nhefs(design="balanced", **paper).effect() == nhefs().effect()
    flags = "--propensity none --no-balance --outcome-model linear --learner ridge --holdout 0.25"
    summary = json.loads(run(*STUDY, "--design", "balanced", *flags.split(), "--json").stdout)
    assert {name: summary["settings"][name] for name in paper} == paper | {"max_loss": 1}


def test_the_reports_call_and_command_repeat_the_run():
    summary = nhefs(design="balanced", propensity=None, balance=False).to_dict()
    call = calls.python_call(summary).replace("'nhefs.csv'", repr(STUDY[1]))
    assert eval(call).to_dict()["effects"] == summary["effects"]
    _, _, _, *flags = words(calls.command(summary).replace("\\", "")).split()
    assert json.loads(run(*STUDY[:2], *flags, "--json").stdout)["effects"] == summary["effects"]


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_estimate_and_the_samples_variance_follow_the_formulas(estimand):
    data = curved(300)
    result = match(data, design="balanced")
    control, treat = result._study.estimation().modelled.predictions[0].value.T
    treated, outcome, units = data["t"].to_numpy(), data["y"].to_numpy(), result.units
    signs, residuals = 2 * treated - 1, outcome - np.where(treated, treat, control)
    targets = np.isin(treated, {"att": [1], "atc": [0], "ate": [0, 1]}[estimand])
    targets &= units["status"].to_numpy() == "matched"
    weights, noise = result.weights(estimand), residuals**2
    for unit in units.drop_nulls("group")["row"]:
        members = result.members(unit)["row"].to_numpy()
        if len(own := members[treated[members] == treated[unit]]) > 1:
            noise[unit] = residuals[own].var(ddof=1)
    estimate = (treat - control)[targets].mean() + (signs * weights) @ residuals / targets.sum()
    effect = result.effect(estimand, interval="sample")
    assert effect.estimate == pytest.approx(estimate)
    assert effect.se == pytest.approx(np.sqrt(weights**2 @ noise) / targets.sum())


@pytest.mark.parametrize("cluster", [None, "town"])
def test_the_samples_interval_leaves_out_the_spread_of_effects(cluster):
    errors, population, sample = [], [], []
    for seed in range(60):
        data = confounded(np.random.default_rng(seed), 400, effect=0)
        data = data.with_columns(
            y=pl.col("y") + 6 * pl.col("c") * pl.col("t"), town=pl.int_range(400) // 4
        )
        result = match(data, weights={"a": 1, "b": 1, "c": 9}, max_loss=1, cluster=cluster)
        errors.append(result.effect().estimate - 6 * data.filter("t")["c"].mean())
        population.append(result.effect().se)
        sample.append(result.effect(interval="sample").se)
    assert np.mean(sample) == pytest.approx(np.std(errors), rel=0.25)
    assert np.mean(population) > 3 * np.mean(sample)


def test_the_flexible_model_removes_a_bias_that_the_linear_one_leaves():
    rng = np.random.default_rng(0)
    u, v = rng.standard_normal((2, 1500))
    treated = rng.logistic(size=1500) < 1.5 * u * v
    data = pl.DataFrame(
        {"u": u, "v": v, "t": treated, "y": 5 * u * v + treated + rng.normal(0, 0.3, 1500)}
    )
    linear, flexible = (
        match(data, weights={"u": 1, "v": 1}, outcome_model=own).effect()
        for own in ("linear", "flexible")
    )
    assert abs(flexible.estimate - 1) < 0.06 < 0.5 < linear.estimate - 1


def test_a_regressor_is_cross_fitted_and_is_not_changed():
    data, model = curved(), KNeighborsRegressor(1)  # in its own rows it would leave no residual
    effect = match(data, holdout=False, outcome_model=model).effect(interval="sample")
    assert effect.se > 0.08
    assert not hasattr(model, "n_features_in_")
    nothing = match(data, outcome_model=DummyRegressor(strategy="constant", constant=3))
    assert nothing.effect().estimate == pytest.approx(nothing.effect(adjust=False).estimate)


def test_a_subgroup_column_that_was_not_matched_on_is_corrected_for():
    data = curved(1500).with_columns(extra=pl.int_range(1500) % 2)
    data = data.with_columns(y=pl.col("y") + 6 * pl.col("extra"))
    table = match(data, design="balanced", covariates=list("abcx")).effect(by="extra")
    np.testing.assert_allclose(table["estimate"], 2, atol=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"missing": "impute", "imputations": 2},
        {"holdout": "crossfit", "screen": True},
        {"holdout": curved(300, 1), "max_pe_increase": 20},
        {"replace": False, "cluster": "town", "exact": ["a"]},
        {"min_matches": 3, "weights": "permutation"},
    ],
)
def test_the_design_goes_with_other_options(options):
    data = curved(500).with_columns(town=pl.int_range(500) // 5)
    data = data.with_columns(data["x"].scatter([3, 30, 300], None))
    result = match(data, design="balanced", covariates=list("abcdx"), **options)
    assert abs(result.effect().estimate - 2) < 3 * result.effect().se < 0.9
    assert result.tradeoff()["estimate"][-1] == result.effect().estimate
    assert np.nanmean(result.smooth()) == pytest.approx(2, abs=0.6)
    assert result.audit(np.full(500, 2.0)).agreement > 0.9


@pytest.mark.parametrize(
    "rows, options, message",
    [
        (200, {"design": "balance"}, "Did you mean 'balanced'"),
        (200, {"balance": "yes"}, "balance must be True or False"),
        (200, {"outcome_model": Ridge}, "or an instance of a scikit-learn regressor"),
        (200, {"outcome_model": LogisticRegression()}, "it is a classifier"),
        (200, {"outcome_model": Ridge(alpha=-1)}, "The outcome model Ridge failed"),
        (
            200,
            {"outcome_model": "flexible", "outcome": None, "weights": {"a": 1}},
            "needs an outcome",
        ),
        (14, {"design": "balanced"}, 'needs 10 units in each arm.*outcome_model="linear"'),
    ],
)
def test_what_cannot_work_is_refused_with_a_remedy(rows, options, message):
    with pytest.raises(ae.InputError, match=message):
        match(curved(rows), **options)


@pytest.mark.parametrize(
    "change, estimate",
    [
        ({"y": 3 * pl.col("a") + 2 * pl.col("t")}, 2),
        ({"y": pl.lit(7)}, 0),
        ({"y": pl.col("t")}, 1),
        ({**dict.fromkeys("abcdx", pl.lit(1)), "y": 2 * pl.col("t")}, 2),
    ],
)
def test_data_without_noise_give_the_exact_effect(change, estimate):
    result = match(curved(200).with_columns(**change), design="balanced")
    assert result.effect().estimate == pytest.approx(estimate, abs=1e-5)
    assert "Almost-exact" in str(result)


def test_a_real_wide_study_is_balanced_on_nearly_all_of_its_treated():
    rhc = shared("rhc.csv.gz").drop("days30")
    result = ae.match(rhc, treatment="rhc", outcome="died30", design="balanced")
    table = result.balance()
    assert result.effect().n >= 0.98 * 2184
    assert result.effect().estimate == pytest.approx(0.053, abs=0.015)  # as weighting finds
    assert table["smd_after"].abs().max() < 0.1
    assert (table["smd_matched"].abs() > 0.1).sum() <= 5
    assert result.covariates["share_matched_on"][:-1].mean() >= 0.55
    assert result.to_dict()["warnings"] == []
