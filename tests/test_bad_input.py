import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import almostexact as ae
from tests.helpers import confounded, match, words

DATA = confounded(np.random.default_rng(0), 200)
ONES = dict.fromkeys("abcd", 1)


def refusal(data=DATA, **options):
    with pytest.raises(ae.InputError) as caught:
        match(data, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    "options, expected",
    [
        ({"treatment": "T"}, "Treatment column 'T' is not in the data. Did you mean 't'?"),
        ({"outcome": "weight"}, "Outcome column 'weight' is not in the data. The columns are a, b"),
        ({"outcome": None}, "No outcome was named"),
        ({"outcome": "t"}, "named as the treatment and as the outcome"),
        ({"covariates": ["a", "bb"]}, "Covariate 'bb' is not in the data. Did you mean 'b'?"),
        ({"covariates": ["a", "y"]}, "Column 'y' is the outcome, so it cannot also be a covariate"),
        ({"covariates": ["a", "a"]}, "covariates names 'a' twice"),
        ({"covariates": []}, "covariates is empty"),
        ({"exact": ["t"]}, "Column 't' is the treatment"),
        ({"weights": {"a": 1, "b": -1}}, "The weight of 'b' in weights is negative"),
        ({"weights": {"a": float("nan")}}, "not a finite number"),
        ({"weights": {"a": 0}}, "no weight above zero"),
        ({"weights": [1, 2]}, "weights must be a mapping"),
        ({"weights": {"a": 1}, "covariates": ["a", "b"]}, "no weight for 'b'"),
        ({"weights": ONES, "covariates": ["a"]}, "weights names 'b', which is not a covariate"),
        ({"weights": ONES, "max_pe_increase": 0}, "max_pe_increase needs a model"),
        ({"weights": ONES, "screen": True}, "screen needs a model"),
        ({"holdout": 1.5}, "holdout must be a share between 0 and 1"),
        ({"holdout": True}, "holdout must be a share"),
        (
            {"holdout": DATA.filter("t")},
            "in the holdout has only one arm (True): there are no control",
        ),
        ({"holdout": DATA.drop("c")}, "Covariate 'c' is not in the holdout"),
        ({"holdout": "absent.csv"}, "There is no file 'absent.csv'"),
        ({"max_loss": -0.1}, "max_loss must be a number from 0 to 1"),
        ({"max_loss": float("nan")}, "max_loss must be a number"),
        ({"bins": 1}, "bins must be a whole number from 2"),
        ({"bins": {"a": [2, 1]}}, "bins for 'a' must be a count"),
        ({"bins": {"A": 3}}, "Did you mean 'a'?"),
        ({"missing": "skipp"}, "Did you mean 'skip'?"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"threads": 0}, "threads must be a whole number"),
        ({"treated": "A"}, "has no value 'A'"),
        ({"id": "a", "covariates": ["b"]}, "The id column 'a' repeats 1 in row 1"),
        ({"cluster": "site"}, "Cluster column 'site' is not in the data"),
    ],
)
def test_bad_option_is_named(options, expected):
    assert expected in refusal(**options)


@pytest.mark.parametrize(
    "data, expected",
    [
        (DATA.filter("t"), "Treatment column 't' has only one arm"),
        (DATA.with_columns(t="b"), "Treatment column 't' has 3 values (0, 1, 2). Keep two"),
        (
            DATA.with_columns(t=pl.col("a") + 1),
            "it is not evident which is treated. Name it, as in treated=2",
        ),
        (DATA.with_columns(t=None), "every value is missing"),
        (
            DATA.with_columns(DATA["y"].cast(pl.String).scatter(7, "high")),
            "Outcome column 'y' is text: row 7 has 'high'",
        ),
        (DATA.with_columns(DATA["y"].scatter(5, np.inf)), "has the value inf in row 5"),
        (DATA.with_columns(x=DATA["y"].scatter(5, -np.inf)), "Covariate 'x' is infinite in row 5"),
        (DATA.with_columns(x=pl.concat_list("a", "b")), "Column 'x' holds values of type List"),
        (DATA.with_columns(y=pl.when("t").then("y")), "No control units are left"),
        (DATA.select("t", "y"), "There is no covariate"),
        (DATA.clear(), "the table is empty"),
        (pd.DataFrame(), "the table is empty"),
        (DATA[:4], "too few are left for a holdout"),
        (DATA.to_pandas().rename(columns={"b": "a"}), "duplicate column names in the data: 'a'"),
        (pa.table([[1], [2]], names=["t", "t"]), "duplicate column names"),
        ([1, 2], "Cannot read the data from a list"),
    ],
)
def test_bad_data_is_named(data, expected):
    assert expected in refusal(data)


def test_input_error_is_a_value_error():
    with pytest.raises(ValueError, match="There is no row 200"):
        match(DATA).members(200)


def test_when_nothing_matches_the_result_says_why_and_what_to_relax():
    with pytest.warns(ae.MatchWarning, match="Nothing was matched"):
        result = match(DATA.with_columns(site="t"), exact=["site"])
    assert "share no value of site. The other arm has too few units with their site" in words(
        result
    )
    assert result.effect().estimate is None
    assert result.groups.is_empty()
    assert result.members(0).is_empty()
    assert not result.weights().any()
    assert not result.matched_on().to_numpy().any()
    assert result.tradeoff()["estimate"].is_null().all()
    assert "cannot be assessed" in str(result.sensitivity())
    assert "nan" not in words(result).lower().split()
