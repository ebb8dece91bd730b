import datetime as dt
import re

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from statsmodels.stats.weightstats import DescrStatsW
from tableone import TableOne

import almostexact as ae
from almostexact.diagnostics import descriptions
from tests.backends.compare import close
from tests.helpers import ABCD, cohort, match, shared

pytestmark = pytest.mark.filterwarnings("ignore:::tableone")
DATA = cohort(np.random.default_rng(0), 900)


def figures(cell):
    return [float(text) for text in re.findall(r"-?[\d.]+", str(cell).replace(",", ""))]


def assert_shows(cell, expected):
    """To the digits that the cell has."""
    for text, value in zip(re.findall(r"-?[\d.]+", cell.replace(",", "")), expected, strict=True):
        assert float(text) == pytest.approx(value, abs=0.501 * 0.1 ** len(text.partition(".")[2]))


def assert_agrees_with_tableone(table, stage, rows, treatment):
    names = table["covariate"].drop_nulls().unique().to_list()
    kinds = {
        key: table.filter(statistic=key)["covariate"].unique().to_list()
        for key in ("n (%)", "median (IQR)")
    }
    theirs = TableOne(
        rows.select(*names, pl.col(treatment).cast(int)).to_pandas(),
        columns=names,
        categorical=kinds["n (%)"],
        nonnormal=kinds["median (IQR)"],
        groupby=treatment,
        smd=True,
        decimals=6,
        include_null=False,
        label_suffix=False,
    ).tableone.droplevel(0, axis=1)
    for line in table.drop_nulls("covariate").to_dicts():
        own = theirs.loc[line["covariate"]]
        cells = line[f"control_{stage}"], line[f"treated_{stage}"]
        if line["level"] == "(missing)":
            assert sum(map(int, cells)) == own["Missing"].iloc[0]
            continue
        if line["statistic"] == "n (%)":
            own_levels = [level.removesuffix(".0") for level in own.index]
            found = (
                own.iloc[own_levels.index(line["level"])] if line["level"] in own_levels else None
            )
        else:
            found = own.iloc[0]
        for arm, cell in enumerate(cells):
            text = "" if found is None else found[str(arm)].replace(",", " ")
            assert_shows(cell, figures(text) or [0, 0])
        if line[f"smd_{stage}"] is not None and own["SMD (0,1)"].iloc[0] != "nan":
            assert line[f"smd_{stage}"] == pytest.approx(
                abs(float(own["SMD (0,1)"].iloc[0])), abs=6e-4
            )


def test_both_stages_agree_with_tableone():
    holed = DATA.with_columns(
        DATA["c"].clone().scatter(range(0, 900, 11), None),
        DATA["age"].clone().scatter(range(0, 900, 17), None),
        pay=np.random.default_rng(0).lognormal(7, 1, 900),
    )
    result = match(holed, covariates=[*"abcd", "age", "pay"], ratio=2, max_loss=1)
    table = result.table1()
    assert table.filter(covariate="pay")["statistic"].item() == "median (IQR)"
    assert_agrees_with_tableone(table, "before", holed, "t")
    paired = match(holed, covariates=[*"abcd", "age", "pay"], ratio=1, max_loss=1)
    assert_agrees_with_tableone(paired.table1(), "after", paired.matched_data(), "t")


def test_rhc_agrees_with_tableone():
    data = shared("rhc.csv.gz").drop("days30")
    table = ae.match(data, treatment="rhc", outcome="died30").table1()
    assert table["covariate"].n_unique() == 51
    assert_agrees_with_tableone(table, "before", data, "rhc")


