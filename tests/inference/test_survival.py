import numpy as np
import polars as pl
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import almostexact as ae
from almostexact.diagnostics.curves import Curves, life_table
from almostexact.models.logrank import logrank_scores
from benchmarks import outcomes
from tests.helpers import ABCD, FIXED, cohort, match, r_data, r_value, shared, words

TIMED = {"outcome": "time", "event": "died"}
DATA = cohort(np.random.default_rng(0), 800)


def rotterdam(table):
    weights = dict.fromkeys(["meno", "size", "grade", "chemo"], 1)
    return ae.match(
        table, treatment="hormon", outcome="dtime", event="death", weights=weights, max_loss=0
    )


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_rotterdam_agrees_with_r(estimand):
    def r(name):
        return r_value(f"rotterdam {estimand} {name}")

    table = r_data("survival", "rotterdam")
    result = rotterdam(table)
    assert [result.to_dict()[f"matched_{arm}"] for arm in ("treated", "control")] == [339, 2618]
    for adjust in (False, True):
        hazard = result.effect(estimand, adjust, scale="hazard")
        assert hazard.estimate == pytest.approx(r("hazard"), rel=1e-7)
        for scale in ("difference", "ratio", "rmst"):
            effect = result.effect(estimand, adjust, scale=scale, horizon=1826)
            assert (effect.estimate, effect.horizon) == (pytest.approx(r(scale), rel=1e-7), 1826)
    # R's error takes the weights as given, and so forgoes what the arms share.
    assert hazard.se == pytest.approx(r("hazard_se"), rel=0.06 if estimand == "att" else 0.25)
    tied = rotterdam(table.with_columns((pl.col("dtime") / 365).ceil()))
    assert tied.effect(estimand, False, scale="hazard").estimate == pytest.approx(
        r("tied"), rel=1e-7
    )
    curves = life_table(result._study.estimation(), estimand)
    place = np.searchsorted(curves.times, 1826, "right") - 1
    errors = (curves.survival * np.sqrt(curves.log_survival_variances))[:, place]
    assert errors == pytest.approx([r("control_se"), r("treated_se")], rel=1e-6)


def risk_difference(data, weights, horizon):
    risks = []
    for arm in (False, True):
        rows = (data["t"] == arm).to_numpy() & (weights > 0)
        times, events = (data[name].to_numpy()[rows] for name in ("time", "died"))
        curve = SurvfuncRight(times, events.astype(int), freq_weights=weights[rows])
        risks.append(1 - curve.surv_prob[curve.surv_times <= horizon][-1])
    return risks[1] - risks[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"design": "balanced"},
        {"holdout": "crossfit"},
        {"survey_weights": "w"},
        {"ratio": 2},
        {"method": "malts"},
    ],
)
def test_the_unadjusted_risk_is_that_of_the_weighted_kaplan_meier_curves(options):
    result = match(DATA, covariates=[*"abcd", "age"], **TIMED, **options)
    for estimand in ("att", "ate"):
        expected = risk_difference(DATA, result.weights(estimand), 0.8)
        assert result.effect(estimand, False, horizon=0.8).estimate == pytest.approx(expected)


def test_a_subgroups_effect_comes_from_its_own_curves():
    table = match(DATA, **FIXED, **TIMED, exact=["a"]).effect(adjust=False, by="a", scale="hazard")
    alone = [match(DATA.filter(a=a), **FIXED, **TIMED, exact=["a"]) for a in (0, 1)]
    expected = [own.effect(adjust=False, scale="hazard") for own in alone]
    assert table["estimate"].to_list() == pytest.approx([own.estimate for own in expected])
    assert table["se"].to_list() == pytest.approx([own.se for own in expected], rel=0.02)


