import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import almostexact as ae
from tests.helpers import confounded, match

DATA = confounded(np.random.default_rng(0), 300)


@pytest.mark.parametrize(
    "convert, kind",
    [
        (pl.DataFrame.to_pandas, pd.DataFrame),
        (lambda d: d.to_pandas().convert_dtypes(), pd.DataFrame),
        (lambda d: d.to_pandas(use_pyarrow_extension_array=True), pd.DataFrame),
        (
            lambda d: d.to_pandas().astype(
                {"a": object, "b": "category", "t": "category", "y": object}
            ),
            pd.DataFrame,
        ),
        (lambda d: d.to_pandas().astype({"a": "Sparse[int]", "b": "float16"}), pd.DataFrame),
        (pl.DataFrame.to_arrow, pa.Table),
        (pl.DataFrame.lazy, pl.DataFrame),
    ],
)
def test_tables_come_back_in_the_callers_kind(convert, kind):
    result = ae.match(convert(DATA), treatment="t", outcome="y")
    assert result.effect().estimate == pytest.approx(match(DATA).effect().estimate)
    tables = [
        result.units,
        result.groups,
        result.covariates,
        result.matched_on(),
        result.members(1),
    ]
    tables += [result.balance(), result.matched_data(), result.tradeoff(), result.effect(by="a")]
    assert all(isinstance(table, kind) for table in tables)


@pytest.mark.parametrize(
    "index",
    [
        np.zeros(300, int),
        np.arange(300)[::-1],
        pd.MultiIndex.from_product([range(150), ["x", "y"]]),
    ],
)
def test_any_pandas_index_is_kept(index):
    frame = DATA.to_pandas().set_axis(index)
    result, plain = match(frame), match(DATA)
    assert result.units.index.equals(frame.index)
    assert result.matched_on().index.equals(frame.index)
    np.testing.assert_array_equal(result.units["cate"], plain.units["cate"])
    row = plain.units.filter(status="matched")["row"][0]
    rows = plain.members(row)["row"].to_list()
    assert result.members(row)["row"].tolist() == rows
    pd.testing.assert_frame_equal(result.members(row).drop(columns="row"), frame.iloc[rows])


def test_callers_data_is_unchanged_and_later_changes_do_not_reach_the_result():
    frame = DATA.to_pandas()
    before = frame.copy()
    result = match(frame)
    result.matched_data()
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[:, "y"] = 0.0
    frame.iloc[:, 0] = 7
    assert result.effect() == match(before).effect()
    pd.testing.assert_frame_equal(result.matched_data(), match(before).matched_data())


def test_pandas_categories_are_never_binned_and_mixed_objects_are_text():
    frame = DATA.to_pandas()
    frame["code"] = pd.Categorical(np.arange(300) % 20)
    frame["band"] = pd.cut(frame["c"], [-1, 1, 3])
    frame["mixed"] = [1, "one", None] * 100
    frame[7] = frame["d"]
    levels = match(frame).covariates.set_index("covariate")["levels"]
    assert levels[["code", "band", "mixed", "7"]].tolist() == [20, 2, 2, 2]


def test_columns_with_our_names_keep_their_values():
    data = DATA.rename({"a": "group", "b": "loss", "c": "row", "d": "weight"})
    result, plain = match(data, max_loss=0), match(DATA, max_loss=0)
    assert sorted(result.groups["group_input"]) == sorted(plain.groups["a"])
    assert result.groups["loss"].max() == 0
    matched = result.matched_data()
    assert matched["weight_input"].equals(plain.matched_data()["d"])
    assert matched["weight"].to_numpy() == pytest.approx(plain.matched_data()["weight"].to_numpy())
    assert matched["row_input"].equals(plain.matched_data()["c"])
