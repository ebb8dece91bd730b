"""Columns of unusual types and names."""

import datetime as dt
import decimal
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import almostexact as ae
from almostexact.backends import sources
from almostexact.reporting import calls
from tests.cli.test_command import run as command
from tests.helpers import confounded, match

DATA = confounded(np.random.default_rng(0), 400)
NAMED = {"covariates": ["a", "b", "c", "d"]}
EFFECT = match(DATA).effect().estimate
ROWS = np.arange(400)
SQL = {
    "interval": "to_days(c::int)",
    "union": "union_value(n := c)::union(n bigint, s text)",
    "uuid": "('00000000-0000-0000-0000-00000000000' || c)::uuid",
    "endless date": "if(c = 3, 'infinity'::date, date '2020-01-01' + c::int)",
    "huge": "c::hugeint",
    "long codes": "('1234567890123456789012345678901234567' || c)::decimal(38, 0)",
}
UNUSABLE = [
    "map {1: c}",
    "[to_days(c::int)]",
    "'10:00:00+02'::timetz",
    "'101'::bit",
    "null",
    "'a'::blob",
]


def relation(select):
    return duckdb.from_arrow(DATA.to_arrow()).project(select)


def same(result):
    assert result.effect().estimate == pytest.approx(EFFECT)


def test_an_unused_column_never_stops_a_run_or_its_saving(tmp_path):
    odd = [f"{sql} as x{k}" for k, sql in enumerate([*SQL.values(), *UNUSABLE])]
    source = relation(", ".join(["*", *odd, '1 as "^x.*$"', '2 as "*"', "3 as x0"]))
    same(match(source, **NAMED))
    table = pa.table(source)
    table = table.append_column("zoned", pa.array(ROWS, pa.timestamp("s", "+05:30")))
    table = table.append_column(
        "wide", pa.array(map(decimal.Decimal, range(400)), pa.decimal256(60))
    )
    table = table.append_column("", pa.array(ROWS)).append_column("A", pa.array(ROWS))
    stored = [
        k
        for k, field in enumerate(table.schema)
        if "interval" not in str(field) and "union" not in str(field)
    ]
    pq.write_table(table.select(stored), tmp_path / "s.parquet")
    same(match(tmp_path / "s.parquet", engine="duckdb", **NAMED))
    frame = DATA.to_pandas().assign(
        zoned=pd.date_range("2020", periods=400, tz=dt.timezone(dt.timedelta(hours=5.5))),
        things=[object(), {}] * 200,
        empty=[{}] * 400,
        complex=ROWS * 1j,
    )
    for data in (table, tmp_path / "s.parquet", pd.concat([frame, frame[["things"]]], axis=1)):
        same(result := match(data, **NAMED))
        assert len(result.matched_data()) > 100
        same(loaded := ae.load(result.save(tmp_path / "study")))
        assert len(loaded.matched_data()) > 100


@pytest.mark.parametrize("kind", SQL)
def test_an_unusual_covariate_keeps_its_values_apart(kind):
    source = relation(f"a, b, {SQL[kind]} as c, d, t, y")
    same(match(source))
    same(match(pa.table(source)))


def test_a_covariate_that_cannot_be_used_is_named():
    for sql in UNUSABLE[:2]:
        with pytest.raises(ae.InputError, match="Column 'x' holds values of type"):
            match(relation(f"*, {sql} as x"))


@pytest.mark.parametrize("engine", ["memory", "duckdb"])
def test_names_that_differ_from_ours_or_each_other_by_case_survive(tmp_path, engine):
    DATA.rename({"a": "Group", "b": "Loss", "c": "ROW", "d": "LOSS"}).with_columns(
        Status=ROWS
    ).write_parquet(tmp_path / "s.parquet")
    result = match(tmp_path / "s.parquet", id="Status", engine=engine, max_loss=0)
    plain, ending = match(DATA, max_loss=0), "_input" * (engine == "duckdb")
    for own in (result, ae.load(result.save(tmp_path / "study"))):
        groups, units = (t.pl() if ending else t for t in (own.groups, own.units))
        assert sorted(groups[f"Group{ending}"]) == sorted(plain.groups["a"])
        assert sorted(groups[f"Loss{ending}"]) == sorted(plain.groups["b"])
        assert groups["loss"].max() == 0
        assert groups["group"].n_unique() == plain.groups.height
        assert sorted(units[f"Status{ending}"]) == ROWS.tolist()


def test_matched_data_says_what_it_renamed_and_takes_other_names():
    result = match(DATA.rename({"d": "weight"}))
    with pytest.warns(ae.MatchWarning, match="your column 'weight' is 'weight_input'"):
        usual = result.matched_data()
    chosen = result.matched_data(weight="w", group="set", row="line")
    assert chosen.columns == ["line", "a", "b", "c", "weight", "t", "y", "set", "w"]
    assert chosen.rows() == usual.rows()
    with pytest.raises(ae.InputError, match="must name different columns"):
        result.matched_data(weight="group")