@pytest.mark.parametrize("scale", ["risk", "mean_survival", "hazard_values"])
def test_pseudo_values_are_the_slopes_of_the_estimate_in_each_weight(scale):
    data = DATA.with_columns(pl.col("time") + pl.int_range(pl.len()) * 1e-6)
    estimation = match(data, **FIXED, **TIMED)._study.estimation()
    table = life_table(estimation, "att")

    def values_and_estimate(table):
        values = getattr(table, scale)(
            table.log_hazard_ratio() if scale == "hazard_values" else 0.8
        )
        means = (values * table.weights).sum(axis=(1, 2)) / table.weights.sum(axis=(1, 2))
        return values - means[:, None, None], means[1] - means[0]

    values, estimate = values_and_estimate(table)
    for cell in map(tuple, np.argwhere(table.weights)[::40]):
        weights, size = table.weights.copy(), table.weights[cell[0]].sum()
        weights[cell] += 1e-4
        weights[cell[0]] *= size / (size + 1e-4)
        slope = (
            values_and_estimate(type(table)(weights, *list(vars(table).values())[1:6]))[1]
            - estimate
        ) / 1e-4
        assert (2 * cell[0] - 1) * values[cell] / size == pytest.approx(slope, rel=1e-3, abs=1e-7)


def test_without_censoring_the_risk_is_a_binary_outcome_and_the_mean_a_plain_one():
    data = DATA.with_columns(
        died=True, early=pl.col("time") <= 0.5, capped=pl.col("time").clip(0, 0.5)
    )
    options = {"weights": FIXED["weights"] | {"age": 1}}
    result = match(data, **options, **TIMED, horizon=0.5)
    for scale, outcome in (("difference", "early"), ("rmst", "capped")):
        ours, plain = result.effect(scale=scale), match(data, **options, outcome=outcome).effect()
        assert (ours.estimate, ours.se) == pytest.approx((plain.estimate, plain.se))
    early = match(data, **options, outcome="early")
    np.testing.assert_allclose(result.units["cate"], early.units["cate"], atol=1e-9)


def test_importance_ignores_what_predicts_only_censoring():
    rng = np.random.default_rng(0)
    risk, leaves = rng.integers(0, 2, (2, 6000))
    times, ends = rng.exponential(np.exp(-0.7 * risk)), rng.exponential(np.exp(1 - 3 * leaves))
    data = pl.DataFrame({"risk": risk, "leaves": leaves, "t": rng.random(6000) < 0.5})
    data = data.with_columns(time=np.minimum(times, ends), died=times < ends)
    losses = dict(match(data, **TIMED).covariates.select("covariate", "loss").rows())
    assert losses["risk"] > 0.9 > 0.1 > losses["leaves"]
    naive = dict(
        match(data.drop("died"), outcome="time").covariates.select("covariate", "loss").rows()
    )
    assert naive["leaves"] > naive["risk"]


def test_logrank_scores_by_hand():
    scores = logrank_scores(np.array([1.0, 2, 2, 3, np.nan]), np.array([1.0, 1, 0, 0, 1]))
    np.testing.assert_allclose(scores, [3 / 4, 5 / 12, -7 / 12, -7 / 12, np.nan])


def test_intervals_cover_the_truth_under_confounding_and_censoring():
    found = pl.DataFrame([outcomes.draw("survival", "paper", seed) for seed in range(25)])
    assert min(found.mean().row(0)) >= 0.84


def test_crossing_hazards_are_warned_of_and_proportional_ones_are_not():
    rng = np.random.default_rng(0)
    data = cohort(rng, 3000)
    crossing = data.with_columns(time=rng.weibull(np.where(data["t"], 3, 0.8)), died=True)
    (said,) = match(crossing, **FIXED, **TIMED).to_dict()["warnings"]
    assert said.startswith("Hazards not proportional: for time, the hazard ratio is 0.")
    assert match(data, **FIXED, **TIMED).to_dict()["warnings"] == []


def test_bands_widen_for_clusters():
    copies = pl.concat([DATA.with_row_index("person")] * 4)
    widths = [
        (own.high - own.low)[1, 30]
        for table, cluster in ((DATA, None), (copies, "person"), (copies, None))
        for own in [
            Curves.of(match(table, **FIXED, **TIMED, cluster=cluster)._study.estimation(), "att")
        ]
    ]
    assert widths[1:] == pytest.approx([widths[0], widths[0] / 2], rel=0.01)


