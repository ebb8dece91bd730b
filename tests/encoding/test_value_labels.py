"""Labels on the treatment and the outcome mean what they say."""

import numpy as np
import polars as pl
import pyreadstat
import pytest

import almostexact as ae
from tests.helpers import confounded, match, words

DATA = confounded(np.random.default_rng(0), 400).with_columns(pl.col("t").cast(pl.Int64))
EFFECT = match(DATA, holdout=False).effect().estimate


@pytest.fixture
def saved(tmp_path):
    def write(data, formats=None, **labels):
        path = str(tmp_path / "s.sav")
        pyreadstat.write_sav(
            data.to_pandas(), path, variable_value_labels=labels, variable_format=formats
        )
        return path

    return write


def coded(control, treated):
    return DATA.with_columns(t=pl.when(pl.col("t") == 1).then(treated).otherwise(control))


@pytest.mark.parametrize(
    "control, treated, labels",
    [
        (1, 0, {0: "Drug", 1: "Control"}),
        (1, 0, {0: "Aspirin", 1: "Placebo group"}),
        (1, 0, {0: "Coaching", 1: "Usual care"}),
        (1, 0, {0: "Intervention", 1: "Leaflet"}),
        (1, 0, {0: "Treated", 1: "Not treated"}),
        (1, 0, {1: "Control"}),
        (2, 1, {1: "1. Yes", 2: "2. No"}),
        (0, 1, {0: "Treatment as usual", 1: "Therapy"}),
        (0, 1, {0: "Treatment", 1: "Treatment and coaching"}),
        (0, 1, {0: "Employed", 1: "Unemployed"}),
        (0, 1, {0: "Active", 1: "Retired"}),
        (0, 1, {0: "No pill", 1: "Birth control"}),
    ],
)
def test_labels_decide_the_arms_where_they_are_plain_and_else_the_codes(
    saved, control, treated, labels
):
    result = match(saved(coded(control, treated), t=labels), holdout=False)
    assert result.effect().estimate == pytest.approx(EFFECT)
    assert ("though its code is 0" in words(result)) == (treated == 0)


@pytest.mark.parametrize("other", ["Not vaccinated", "None", "Historical control cohort"])
def test_labels_that_hint_against_the_codes_are_asked_about(saved, other):
    path = saved(coded(1, 0), t={0: "Vaccinated", 1: other})
    with pytest.raises(ae.InputError, match='as in treated="Vaccinated"'):
        match(path)
    assert match(path, treated="Vaccinated", holdout=False).effect().estimate == pytest.approx(
        EFFECT
    )


@pytest.mark.parametrize(
    "arms, suggested",
    [
        (["control", "high", "low"], '"high"'),
        (["A placebo", "None", "Z"], '"Z"'),
        ([0, 1, 2], "1"),
        ([-1, 0, 3], "3"),
    ],
)
def test_a_control_is_never_suggested_as_the_treated_arm(arms, suggested):
    with pytest.raises(ae.InputError, match=f"treated={suggested}, which pools all the other arms"):
        match(DATA.with_columns(t=pl.Series((arms * 200)[:400])))


def test_minus_one_is_not_one_and_a_padded_label_is_the_same_arm():
    with pytest.raises(ae.InputError, match="not evident"):
        match(coded(0, -1))
    padded = coded(pl.lit("old"), pl.format("new{}", pl.Series(["", " "] * 200)))
    assert match(padded, treated="new", holdout=False).effect().estimate == pytest.approx(EFFECT)


@pytest.mark.parametrize(
    "labels",
    [
        {1: "Yes", 2: "No", 8: "Don\u2019t know"},
        {1: "Yes", 2: "No", 3: "Other"},
        {1: "Low", 2: "High", 9: "Ei osaa sanoa"},
        {1: "Low", 2: "High", 3: "Not sure"},
        {-9: "Refused"},
    ],
)
@pytest.mark.parametrize("engine", ["memory", "duckdb"])
def test_an_outcome_with_a_label_for_no_answer_is_never_averaged(saved, labels, engine):
    code, label = list(labels.items())[-1]
    answers = pl.Series("y", np.where(DATA["y"] > 6, 1, 2))
    path = saved(DATA.with_columns(answers.clone().scatter(range(30), code)), y=labels)
    with pytest.raises(ae.InputError, match=f'{code} = .{label}.*na=\\["{label}"\\]'):
        match(path, engine=engine)
    known = DATA.with_columns(answers == 1 if labels.get(1) == "Yes" else answers)[30:]
    estimate = match(path, na=[label], engine=engine).effect().estimate
    assert estimate == pytest.approx(match(known).effect().estimate)


@pytest.mark.parametrize(
    "labels",
    [
        {1: "Improved", 2: "Same", 3: "Declined"},
        {1: "Agree", 2: "Undecided", 3: "Disagree"},
        {0: "Accepted", 1: "Refused"},
    ],
)
def test_a_labelled_scale_still_counts_by_its_codes(saved, labels):
    data = DATA.with_columns(y=(pl.col("y") // 4).clip(min(labels), max(labels)))
    assert match(saved(data, y=labels)).effect() == match(data).effect()


@pytest.mark.parametrize("layout", ["TIME10", "DTIME12"])
@pytest.mark.parametrize("hour", [600, 36_000])
def test_durations_do_not_wrap_at_a_day(saved, layout, hour):
    data = DATA.with_columns(y=((pl.col("y") + 5) * hour).round())
    result = match(saved(data, {"y": layout}))
    assert result.effect().estimate == pytest.approx(match(data).effect().estimate)
    assert "counts in seconds" in words(result)


def test_sas_durations_do_not_wrap_either(tmp_path):
    data = DATA.with_columns(c=pl.col("c") * 86_400.0)
    pyreadstat.write_xport(data.to_pandas(), str(tmp_path / "s.xpt"), variable_format={"c": "TIME"})
    assert match(tmp_path / "s.xpt").effect().estimate == pytest.approx(
        match(DATA).effect().estimate
    )