DAYS = pl.Series("day", [dt.date(2020, 1, 1) + dt.timedelta(int(k)) for k in ROWS])
BY_NUMBER = match(DATA.with_columns(day=ROWS), bins={"day": [60, 200]})


@pytest.mark.parametrize(
    "column, edges",
    [
        (DAYS, [dt.date(2020, 3, 1), dt.date(2020, 7, 19)]),
        (DAYS, ["2020-02-29T12:00", np.datetime64("2020-07-19")]),
        (DAYS.cast(pl.Datetime("ns")), pd.to_datetime(["2020-03-01", "2020-07-19"])),
        (DAYS.cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"), ["2020-03-01", "2020-07-19"]),
    ],
)
def test_dates_are_bin_edges(tmp_path, column, edges):
    result = match(DATA.with_columns(column), bins={"day": edges})
    assert result.units["group"].equals(BY_NUMBER.units["group"])
    assert any(label.startswith("from 2020-07-19") for label in result.groups["day"].drop_nulls())
    assert ae.load(result.save(tmp_path)).to_dict() == result.to_dict()


def test_the_command_takes_dates_as_edges_and_the_wrong_kind_is_named(tmp_path):
    DATA.with_columns(DAYS).write_csv(path := tmp_path / "s.csv")
    flags = ["--treatment", "t", "--outcome", "y", "--bins", "day=2020-03-01:2020-07-19"]
    assert f"is {BY_NUMBER.effect().estimate:.2f}" in " ".join(
        command("match", path, *flags).stdout.split()
    )
    on_duckdb = match(path, bins={"day": ["2020-03-01", "2020-07-19"]}, engine="duckdb")
    assert on_duckdb.effect().estimate == pytest.approx(BY_NUMBER.effect().estimate)
    assert "day=2020-03-01:2020-07-19:" in calls.command(on_duckdb.to_dict())
    for bins, message in (
        ({"day": [3]}, "holds dates. Give dates"),
        ({"c": ["2020-01-01"]}, "holds numbers"),
    ):
        with pytest.raises(ae.InputError, match=message):
            match(path, bins=bins)


def test_periods_are_labels_if_they_repeat_and_dates_if_binned_or_distinct(tmp_path):
    quarters = DATA.to_pandas().assign(
        c=pd.period_range("2020Q1", periods=4, freq="Q")[DATA["c"].to_numpy()]
    )
    days = DATA.to_pandas().assign(day=pd.period_range("2020-01-01", periods=400, freq="D"))
    quarters.to_parquet(tmp_path / "q.parquet"), days.to_parquet(tmp_path / "d.parquet")
    for data in (quarters, tmp_path / "q.parquet"):
        same(result := match(data))
        assert "2020Q3" in (result.save(tmp_path / "study") / "groups.csv").read_text()
        assert list(match(data, bins={"c": [pd.Period("2020Q3")]}).covariates["levels"])[2] == 2
    dated = match(DATA.with_columns(DAYS)).effect().estimate
    for data, engine in (
        (days, None),
        (tmp_path / "d.parquet", None),
        (tmp_path / "d.parquet", "duckdb"),
    ):
        assert match(data, engine=engine).effect().estimate == pytest.approx(dated)


def test_id_and_cluster_may_name_a_pandas_index(tmp_path):
    columns = DATA.to_pandas().assign(person=[f"p{k}" for k in ROWS], town=ROWS % 40)
    result = match(columns.set_index(["town", "person"]), id="person", cluster="town")
    expected = match(columns, id="person", cluster="town")
    for own in (result, ae.load(result.save(tmp_path))):
        assert own.effect() == expected.effect()
        assert own.explain("p7") == expected.explain("p7")
        assert own.units["person"].tolist() == columns["person"].tolist()
        assert "person" not in own.matched_data().columns


def test_threads_may_share_a_connection():
    connection = duckdb.connect()
    connection.from_arrow(confounded(np.random.default_rng(0), 20_000).to_arrow()).create("study")
    tables = [connection.table("study") for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda t: match(t, memory_limit="8MB", threads=1), tables))
    assert [result.to_dict()["rows"] for result in results] == [20_000] * 4
    assert len({result.effect().estimate for result in results}) == 1


def test_a_scan_that_another_query_cuts_short_is_an_error(monkeypatch):
    reader = sources._reader

    def cut_short(relation, rows):
        table = reader(relation, rows).read_all()
        return table.slice(0, 300).to_reader()

    monkeypatch.setattr(sources, "_reader", cut_short)
    with pytest.raises(ae.InputError, match=r"gave 300 of the 400 rows.*connection\.cursor"):
        match(relation("*"))
