import datetime as dt
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

from almostexact.encoding import binning, holdout
from almostexact.options import Options
from tests.helpers import confounded, dropped_sets, match, words


def labels(values, **options):
    """The label under which each value is matched, with a twin in the other arm."""
    column = pl.Series("x", values)
    data = pl.DataFrame(
        [pl.concat([column, column]), pl.Series("t", np.repeat([0, 1], len(column)))]
    )
    result = match(data, weights={"x": 1}, **options)
    return result.groups["x"].gather(result.units["group"])[: len(column)].to_list()


@pytest.mark.parametrize(
    "values",
    [
        ["b", "a", "", " a", None],
        [True, False, None],
        [-7, 0, 10**15, None, 2**62, 2**62 + 1],
        [-300, -1, 0, 200, None],
        [-0.5, 0.25, 3.0, None],
        [1.0, 2.5, 3.0],
        pl.Series([-128, 127, 0], dtype=pl.Int8),
        pl.Series([2**64 - 1, 2**64 - 2], dtype=pl.UInt64),
        pl.Series(["low", "high", None], dtype=pl.Enum(["low", "mid", "high"])),
        pl.Series(["u", "v", None], dtype=pl.Categorical),
        [dt.date(2020, 1, 1), dt.date(1999, 5, 5), None],
    ],
)
def test_few_values_are_matched_and_shown_as_they_are(values):
    assert labels(values) == list(values)


def test_categories_are_coded_as_their_text_is():
    data = confounded(np.random.default_rng(0), 600)
    text = pl.Series("place", np.random.default_rng(1).choice([*"zbKaé", ""], 600)).scatter(3, None)
    coded = pl.concat([pl.Series("place", ["unused", "z"]), text]).cast(pl.Categorical)[2:]
    ours, theirs = (match(data.with_columns(column)) for column in (coded, text))
    assert ours.units.equals(theirs.units) and ours.groups.equals(theirs.groups)


def test_nan_is_missing_and_decimals_are_numbers():
    assert labels([1.5, float("nan"), -0.0, 0.0]) == [1.5, None, 0.0, 0.0]
    assert labels([Decimal("1.50"), Decimal("2.25")]) == [1.5, 2.25]


def test_ten_values_stay_and_eleven_are_binned():
    assert labels(range(10)) == list(range(10))
    assert (
        labels(range(11))
        == np.repeat(["0 to 1", "2 to 3", "4 to 5", "6 to 7", "8 to 10"], [2, 2, 2, 2, 3]).tolist()
    )


def test_bins_of_fractions_have_round_edges_that_hold():
    assert sorted(set(labels(np.arange(20) * 0.731 + 0.01, bins=4))) == [
        "10.9 or more",
        "3 to <7",
        "7 to <10.9",
        "<3",
    ]


def test_mostly_zero_column_keeps_zero_as_its_own_bin():
    rng = np.random.default_rng(0)
    for share in (0.12, 0.5, 0.9):
        earnings = np.where(rng.random(1000) < share, 0, rng.lognormal(8, 1, 1000))
        found = np.array(labels(earnings))
        assert ((found == "0") == (earnings == 0)).all()
        assert len(set(found)) == 5


def test_zero_is_its_own_bin_between_losses_and_gains():
    values = np.concatenate([-np.arange(1, 31), np.zeros(40), np.arange(1, 31)])
    assert list(dict.fromkeys(labels(np.sort(values)))) == [
        "-30 to -16",
        "-15 to -1",
        "0",
        "1 to 15",
        "16 to 30",
    ]


@pytest.mark.parametrize("seed", range(20))
def test_quantile_bins_are_never_empty(seed):
    rng = np.random.default_rng(seed)
    values = np.sort(
        rng.standard_normal(60).round(seed % 3) * (rng.random(60) < 0.7) * 10.0 ** (seed - 10)
    )
    cuts = binning.quantile_cuts(values, 2 + seed % 6)
    assert np.bincount(np.searchsorted(cuts, values, "right"), minlength=len(cuts) + 1).all()


def test_given_edges_count_and_none():
    assert labels([-5, 0, 17, 18, 64, 65], bins={"x": [18, 65]}) == [
        *["<18"] * 3,
        *["18 to <65"] * 2,
        "65 or more",
    ]
    assert labels([-5, 0, 1], bins={"x": [-np.inf, 0, np.inf]}) == ["<0", "0 or more", "0 or more"]
    assert labels(pl.Series([0.69, 0.7], dtype=pl.Float32), bins={"x": [0.7]}) == [
        "<0.7",
        "0.7 or more",
    ]
    assert labels(range(4), bins={"x": 2}) == ["0 to 1", "0 to 1", "2 to 3", "2 to 3"]
    assert labels(range(30), bins={"x": None}) == list(range(30))


