import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import almostexact as ae
from almostexact.models import strata
from tests.helpers import match, words


def scored(rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    u, v, w = rng.standard_normal((3, rows))
    chance = expit(u + 0.7 * w - 0.8)
    treated = rng.random(rows) < chance
    outcome = u + 2 * v + treated + rng.standard_normal(rows)
    return pl.DataFrame({"u": u, "v": v, "w": w, "t": treated, "y": outcome, "chance": chance})


def own_scores(result):
    return result._study.design.rows.value.data.covariates[-1].values


def test_the_score_estimates_the_chance_of_treatment_also_from_a_sample(monkeypatch):
    data = scored(6000)
    for most in (50_000, 1500):
        monkeypatch.setattr(strata, "MOST_ROWS", most)
        found = own_scores(match(data.drop("chance"), propensity=5))
        assert np.abs(found - data["chance"].to_numpy()).mean() < 0.02


def test_strata_are_matched_on_exactly_as_a_covariate_in_exact_is():
    data, weights = scored(), {"u": 1, "v": 2, "w": 0.1}
    result = match(data, propensity="chance", weights=weights, max_loss=1)
    cuts = result._study.design.strata.covariate.cuts.tolist()
    by_hand = match(data, exact=["chance"], bins={"chance": cuts}, weights=weights, max_loss=1)
    assert 9 <= len(cuts) <= 11
    assert result.units.equals(by_hand.units)
    assert result.effect() == by_hand.effect()
    assert result.to_dict()["settings"]["covariates"] == ["u", "v", "w"]


def test_a_rare_arm_is_cut_into_strata_too():
    data = scored(4000).drop("chance").filter(~pl.col("t") | (pl.int_range(4000) % 12 == 0))
    table = match(data, propensity=10, holdout=False).effect(by="propensity")
    assert table["n"].max() < 0.25 * data["t"].sum()


def test_a_stratum_is_named_in_plain_words_that_hold_its_units_scores():
    data = scored()
    result = match(data, propensity="chance", holdout=False)
    row = int(data["chance"].arg_sort()[1000])
    stratum = result.groups.filter(group=result.units["group"][row])["chance"].item()
    low, high = (
        float(end) / 100 for end in stratum.removesuffix("% chance of treatment").split("% to ")
    )
    assert result.members(row)["chance"].is_between(low, high, "left").all()
    assert f"propensity stratum: {stratum}." in words(result.explain(row))
    logits = match(data.with_columns(chance=10 * pl.col("chance") - 4), propensity="chance")
    assert logits.groups["chance"].str.starts_with("score ").all()


def test_units_with_no_counterpart_are_reported_and_left_out():
    data = scored().drop("chance")
    apart = data.head(120).with_columns(t=True, u=pl.col("u").abs() + 6, y=pl.col("y") + 50)
    result = match(pl.concat([apart, data]), design="balanced")
    assert (result.units["status"][:120] == "unmatched").all()
    assert result.effect().estimate == pytest.approx(1, abs=0.3)
    summary = result.to_dict()
    assert 120 <= summary["no_counterpart_treated"] < 135
    assert summary["warnings"][0].startswith(
        f"No counterpart: for {summary['no_counterpart_treated']} treated"
    )
    assert "it has no counterpart" in words(result.explain(0))
    assert "Without a counterpart" in str(result)


def warned(result, kind):
    return next((own for own in result.to_dict()["warnings"] if own.startswith(kind)), "")


def test_a_range_of_one_arm_alone_is_reported_though_the_score_misses_it():
    data = scored().drop("chance")
    assert not warned(match(data, propensity=10), "Extrapolation")
    both_ends = data.with_columns(t=pl.col("t") | (pl.col("v").abs() > 1.8))
    assert "of the other arm reaches, on v (1" in warned(
        match(both_ends, propensity=10), "Extrapolation"
    )
    assert not warned(
        match(both_ends.filter(pl.col("v").abs() <= 1.8), propensity=10), "Extrapolation"
    )


def test_loose_matches_are_reported_and_the_remedy_leaves_them_out():
    data = scored(600).drop("chance").with_columns(place=(pl.int_range(600) % 60).cast(pl.String))
    options = {"propensity": 10, "weights": {"place": 3, "u": 1, "v": 1, "w": 0}}
    assert "max_loss=0.5 leaves" in warned(match(data, max_loss=1, **options), "Loose matches")
    assert not warned(match(data, max_loss=0.5, **options), "Loose matches")


def test_arms_that_are_wholly_apart_give_no_estimate():
    data = scored(600).drop("chance").with_columns(u=pl.col("u") + 30 * pl.col("t"))
    result = match(data, design="balanced")
    assert result.effect().estimate is None
    assert "the covariates tell the arms apart" in result.to_dict()["warnings"][0]


def test_a_random_treatment_leaves_no_unit_without_a_counterpart():
    rng = np.random.default_rng(0)
    wide = pl.DataFrame(rng.standard_normal((200, 60))).with_columns(t=rng.random(200) < 0.5)
    summary = match(wide, propensity=10, weights=dict.fromkeys(wide.columns[:-1], 1)).to_dict()
    assert summary["no_counterpart_treated"] + summary["no_counterpart_control"] == 0


def test_a_users_column_named_propensity_stays_a_covariate():
    result = match(scored().drop("chance").rename({"w": "Propensity"}), propensity=4)
    assert result.covariates["covariate"].to_list() == [
        "u",
        "v",
        "Propensity",
        "propensity_stratum",
    ]


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({}, {"propensity": 1}, "a number of strata from 2 to 100, or the name of a column"),
        ({}, {"propensity": True}, "a number of strata"),
        ({}, {"propensity": "chanse"}, "Propensity column 'chanse' is not in the data. Did you"),
        ({}, {"propensity": "y"}, "which is also the outcome"),
        ({}, {"propensity": "chance", "exact": ["chance"]}, "which is also a covariate"),
        ({"chance": pl.lit("high")}, {"propensity": "chance"}, "does not hold numbers"),
        ({"chance": pl.col("chance").shift()}, {"propensity": "chance"}, "or infinite in row 0"),
    ],
)
def test_a_bad_score_is_refused_by_name(change, options, message):
    with pytest.raises(ae.InputError, match=message):
        match(scored(200).with_columns(**change), **options)
