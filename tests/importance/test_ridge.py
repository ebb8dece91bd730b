from itertools import combinations

import numpy as np
import polars as pl
import pytest

import almostexact as ae
from almostexact.importance import design_matrix
from tests import slow
from tests.helpers import (
    confounded,
    covariate_names,
    dropped_sets,
    match,
    nhefs,
    random_table,
    shared,
    words,
)


def losses(result):
    return dict(result.covariates.select("covariate", "loss").rows())


@pytest.mark.parametrize("seed", range(8))
def test_ridge_losses_equal_refitting_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    data = random_table(
        rng, 300, 5, 2 + 4 * seed, 0.1 * (seed % 2), correlated=seed > 3, twins=seed % 3 == 0
    )
    loss = match(data, holdout=False, bins=None)._study.design.importances[0].loss
    error = slow.ridge_errors(data, slow.fitted_penalties(data))
    sets = [frozenset(s) for size in range(6) for s in combinations(loss.names, size)]
    fast = loss.of(np.array([np.isin(loss.names, list(s)) for s in sets]))
    assert fast == pytest.approx([slow.learned_loss(error, loss.names)(s) for s in sets], abs=1e-9)
    assert loss.errors == pytest.approx((error(sets[0]), error(sets[-1])), rel=1e-9)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_set_scores_below_its_supersets_even_at_losses_near_zero(noise):
    data = confounded(np.random.default_rng(0), 4000, noise=noise).with_columns(twin="a", same=1)
    loss = match(data, holdout=False)._study.design.importances[0].loss
    masks = np.arange(64)
    scores = loss.scores((masks[:, None] >> np.arange(6) & 1).astype(bool))
    for bit in 1 << np.arange(6):
        assert (scores[masks | bit] > scores[masks & ~bit]).all()


def test_twins_are_cheap_alone_and_costly_together():
    data = confounded(np.random.default_rng(0), 4000).with_columns(twin="a")
    loss = match(data)._study.design.importances[0].loss
    assert loss.alone()[loss.names.index("a")] < 0.01
    assert loss.of(np.isin(loss.names, ["a", "twin"])[None])[0] > 0.5


@pytest.mark.parametrize(
    "ratio, rows, most", [(1, 42_000, 0.50), (2, 22_000, 0.84), (3, 12_000, 1.39)]
)
def test_error_on_the_papers_imbalanced_data(ratio, rows, most):
    data = shared("imbalance.csv.gz").tail(rows)
    result = ae.match(
        data.drop("true_effect"), treatment="treated", outcome="outcome", holdout=False, max_loss=1
    )
    errors = (result.units["cate"] - data["true_effect"]).filter(data["treated"] == 1)
    assert not errors.has_nulls()
    assert (errors**2).mean() <= most


def test_the_papers_irrelevant_covariates_cost_nothing():
    data = shared("irrelevant.csv.gz")
    units = ae.match(data.drop("true_effect"), treatment="treated", outcome="outcome").units
    treated = units.with_columns(data["true_effect"]).filter(
        "treated", pl.col("status") != "holdout"
    )
    assert (treated["status"] == "matched").all()
    assert ((treated["cate"] - treated["true_effect"]) ** 2).mean() < 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_defaults_match_nine_tenths_of_the_nhefs_treated(seed):
    summary = nhefs(seed=seed).to_dict()
    assert summary["matched_treated"] >= 9 * summary["unmatched_treated"]


def test_defaults_work_on_noise_free_data():
    rng = np.random.default_rng(0)
    data = confounded(rng, 2000, noise=0).with_columns(
        pl.Series(f"n{j}", rng.integers(0, 3, 2000)) for j in range(8)
    )
    units = match(data).units.filter(pl.col("status") != "holdout")
    assert (units["status"] == "matched").all()
    assert units["cate"].to_numpy() == pytest.approx(2)


def weak_signal(rng, rows):
    """One confounder explains 3% of the outcome, among twelve covariates that explain none."""
    confounder = rng.integers(0, 2, rows)
    treated = rng.random(rows) < 0.2 + 0.6 * confounder
    outcome = 2 * np.sqrt(0.03 / 0.97) * confounder + rng.standard_normal(rows)
    others = {f"n{j}": rng.integers(0, 3, rows) for j in range(12)}
    return pl.DataFrame({"z": confounder, **others, "t": treated, "y": outcome})


@pytest.mark.parametrize("seed", range(10))
def test_defaults_keep_a_confounder_that_explains_three_percent(seed):
    result = match(weak_signal(np.random.default_rng(seed), 10_000))
    assert result.covariates.filter(covariate="z")["share_matched_on"][0] > 0.99


@pytest.mark.parametrize("seed", range(10))
def test_a_fifty_level_noise_column_looks_unimportant_and_displaces_nothing(seed):
    rng = np.random.default_rng(seed)
    data = confounded(rng, 2000, noise=4)
    noisy = match(data.with_columns(noise=pl.Series(rng.integers(0, 50, 2000)).cast(pl.String)))
    assert losses(noisy)["noise"] < min(0.02, losses(noisy)["b"] / 5)
    shares = dict(noisy.covariates.select("covariate", "share_matched_on").rows())
    assert min(shares["a"], shares["b"], shares["c"]) > 0.99


def test_a_real_fifty_level_column_looks_important():
    rng = np.random.default_rng(0)
    place = rng.integers(0, 50, 2000)
    data = confounded(rng, 2000).with_columns(
        place=pl.Series(place).cast(pl.String), y=pl.col("y") + 3 * rng.standard_normal(50)[place]
    )
    assert losses(match(data))["place"] > 0.3


@pytest.mark.parametrize(
    "outcome", [np.full(2000, 0.1), np.random.default_rng(1).standard_normal(2000)]
)
def test_covariates_that_predict_nothing_get_equal_weights_and_a_warning(outcome):
    data = confounded(np.random.default_rng(0), 2000).with_columns(y=outcome)
    with pytest.warns(ae.MatchWarning, match="predict nothing"):
        result = match(data)
    assert set(losses(result).values()) == {0.25}
    assert "equal weights" in words(result)


def test_max_pe_increase_is_the_papers_rule():
    data = random_table(np.random.default_rng(0), 120, 6, 4)
    error = slow.ridge_errors(data, slow.fitted_penalties(data))
    free = dropped_sets(match(data, holdout=False, max_loss=1))
    expected = [s if error(s) <= 1.8 * error(frozenset()) else None for s in free]
    assert 10 < expected.count(None) < 110
    assert dropped_sets(match(data, holdout=False, max_loss=1, max_pe_increase=0.8)) == expected


@pytest.mark.parametrize("scale, shift", [(1e-30, 0), (1e30, 0), (1, 1e7)])
def test_losses_ignore_the_outcomes_units(scale, shift):
    data = confounded(np.random.default_rng(0), 1000)
    moved = match(data.with_columns(y=pl.col("y") * scale + shift))
    assert losses(moved) == pytest.approx(losses(match(data)), abs=1e-7)


def test_rare_levels_are_pooled_for_learning_but_not_for_matching(monkeypatch):
    monkeypatch.setattr(design_matrix, "MOST_COLUMNS", 12)
    data = random_table(np.random.default_rng(0), 400, 3, 20)
    result = match(data, bins=None, max_loss=0, holdout=False)
    assert "were pooled" in words(result)
    loss = slow.fixed_loss(dict.fromkeys(covariate_names(data), 1))
    slow.assert_same_groups(result, data, slow.by_pairs(data, loss, max_loss=0))
