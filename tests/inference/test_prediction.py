import warnings

import numpy as np
import polars as pl
import pytest

import almostexact as ae
from tests.backends.compare import close
from tests.helpers import confounded, match, random_table


def varying(rows, seed):
    """The table, and each row's true effect."""
    rng = np.random.default_rng(seed)
    u, v = rng.standard_normal((2, rows))
    kind, level = rng.choice(["p", "q", "r"], rows), rng.integers(1, 6, rows)
    treated, effect = rng.logistic(size=rows) < 0.6 * u, 1 + 2 * (kind == "q") + np.maximum(v, 0)
    outcome = 2 * u + level + effect * treated + rng.standard_normal(rows)
    table = pl.DataFrame({"u": u, "v": v, "kind": kind, "level": level, "t": treated, "y": outcome})
    return table, effect


@pytest.fixture(scope="module")
def result():
    return match(varying(2000, 0)[0], design="balanced")


def test_effects_for_new_rows_are_near_the_truth_and_their_intervals_cover_it(result):
    rows, truth = varying(1000, 1)
    found = result.predict(rows.drop("t", "y"))
    assert np.sqrt(np.mean((found["cate"].to_numpy() - truth) ** 2)) < 0.25 * truth.std()
    assert pl.Series(truth).is_between(found["ci_low"], found["ci_high"]).mean() > 0.85
    assert (found["ci_high"] - found["ci_low"]).mean() < truth.std()
    assert found["far"].mean() < 0.03
    assert (result.predict(rows, level=0.5)["ci_low"] > found["ci_low"]).all()


def test_a_unit_of_the_study_gets_its_own_loss(result):
    found, units = result.predict(varying(2000, 0)[0]), result.units
    matched = units["status"] == "matched"
    np.testing.assert_allclose(found["loss"].filter(matched), units["loss"].filter(matched))
    assert found["far"].equals(~matched | (units["loss"] > 0.5))


def test_the_loss_is_that_of_the_nearest_unit_in_the_worse_arm():
    weights = {f"c0{j}": 2 ** (6 - j) + j for j in range(6)}
    data = random_table(np.random.default_rng(0), 260, 6, 4, missing=0.05)
    own, new = data.head(200), data.tail(60).select(*weights)
    expected = []
    for row in new.rows():
        differs = [
            (pl.col(n) != v).fill_null(True) if v is not None else pl.lit(True)
            for n, v in zip(weights, row, strict=True)
        ]
        lost = pl.sum_horizontal(d * w for d, w in zip(differs, weights.values(), strict=True))
        expected.append(
            own.group_by("t").agg(lost.min().alias("lost"))["lost"].max() / sum(weights.values())
        )
    np.testing.assert_allclose(match(own, weights=weights).predict(new)["loss"], expected)


def test_unseen_levels_and_far_rows_are_flagged_and_a_missing_value_is_neither(result):
    rows = pl.DataFrame(
        {
            "u": [0, 0, 40, 0, 0],
            "v": [0, 0, 0, None, 0],
            "kind": ["p", "P ", "p", "p", "p"],
            "level": [3.0, 3.0, 3.0, 3.0, 2.5],
        }
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = result.predict(rows)
    assert found["unseen"].to_list() == [False, True, False, False, True]
    assert found["far"].to_list()[:4] == [False, False, True, False]
    assert found["note"][0] is None
    assert found["note"][1] == "Unseen level of kind."
    assert found["note"][2].startswith("Outside the study's range of u.")
    assert [str(own.message).split(":")[0] for own in said] == ["Unseen levels", "Extrapolation"]
    assert np.isfinite(found["cate"].to_numpy()).all()


def test_rows_may_come_as_pandas_with_an_index_or_as_a_file(result, tmp_path):
    rows = varying(20, 1)[0]
    expected = result.predict(rows)["cate"].to_numpy()
    frame = rows.to_pandas().set_axis(range(100, 120)).astype({"kind": "category", "level": float})
    found = result.predict(frame)
    assert found.index.equals(frame.index)
    np.testing.assert_allclose(found["cate"], expected)
    rows.rename(str.upper).write_csv(tmp_path / "new.csv")
    np.testing.assert_allclose(result.predict(tmp_path / "new.csv")["cate"], expected)


def test_rows_that_cannot_be_used_are_refused_by_name(result):
    rows = varying(20, 1)[0]
    with pytest.raises(ae.InputError, match="Covariate 'v' is not in the new rows"):
        result.predict(rows.drop("v"))
    with pytest.raises(ae.InputError, match="'u' holds numbers in the study, but text in the new"):
        result.predict(rows.with_columns(u=pl.lit("many")))
    with pytest.raises(ae.InputError, match="Prediction needs an outcome"):
        match(rows.drop("y"), weights={"u": 1}).predict(rows)


@pytest.mark.parametrize(
    "options",
    [{}, {"holdout": "crossfit", "screen": True}, {"method": "malts"}, {"design": "balanced"}],
)
def test_a_loaded_study_predicts_as_the_original_did(tmp_path, monkeypatch, options):
    monkeypatch.setattr("almostexact.reporting.report.pictures", lambda *_: "")
    data, new = confounded(np.random.default_rng(0), 150), confounded(np.random.default_rng(1), 40)
    original = match(data, **options)
    found = original.predict(new)
    close(ae.load(original.save(tmp_path)).predict(new), found)
    assert found["loss"].max() > 0
    assert found["cate"].mean() == pytest.approx(2, abs=0.6)