def test_the_plot_has_numbers_at_risk_and_a_confidential_one_hides_few(tmp_path):
    from almostexact.reporting import figures

    result = match(DATA, **FIXED, **TIMED)
    texts = [own.get_text() for own in result.plot("survival").axes[0].texts]
    assert texts[:3] == ["Matched units at risk", "treated", str(DATA["t"].sum())]
    axes = figures.draw(result._study, "survival", "att", fewest=10)[0].axes[0]
    assert all(
        text == "<10" or text[-1] not in "123456789" for text in (t.get_text() for t in axes.texts)
    )
    steps = axes.lines[0].get_xdata()
    events = DATA.filter("t", "died")["time"].to_numpy()
    assert np.diff(np.searchsorted(np.sort(events), steps[1:], "right"), prepend=0).min() >= 10
    assert "Weighted Kaplan-Meier" in result.report(tmp_path / "r.html").read_text("utf-8")


def test_an_arm_without_events_has_no_hazard_ratio_and_says_why():
    result = match(DATA.with_columns(died=pl.col("died") & ~pl.col("t")), **FIXED, **TIMED)
    effect = result.effect(scale="hazard")
    assert effect.estimate is None and "no event" in effect.note
    assert result.effect().estimate < 0 and "no hazard ratio" in words(result)


def test_rhc_survival_to_30_days_is_its_binary_outcome():
    data, roles = shared("rhc.csv.gz"), {"treatment": "rhc", "design": "balanced"}
    result = ae.match(data, outcome="days30", event="died30", horizon=30, **roles)
    risks = [
        np.average(data["died30"], weights=result.weights() * (data["rhc"] == arm).to_numpy())
        for arm in (0, 1)
    ]
    assert result.effect(adjust=False).estimate == pytest.approx(risks[1] - risks[0], abs=0.002)
    assert 1 < result.effect(scale="hazard").estimate < 1.4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"time": DATA["time"].clone().scatter(3, -1)},
            {},
            "'time' has the value -1 in row 3.*negative",
        ),
        (
            {"died": DATA["died"].cast(int) + 1},
            {},
            "Event column 'died' has the value 2 in row .*Recode",
        ),
        ({"died": DATA["arm"]}, {}, "Event column 'died' holds other values than 0 and 1"),
        ({}, {"horizon": 50}, "horizon=50.0 is past follow-up"),
        ({}, {"horizon": -1}, "horizon must be a number above zero"),
        ({}, {"event": "dead"}, "Event column 'dead' is not in the data"),
        ({}, {"event": "time"}, "'time' is named in both outcome and event"),
        ({}, {"event": None, "horizon": 1}, "horizon needs event"),
        ({}, {"outcome": ["time", "y"]}, 'which of them are times, as in event={"time": "died"}'),
        ({}, {"event": {"y": "died"}}, "names the time 'y', which is no outcome"),
        (
            {},
            {"covariates": ["a", "died"]},
            "'died' is the event, so it cannot also be a covariate",
        ),
    ],
)
def test_bad_times_and_events_are_refused(change, options, message):
    with pytest.raises(ae.InputError, match=message):
        match(DATA.with_columns(**change), **ABCD | TIMED | options)


@pytest.mark.parametrize(
    ("options", "asked", "message"),
    [
        (TIMED, {"horizon": 50}, "past follow-up"),
        (TIMED, {"scale": "hazard", "horizon": 1}, "Leave out horizon"),
        (TIMED, {"by": "died"}, "the outcome"),
        ({}, {"scale": "rmst"}, 'scale="rmst" is for a time to an event'),
        ({}, {"horizon": 1}, "horizon is for a time to an event"),
        ({}, {"scale": "odds"}, "needs an outcome of 0 and 1"),
        ({}, {"scale": "risk"}, "scale must be one of"),
    ],
)
def test_a_scale_that_has_no_meaning_is_refused(options, asked, message):
    with pytest.raises(ae.InputError, match=message):
        match(DATA, **FIXED, **options).effect(**asked)