def test_dates_are_binned_under_dates():
    days = [dt.date(2020, 1, day) for day in range(1, 21)]
    assert labels(days, bins=2)[0] == "2020-01-01 to 2020-01-10"


def test_identifiers_and_empty_columns_are_left_out_with_a_notice():
    rng = np.random.default_rng(0)
    data = confounded(rng, 300).with_columns(
        number=pl.Series(rng.permutation(300) + 1000),
        name=pl.Series([f"person {i}" for i in range(300)]),
        patient_id=pl.Series(rng.choice(10**9, 300)),
        blank=None,
        income=pl.Series(rng.choice(10**6, 300, replace=False)),
    )
    result = match(data)
    assert result.covariates["covariate"].to_list() == ["a", "b", "c", "d", "income"]
    assert "Left out as identifiers: number, name, patient_id." in words(result)
    assert "Left out as empty: blank." in words(result)


@pytest.mark.parametrize(
    "control, treated, label",
    [
        (0, 1, None),
        (0.0, 1.0, None),
        (False, True, None),
        ("No", " YES", None),
        ("control", "drug", None),
        (1, 2, 2),
        (1, 2, "2"),
        (1, 0, 0),
        ("B", "A", "A"),
    ],
)
def test_treatment_codings_give_the_same_effect(control, treated, label):
    data = confounded(np.random.default_rng(0), 300)
    coded = data.with_columns(t=pl.Series([treated if t else control for t in data["t"]]))
    assert match(coded, treated=label).effect() == match(data).effect()


def test_naming_one_of_three_arms_makes_the_others_controls():
    data = confounded(np.random.default_rng(0), 300)
    arms = data.with_columns(t=pl.Series(np.where(data["t"], "A", np.resize(["B", "C"], 300))))
    result = match(arms, treated="A")
    assert result.effect() == match(data).effect()
    assert "Controls are all rows where t is B, C." in words(result)


def test_rows_without_treatment_or_outcome_are_excluded_counted_and_change_nothing():
    data = confounded(np.random.default_rng(0), 300).with_columns(x=np.arange(300) / 7)
    holed = data.with_columns(
        data["t"].scatter([0, 1], None), data["y"].scatter([1, 2], None).scatter(3, np.nan)
    )
    result, clean = match(holed), match(data[4:])
    assert result.units["status"][:4].to_list() == ["excluded"] * 4
    assert result.units["treated"][:3].to_list() == [None, None, data["t"][2]]
    assert result.units[4:].drop("row").equals(clean.units.drop("row"))
    assert result.weights().tolist() == [0] * 4 + clean.weights().tolist()
    assert "Excluded: 2 rows with no treatment, 2 rows with no outcome." in words(result)
    assert "excluded: it has no value for y" in result.explain(3)
    row = int(clean.units.filter(status="matched")["row"][0])
    assert result.members(row + 4)["row"].to_list() == (clean.members(row)["row"] + 4).to_list()


def test_missing_drop_excludes_incomplete_rows_of_data_and_holdout():
    data = confounded(np.random.default_rng(0), 600)
    holed = data.with_columns(data["a"].scatter(np.arange(0, 600, 10), None))
    dropped = match(holed[:400], holdout=holed[400:], missing="drop")
    complete = match(holed[:400].drop_nulls(), holdout=holed[400:].drop_nulls())
    assert dropped.to_dict()["excluded_for"] == {"a missing covariate": 40}
    assert dropped.effect() == complete.effect()


def test_holdout_is_stratified_seeded_capped_and_never_matched():
    def held(seed):
        options = Options(treatment="t", seed=seed)
        return [ranks.tolist() for ranks in holdout.holdouts(np.array([199_000, 1000]), options)[0]]

    assert [len(set(ranks)) for ranks in held(0)] == [holdout.MOST_PER_ARM, 250]
    assert held(0) == held(0) != held(1)
    result = match(confounded(np.random.default_rng(0), 400))
    rows = (result.units["status"] == "holdout").to_numpy()
    assert rows.sum() == 100
    assert not result.weights("ate")[rows].any()


def test_a_split_holdout_equals_the_same_rows_given_as_a_table():
    data = confounded(np.random.default_rng(0), 200)
    split = match(data)
    held = split.units["status"] == "holdout"
    given = match(data.filter(~held), holdout=data.filter(held).select(data.columns[::-1]))
    assert dropped_sets(given) == [
        s for s, h in zip(dropped_sets(split), held, strict=True) if not h
    ]
