import numpy as np
import polars as pl
import pytest
from scipy.optimize import approx_fprime

import almostexact as ae
from almostexact.importance.stretch import neighbour_error
from almostexact.matching import neighbours
from benchmarks.methods import smooth_effects
from tests.helpers import confounded, match, words


def test_the_objectives_slope_equals_finite_differences():
    rng = np.random.default_rng(0)
    points, outcome, scales = rng.standard_normal((40, 3)), rng.standard_normal(40), rng.random(3)
    numeric = approx_fprime(scales, lambda s: neighbour_error(points, outcome, s)[0], 1e-7)
    assert neighbour_error(points, outcome, scales)[1] == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize("brute_force", [0, 10**9])
@pytest.mark.parametrize(
    "options", [{"method": "malts"}, {"method": "malts", "exact": ["k"]}, {"method": "dame-malts"}]
)
def test_groups_are_the_nearest_neighbours_of_each_arm(monkeypatch, brute_force, options):
    monkeypatch.setattr(neighbours, "_BRUTE_FORCE", brute_force)
    rng = np.random.default_rng(0)
    u, v, outcome = rng.standard_normal((3, 150))
    k, treated = rng.integers(0, 3, 150), rng.random(150) < 0.5
    data = pl.DataFrame({"u": u, "v": 100 * v, "k": k, "t": treated, "y": outcome})
    result = match(data, weights={"u": 5, "v": 3, "k": 2}, neighbors=4, max_loss=0.1, **options)
    differ = k[:, None] != k
    squares = sum(w * (x[:, None] - x) ** 2 / (2 * x.var()) for w, x in ((0.5, u), (0.3, v)))
    squares = squares + differ * (0.2 / differ.mean() if options == {"method": "malts"} else 1e9)
    for unit in result.units.iter_rows(named=True):
        order = np.argsort(squares[unit["row"]])
        near = {arm: order[treated[order] == arm][:4] for arm in (False, True)}
        loss = squares[unit["row"], near[not unit["treated"]]].mean()
        assert (unit["status"] == "matched") == (loss <= 0.1)
        if loss <= 0.1:
            assert result.members(unit["row"])["row"].to_list() == sorted(
                [*near[False], *near[True]]
            )
            assert unit["loss"] == pytest.approx(loss)
            assert unit["cate"] == pytest.approx(
                outcome[near[True]].mean() - outcome[near[False]].mean()
            )
    assert 0 < result.to_dict()["unmatched_treated"] < 50


@pytest.mark.parametrize("method", ["malts", "dame-malts"])
def test_malts_beats_binned_dame_on_smooth_effects(method):
    data, effect = smooth_effects(np.random.default_rng(0), 3000)
    near, binned = match(data, method=method), match(data)
    errors = [((result.units["cate"] - effect) ** 2).mean() for result in (near, binned)]
    assert errors[0] < errors[1] / 2
    assert near.to_dict()["unmatched_treated"] < near.to_dict()["matched_treated"] / 20
    assert near.effect("ate").ci_low < effect.mean() < near.effect("ate").ci_high
    stretch = dict(near.covariates.select("covariate", "loss").rows())
    assert stretch["idle0"] < stretch["u"] / 20
    assert "Near, but not equal, on: u = " in words(
        near.explain(near.units.filter(status="matched")["row"][0])
    )


def test_identical_units_are_neighbours_together():
    data = confounded(np.random.default_rng(0), 3000)
    weights = dict.fromkeys("abcd", 1)
    near = match(data, method="malts", weights=weights, neighbors=1)
    assert near.effect("ate").estimate == pytest.approx(
        match(data, weights=weights).effect("ate").estimate
    )
    assert near.matched_on().to_numpy().all()


def test_a_unit_is_in_its_own_group_when_others_are_at_no_distance():
    data = confounded(np.random.default_rng(0), 200).with_columns(x=np.arange(200) / 7)
    result = match(data, method="malts", weights={"a": 1, "x": 0}, neighbors=2)
    assert all(row in result.members(row)["row"] for row in range(200))


def test_missing_values_need_a_remedy_and_there_are_no_steps():
    data = smooth_effects(np.random.default_rng(0), 300)[0]
    holed = data.with_columns(data["u"].scatter([0, 5], None))
    with pytest.raises(ae.InputError, match=r'some of u are missing\. Use missing="impute"'):
        match(holed, method="malts")
    result = match(holed, method="malts", missing="impute", imputations=2)
    assert result.effect().se > 0
    with pytest.raises(ae.InputError, match="no steps"):
        _ = result.steps
