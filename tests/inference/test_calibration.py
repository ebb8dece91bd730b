import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from almostexact.inference import calibration
from almostexact.inference.entropy import balancing_coefficients, effective_size
from tests.helpers import match, words

WEIGHTS = {"weights": {"x": 1, "z": 0, "kind": 0.1}, "max_loss": 1}


def shifted(rows=1200, shift=0.6, seed=0):
    rng = np.random.default_rng(seed)
    treated = rng.random(rows) < 0.3
    x, z = rng.standard_normal((2, rows)) + shift * treated
    kind = rng.choice(list("abcdefghijkl"), rows)
    outcome = x + z + treated + rng.standard_normal(rows)
    return pl.DataFrame({"x": x, "z": z, "kind": kind, "t": treated, "y": outcome})


def test_the_weights_are_the_nearest_in_entropy_that_balance():
    rng = np.random.default_rng(0)
    lines, base = rng.standard_normal((3, 40)) + 0.2, rng.uniform(1, 3, 40)
    base /= base.sum()
    balanced = {"type": "eq", "fun": lambda w: [*lines @ w, w.sum() - 1]}
    theirs = minimize(
        lambda w: w @ np.log(w / base),
        base,
        bounds=[(1e-9, 1)] * 40,
        constraints=balanced,
        tol=1e-14,
    )
    ours = base * np.exp(balancing_coefficients(lines, base) @ lines)
    np.testing.assert_allclose(ours / ours.sum(), theirs.x, atol=1e-6)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_every_line_balances_and_the_weights_give_the_unadjusted_effect(estimand):
    data = shifted(shift=0.4).with_columns(grade=pl.int_range(1200) % 4)
    holed = (
        data[name].scatter(np.arange(k, 1200, 11), None)
        for k, name in enumerate(["z", "grade", "y"])
    )
    data, options = (
        data.with_columns(holed),
        WEIGHTS | {"weights": {**WEIGHTS["weights"], "grade": 0}},
    )
    result, plain = (match(data, balance=own, **options) for own in (True, False))
    weights, before, table = (
        result.weights(estimand),
        plain.weights(estimand),
        result.balance(estimand),
    )
    assert table["smd_after"].abs().max() < 1e-5
    assert table["smd_matched"].equals(plain.balance(estimand)["smd_after"])
    assert table["smd_matched"].abs().max() > 0.05
    assert np.array_equal(weights > 0, before > 0)
    assert result.units.equals(plain.units)
    treated, outcome = data["t"].fill_null(False).to_numpy(), data["y"].fill_null(0).to_numpy()
    means = [np.average(outcome[arm], weights=weights[arm]) for arm in (~treated, treated)]
    assert result.effect(estimand, adjust=False).estimate == pytest.approx(means[1] - means[0])
    assert [weights[arm].sum() for arm in (treated, ~treated)] == pytest.approx(
        [result.effect(estimand).n] * 2
    )


def test_the_outcome_is_never_used():
    data = shifted()
    one, other = (match(own, balance=True, **WEIGHTS) for own in (data, data.drop("y")))
    np.testing.assert_array_equal(one.weights("ate"), other.weights("ate"))


def test_where_balance_would_cost_most_of_the_sample_a_tolerance_is_used_and_said():
    data = shifted(shift=2.2)
    result, plain = (match(data, balance=own, **WEIGHTS) for own in (True, False))
    table, controls = result.balance(), ~data["t"].to_numpy()
    sizes = [effective_size(own.weights()[controls]) for own in (result, plain)]
    assert sizes[0] >= sizes[1] / 2
    assert 0.01 < table["smd_after"].abs().max() < table["smd_matched"].abs().max()
    assert "Exact balance was impossible, or would have cost" in words(result)


def test_a_level_that_no_donor_has_does_not_keep_the_others_from_balance():
    data = shifted()
    data = data.with_columns(data["kind"].scatter(data["t"].arg_true()[:3], "only treated"))
    table = match(data, balance=True, **WEIGHTS).balance()
    assert table.filter(pl.col("covariate") != "kind")["smd_after"].abs().max() < 1e-5
    assert table.filter(level="only treated")["smd_after"].item() > 0.05


def test_calibration_cannot_hide_a_poor_match():
    weights = {"x": 1, "z": 0, "kind": 5, "place": 5}
    data = shifted(shift=0.5).with_columns(place=pl.int_range(1200) % 9)
    result = match(data, balance=True, weights=weights, max_loss=1)
    assert result.balance()["smd_after"].abs().max() < 0.1
    assert result.to_dict()["warnings"][0].startswith("Imbalance before calibration")


def test_a_fit_on_a_sample_of_the_donors_balances_them_all(monkeypatch):
    monkeypatch.setattr(calibration, "MOST_DONORS", 1500)
    table = match(shifted(9000), balance=True, **WEIGHTS).balance()
    assert table["smd_after"].abs().max() < 0.001 < table["smd_matched"].abs().max()


def test_each_subgroup_is_calibrated_to_its_own_targets():
    """The outcome is linear, so only balance within the subgroup gives the true effect."""
    data = shifted().with_columns(
        y=pl.col("x") + 3 * pl.col("z") + pl.col("t"), half=pl.col("x") > 0.5
    )
    table = match(data, balance=True, **WEIGHTS).effect(adjust=False, by="half")
    np.testing.assert_allclose(table["estimate"], 1, atol=1e-5)


def test_with_imputations_the_weights_still_give_the_unadjusted_effect():
    data = shifted(400)
    data = data.with_columns(data["z"].scatter(np.arange(0, 400, 9), None))
    result = match(data, balance=True, missing="impute", imputations=2, **WEIGHTS)
    signed = result.weights() * np.where(data["t"], 1, -1) / data["t"].sum()
    assert result.effect(adjust=False).estimate == pytest.approx(signed @ data["y"].to_numpy())