@pytest.mark.parametrize("options", [{"balance": True}, {"survey_weights": "w"}, {"bins": None}])
def test_unequal_weights_give_weighted_figures(options):
    result = match(DATA, covariates=[*"abcd", "age"], **options)
    controls, weights = ~DATA["t"].to_numpy(), result.weights("ate")
    ages, own = DATA["age"].to_numpy()[controls], weights[controls]
    table, weighted = result.table1("ate"), DescrStatsW(ages, own)
    spread = np.sqrt(np.cov(ages, aweights=own))
    assert_shows(table.filter(covariate="age")["control_after"].item(), [weighted.mean, spread])
    assert_shows(table["control_after"][1], [own.sum() ** 2 / (own**2).sum()])
    share = np.average(DATA["a"].to_numpy()[controls], weights=own)
    assert_shows(
        table.filter(covariate="a")["control_after"].item(), [share * (own > 0).sum(), 100 * share]
    )
    cell = result.table1("ate", median=["age"]).filter(covariate="age")["control_after"].item()
    assert figures(cell) == pytest.approx(weighted.quantile([0.5, 0.25, 0.75], False), abs=0.5)


@pytest.mark.parametrize("engine", [None, "duckdb"])
def test_it_uses_the_files_labels_also_when_loaded(tmp_path, engine):
    pyreadstat.write_dta(
        DATA.select(*"abty", "age").cast({"t": int}).to_pandas(),
        str(file := tmp_path / "study.dta"),
        column_labels={"a": "Smokes", "age": "Age, in years"},
        variable_value_labels={"a": {0: "Never", 1: "Daily"}, "b": {2: "Both"}},
    )
    result = ae.match(file, treatment="t", outcome="y", engine=engine)
    for own in (result, ae.load(result.save(tmp_path / "study"))):
        assert own.table1().drop_nulls("covariate").select("label", "level").rows() == [
            *[("Smokes", "Never"), ("Smokes", "Daily")],
            *[("b", "0"), ("b", "1"), ("b", "Both"), ("Age, in years", None)],
        ]


def test_an_engine_gives_the_same_table_and_samples_only_for_quartiles(monkeypatch):
    options = {"covariates": [*"abcd", "age"], "survey_weights": "w"}
    results = [
        match(duckdb.from_arrow(DATA.to_arrow()), **options, memory_limit="1100KB") for _ in "ab"
    ]
    expected = match(DATA, **options)
    close(results[0].table1(median="age"), expected.table1(median="age"))
    monkeypatch.setattr(descriptions, "MOST_SAMPLED", 200)
    close(results[1].table1(), expected.table1())
    ours, theirs = (
        figures(own.table1(median="age")["control_before"][-1]) for own in (results[1], expected)
    )
    assert ours != theirs and ours == pytest.approx(theirs, abs=3)


def test_dates_many_levels_and_constants_are_described():
    days = pl.Series([dt.date(2020, 1, 1) + dt.timedelta(day % 101) for day in range(900)])
    data = DATA.with_columns(
        day=days,
        town=pl.format("town {}", pl.int_range(900) % 30),
        one=1,
        huge=pl.col("age") * 1e200,
        empty=None,
    )
    result = match(
        data.to_pandas(), covariates=["a", "age", "day", "town", "one", "huge", "empty"], max_loss=1
    )
    table = result.table1()
    assert isinstance(table, pd.DataFrame)
    lines = pl.from_pandas(table).partition_by("covariate", as_dict=True)
    median = data.filter("t")["day"].median().date()
    assert lines["day",]["treated_before"].item().startswith(str(median))
    assert lines["town",]["level"][-1] == "(10 other levels)"
    assert sum(figures(cell)[0] for cell in lines["town",]["treated_before"]) == DATA["t"].sum()
    assert lines["huge",]["smd_before"].item() == pytest.approx(lines["age",]["smd_before"].item())
    assert lines["empty",]["treated_before"].to_list() == ["-", str(DATA["t"].sum())]
    assert lines["one",]["smd_after"].item() == 0
    assert all(result.plot("distribution", covariate=name).axes for name in ("day", "town", "one"))


def test_several_arms_have_a_part_each():
    result = match(DATA, treatment="arm", control="none", **ABCD)
    assert result.table1().filter(arm="low").drop("arm").equals(result.arm("low").table1())


def test_a_median_of_labels_is_refused():
    with pytest.raises(ae.InputError, match=r"median names 'a', which is not a quantity.*are age"):
        match(DATA, covariates=["a", "age"]).table1(median=["a"])
