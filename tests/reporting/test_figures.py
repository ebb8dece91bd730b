"""The flow diagram, the plots of balance and of risks, and the edges of bins."""

import re

import numpy as np
import pytest

import almostexact as ae
from almostexact.encoding.binning import edge_labels
from almostexact.options import Options
from almostexact.reporting.edges import rounded
from tests.helpers import ABCD, ROOT, cohort, match, random_table, words

DATA = cohort(np.random.default_rng(0), 900)


def boxes(figure):
    return [words(text.get_text()) for text in figure.axes[0].texts if text.get_text()]


def test_the_flow_accounts_for_every_row_also_when_loaded(tmp_path):
    data = DATA.with_columns(
        DATA["t"].clone().scatter([0, 1, 2], None), DATA["b"].clone().scatter(range(10, 40), None)
    )
    result = match(data, outcome="z", covariates=[*"abcd", "age"], missing="drop", max_loss=0)
    shown = boxes(result.plot("flow"))
    assert shown[:2] == ["Input rows n = 900", "Excluded, with no treatment: 3"]
    for place, arm in enumerate((True, False)):
        own, rows = data.filter(t=arm), data["t"].eq_missing(arm)
        statuses = dict(result.units.filter(rows)["status"].value_counts().rows())
        no_outcome, no_b = own["z"].null_count(), own.drop_nulls("z")["b"].null_count()
        assert shown[4 + place] == (
            f"Excluded, with no outcome: {no_outcome} Excluded, with a missing covariate: {no_b}"
        )
        assert shown[8 + place].endswith(
            f"{statuses['holdout']} Unmatched: {statuses['unmatched']}"
        )
        assert shown[-2 + place].endswith(f"n = {np.count_nonzero(result.weights()[rows])}")
    assert boxes(ae.load(result.save(tmp_path)).plot("flow")) == shown


@pytest.mark.parametrize("name", ["format-1-dame", "format-1-duckdb", "format-2-duckdb"])
def test_a_study_in_an_early_format_has_a_flow(name):
    result = ae.load(ROOT / "tests" / "saved" / name)
    assert f"Matched n = {result.to_dict()['matched_treated']}" in boxes(result.plot("flow"))


def test_the_balance_plot_has_every_covariate():
    data = random_table(np.random.default_rng(0), 600, 60)
    labels = match(data, max_loss=1).plot("balance").axes[0].get_yticklabels()
    assert {label.get_text() for label in labels} == set(data.columns[:-2])


def test_the_distribution_has_the_weighted_shares():
    result = match(DATA, covariates=[*"abcd", "age"], max_loss=1)
    controls = ~DATA["t"].to_numpy()
    before, after = result.plot("distribution").axes  # of a, the strongest confounder
    for axes, weights in ((before, controls), (after, result.weights() * controls)):
        assert axes.patches[3].get_width() == pytest.approx(np.average(DATA["a"], weights=weights))
    shares, edges, _ = result.plot("distribution", covariate="age").axes[1].patches[3].get_data()
    young = np.average(DATA["age"] < edges[8], weights=result.weights() * controls)
    assert (shares.sum(), shares[:8].sum()) == pytest.approx((1, young))
    with pytest.raises(ae.InputError, match=r"'Age' is not a covariate .* Did you mean 'age'"):
        result.plot("distribution", covariate="Age")


def test_the_cates_of_a_risk_are_pooled_by_the_most_important_covariates():
    result = match(DATA, outcome="z", **ABCD)
    axes = result.plot("cates").axes[0]
    assert axes.get_yticklabels()[0].get_text() == "c"
    points = [line.get_xdata()[0] for line in axes.lines[:4]]
    assert points == result.effect(by="c")["estimate"].to_list()


def test_edges_are_rounded_where_people_read_them_unless_they_were_given():
    data = DATA.with_columns(x=np.random.default_rng(0).normal(50, 10, 900))
    result = match(data, covariates=["a", "x"], holdout=False)
    assert any(re.search(r"\.\d\d", label) for label in result.groups["x"].drop_nulls())
    labels = result.plot("subgroups", by="x").axes[0].get_yticklabels()
    text = result.explain(0).split("With")[0] + " ".join(label.get_text() for label in labels)
    assert re.search(r"x = <?\d", text) and not re.search(r"\.\d\d", text)
    assert "50.125" in match(data, covariates=["x"], bins={"x": [50.125]}).explain(0)


@pytest.mark.parametrize("seed", range(30))
def test_no_two_edges_look_alike(seed):
    rng = np.random.default_rng(seed)
    steps = 10 ** rng.uniform(-7, 1, 6)
    cuts = (rng.normal() * 10 ** rng.uniform(-3, 4) + steps.cumsum()) * 10.0 ** rng.integers(-9, 3)
    labels = rounded(edge_labels(cuts), "x", Options(treatment="t"))
    shown = np.array([float(label.split("<")[1]) for label in labels[:-1]])
    assert np.diff(shown) == pytest.approx(np.diff(cuts), rel=0.041, abs=0)


def test_a_rounded_edge_has_three_digits_where_those_will_do():
    labels = rounded(
        edge_labels(np.array([0.0123456, 58.5349, 1234.56])), "x", Options(treatment="t")
    )
    assert labels == ["<0.0123", "0.0123 to <58.5", "58.5 to <1235", "1235 or more"]
