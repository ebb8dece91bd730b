"""A real Spark on loopback, with two executor processes. Run with `make test-spark`."""

import os
import sys

import polars as pl
import pytest

import almostexact as ae
from almostexact.estimation.effects import interval_text
from tests.engines.compare import CASES, assert_same_as_in_memory, survey
from tests.helpers import ROOT, match
from tests.test_docs import blocks

pytestmark = pytest.mark.spark
SMALL = {"memory_limit": "1100KB"}


@pytest.fixture(scope="module")
def spark():
    from benchmarks.engines import local_cluster

    os.environ["PYSPARK_PYTHON"] = sys.executable
    session = local_cluster(executor_megabytes=1024)
    yield session
    session.stop()


def frame(spark, data):
    return spark.createDataFrame(data.to_arrow(compat_level=pl.CompatLevel.oldest()))


def collect(table):
    from pyspark.sql import DataFrame

    assert isinstance(table, DataFrame)
    return pl.from_arrow(table.toArrow())


@pytest.mark.parametrize("case", CASES)
def test_executors_give_the_in_memory_answer(spark, case):
    make, options = CASES[case]
    sizes = SMALL if case in ("defaults", "skew", "fixed weights with ties") else {}
    result = match(frame(spark, make()), **options, **sizes)
    assert result.to_dict()["shards"] >= (5 if sizes else 2)
    assert_same_as_in_memory(result, collect, make(), options)


def test_odd_names_a_holdout_frame_and_the_report(spark, tmp_path):
    names = {"c00": "a.b `c`", "c02": "x; DROP TABLE y", "c03": "loss"}
    data, holdout = survey(2000).rename(names), survey(500, 1).rename(names)
    result = match(frame(spark, data), holdout=frame(spark, holdout))
    assert_same_as_in_memory(result, collect, data, {"holdout": holdout})
    assert ae.load(result.save(tmp_path)).effect() == result.effect()
    assert interval_text(result.effect()) in (tmp_path / "report.html").read_text()


def test_times_with_a_zone_and_unused_columns_of_any_type(spark):
    spark.conf.set("spark.sql.session.timeZone", "+05:30")
    data = survey(1000)
    odd = ["timestamp_seconds(c00 * 86400) as c00", "make_interval(1) as i", "map(1, 2) as m"]
    others = [name for name in data.columns if name != "c00"]
    named = {"covariates": ["c00", "c02", "amount"]}
    try:
        result = match(
            frame(spark, data).selectExpr(*others, *odd, "make_ym_interval(1) y2"), **named
        )
        assert collect(result.groups).height == match(data, **named).groups.height
    finally:
        spark.conf.unset("spark.sql.session.timeZone")
    assert result.effect().estimate == pytest.approx(match(data, **named).effect().estimate)


def test_tasks_that_fail_once_change_nothing(spark, monkeypatch, tmp_path):
    from pyspark import TaskContext

    from almostexact.engines.on_spark import SparkPost

    usual = SparkPost.step

    def unreliable(self, keys, routes, work, task):
        def failing(key, inbox):
            yield from work(key, inbox)
            if key == 0 and TaskContext.get().attemptNumber() == 0:
                (tmp_path / task).touch()
                raise RuntimeError("a lost task, after it has sent its letters")

        return usual(self, keys, routes, failing, task)

    monkeypatch.setattr(SparkPost, "step", unreliable)
    assert_same_as_in_memory(match(frame(spark, survey(2000))), collect, survey(2000), {})
    assert len(list(tmp_path.iterdir())) == 10


def test_bad_input_on_an_executor_is_an_input_error_and_leaves_nothing_cached(spark):
    cached = spark.sparkContext._jsc.getPersistentRDDs().size()
    with pytest.raises(ae.InputError, match="Outcome column 'y' has the value inf"):
        match(frame(spark, survey(500).with_columns(y=float("inf"))))
    with pytest.raises(ae.InputError, match='does not offer method="flame"'):
        match(frame(spark, survey(500)), method="flame")
    assert spark.sparkContext._jsc.getPersistentRDDs().size() == cached


def test_the_example_in_the_docs(spark, tmp_path):
    (code,) = (code for _, code in blocks(ROOT / "docs" / "scale.md") if "spark." in code)
    ae.datasets.nhefs().write_parquet(tmp_path / "study.parquet")
    exec(code.replace('"study', f'"{tmp_path}/study'), {"ae": ae, "spark": spark})
    assert pl.read_parquet(tmp_path / "study-units" / "*.parquet").height == 1566
