"""Disjoint sets against a dense assignment solver."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import logit

import almostexact as ae
from almostexact.diagnostics.rosenbaum import Bounds
from almostexact.matching import pairing
from tests.helpers import ABCD, FIXED, cohort, covariate_names, match, r_value, random_table, shared

DATA = cohort(np.random.default_rng(3), 400)


def dense_best(losses, ratio):
    """The most treated, the most controls and the least loss, from treated by controls."""
    size = len(losses)
    gains = np.repeat([[2e4], *[[1e4]] * (ratio - 1)], size, axis=0) - np.tile(losses, (ratio, 1))
    gains = np.maximum(gains, 0)
    places, controls = linear_sum_assignment(gains, maximize=True)
    made = gains[places, controls] > 0
    owners = places[made] % size
    return (
        len(set(owners)),
        int(made.sum()),
        pytest.approx(losses[owners, controls[made]].sum(), abs=1e-5),
    )


def all_losses(result, data, names, options):
    """Of all pairs of rows, with infinity for those that the limits bar."""
    values = data.select(names).to_numpy().astype(float)
    differing = values[:, None] != values[None]
    if isinstance(options.get("weights"), dict):
        weights = np.array([options["weights"][name] for name in names])
        losses = differing @ weights / weights.sum()
    else:
        importance = result._study.design.importances[0]
        sets = differing.reshape(-1, len(names)) | importance.screened
        losses = importance.loss.of(sets).reshape(differing.shape[:2])
    barred = losses > options["max_loss"] + 1e-12
    barred |= differing[..., np.isin(names, options["exact"]) | (options["max_loss"] == 0)].any(
        axis=2
    )
    for name, width in (options["caliper"] or {}).items():
        column = data[name].to_numpy()
        barred |= ~(np.abs(column[:, None] - column) <= width + 1e-9)
    return np.where(barred, np.inf, losses)


@pytest.mark.parametrize("seed", range(60))
def test_sets_are_as_many_and_as_close_as_a_dense_solvers(seed):
    rng = np.random.default_rng(seed)
    rows, width = rng.integers(20, 220), rng.choice([2, 5, 9, 36])
    data = random_table(rng, rows, width, missing=rng.choice([0, 0.05]))
    names, ratio = covariate_names(data), int(rng.integers(1, 4))
    data = data.with_columns(
        t=data["t"] & pl.Series(rng.random(rows) < rng.choice([0.4, 1])) | (pl.int_range(rows) < 3),
        age=pl.Series(rng.integers(0, 40, rows) / 10).scatter(5, None),
        pay=rng.random(rows),
    )
    options = {
        "max_loss": rng.choice([0, 0.2, 0.5, 1, 1]),
        "exact": names[: seed % 4 == 0],
        "caliper": [None, {"age": 0.3}, {"pay": 0.3, "age": 1}][seed % 3],
    }
    if seed % 2:
        options["weights"] = dict(zip(names, rng.integers(1, 4, width).tolist(), strict=True))
    else:
        options |= {"covariates": names, "holdout": False, "screen": seed % 10 == 0}
    result = match(data, ratio=ratio, **options)
    losses, treated, pairs = (
        all_losses(result, data, names, options),
        data["t"].to_numpy(),
        result.pairs(),
    )
    controls = pairs.filter(~pl.col("treated")).join(pairs.filter("treated"), on="set")
    found = pairs["treated"].sum(), controls.height, controls["loss"].sum()
    assert found == dense_best(losses[treated][:, ~treated], ratio)
    np.testing.assert_allclose(
        controls["loss"], losses[controls["row_right"], controls["row"]], atol=1e-9
    )
    assert pairs["row"].is_unique().all() and pairs["set"].n_unique() == found[0]
    assert (controls["set"].unique_counts() <= ratio).all()
    assert not any("not proved" in text for text in result.to_dict()["warnings"])


def test_a_search_that_is_cut_short_says_how_far_it_may_be_from_the_best(monkeypatch):
    data = random_table(np.random.default_rng(0), 600, 8)
    data = data.with_columns(t=pl.col("c00") + pl.col("c01") + (pl.int_range(600) % 3) > 2)
    options = {"ratio": 1, "max_loss": 1, "holdout": False}
    best = match(data, **options).pairs()
    monkeypatch.setattr(pairing, "MOST_ROUNDS", 1)
    result = match(data, **options)
    (said,) = (
        text for text in result.to_dict()["warnings"] if text.startswith("Pairs not proved best")
    )
    assert "more units may be matchable" in said and result.pairs().height < best.height


def test_a_caliper_on_the_score_is_in_standard_deviations_of_its_logit():
    data = DATA.with_columns(score=np.random.default_rng(0).uniform(0.1, 0.9, 400))
    result = match(data, **FIXED, propensity="score", ratio=1, caliper=0.05)
    logits = logit(data["score"].to_numpy())
    gaps = np.abs(np.diff(logits[result.pairs()["row"]].reshape(-1, 2)))
    assert 0.045 < gaps.max() / logits.std(ddof=1) <= 0.05
    estimated = [match(DATA, **FIXED, ratio=1, caliper=own).pairs().height for own in (0.01, 2)]
    assert estimated[0] < estimated[1]


def test_a_caliper_on_dates_is_in_days():
    data = DATA.with_columns(day=dt.date(2020, 1, 1) + pl.duration(days=pl.int_range(400)))
    rows = match(data, **FIXED, ratio=1, caliper={"day": 3}).pairs()["row"].to_numpy()
    assert np.abs(np.diff(rows.reshape(-1, 2))).max() == 3


def test_the_effect_of_pairs_is_the_paired_t_test():
    result = match(DATA, **FIXED, ratio=1)
    table = result.matched_data().sort("set", "t")
    differences = np.diff(table["y"].to_numpy().reshape(-1, 2)).ravel()
    effect = result.effect(adjust=False)
    assert effect.estimate == pytest.approx(differences.mean())
    assert effect.se == pytest.approx(differences.std(ddof=1) / np.sqrt(len(differences)))


def test_set_is_a_true_stratum_and_the_users_own_is_kept():
    result = match(DATA.with_columns(set=7), **FIXED, ratio=3)
    with pytest.warns(ae.MatchWarning, match="your column 'set' is 'set_input'"):
        table = result.matched_data()
    sets = table.group_by("set").agg(pl.sum("t"), pl.sum("weight"))
    assert (sets["t"] == 1).all() and sets["weight"].to_list() == pytest.approx([2] * sets.height)
    assert result.matched_data(set="s").columns[-1] == "s"
    assert "set" not in match(DATA, **FIXED).matched_data().columns


def r_sets():
    """Those of make_study_values.R."""
    rows = [(own, member) for own in range(1, 41) for member in range(1, 3 + own % 3)]
    own, member = np.array(rows).T
    y = np.sin(own * member**2) + (member == 1) * 0.6 + (own == 7) * member**2
    return pl.DataFrame({"x": own, "t": member == 1, "y": y})


@pytest.mark.parametrize("name", ["sets", "binary sets"])
def test_rosenbaums_bounds_agree_with_r(name):
    data = r_sets().with_columns(pl.col("y") > 1) if name == "binary sets" else r_sets()
    found = match(data, weights={"x": 1}, bins=None, max_loss=0, ratio=3).sensitivity()
    for gamma in (1, 1.5, 3):
        assert found.bounds[gamma] == pytest.approx(r_value(f"{name} {gamma}"), rel=1e-6)
    flipped = Bounds(
        -data["y"].cast(pl.Float64).to_numpy(), data["x"].to_numpy(), data["t"].to_numpy()
    )
    assert flipped.p_value(found.gamma) == pytest.approx(0.05)
    assert f"(Gamma) of over {found.gamma:.2f}" in str(found)
    assert match(data, weights={"x": 1}, bins=None).sensitivity().gamma is None


def test_pairs_serve_survival_and_outcomes_with_gaps_and_are_saved(tmp_path):
    result = match(
        DATA, **ABCD, outcome=["time", "z"], event={"time": "died"}, ratio=2, design="balanced"
    )
    again = ae.load(result.save(tmp_path))
    assert again.pairs().equals(result.pairs()) and again.matched_data().equals(
        result.matched_data()
    )
    assert again.sensitivity() == result.sensitivity() and again.sensitivity().gamma > 1
    assert again.sensitivity(outcome="z").bounds[1] < 0.05


def test_rhc_pairs_within_a_caliper_are_balanced():
    data = shared("rhc.csv.gz").drop("days30")
    result = ae.match(
        data, treatment="rhc", outcome="died30", ratio=1, caliper=0.2, design="balanced"
    )
    assert result.pairs().height > 2 * 1500 and result.balance()["smd_matched"].abs().max() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 0}, "ratio must be a whole number from 1"),
        ({"ratio": None, "caliper": 0.2}, "caliper limits pairs, so it needs ratio"),
        ({"caliper": 0}, "caliper must be a number above zero"),
        ({"caliper": {"arm": 1}}, "caliper names 'arm', which holds no numbers"),
        ({"caliper": {"agee": 1}}, "Did you mean 'age'"),
        ({"replace": True}, "replace reuses units, and ratio"),
        ({"min_matches": 2}, "min_matches sets the size of groups"),
        ({"max_steps": 2}, "max_steps stops a sequence"),
        ({"holdout": "crossfit"}, 'holdout="crossfit" matches several times'),
        ({"missing": "impute"}, 'missing="impute" matches several times'),
        ({"method": "flame"}, 'ratio does not apply to method="flame"'),
        ({"method": "malts"}, 'ratio does not apply to method="malts"'),
        ({"learner": "boosting"}, 'Add weights="permutation"'),
    ],
)
def test_what_has_no_meaning_with_a_ratio_is_refused(options, message):
    with pytest.raises(ae.InputError, match=message):
        match(DATA, **ABCD | {"ratio": 1} | options)


def test_pairs_need_a_ratio_and_have_no_steps():
    with pytest.raises(ae.InputError, match="match with ratio=1"):
        match(DATA, **FIXED).pairs()
    with pytest.raises(ae.InputError, match="no steps"):
        _ = match(DATA, **FIXED, ratio=1).steps
