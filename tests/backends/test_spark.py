"""A real Spark on loopback, with two executor processes. Run with `make test-spark`.

The cluster also serves Spark Connect, and every test runs on both kinds of session.
"""

import os
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import almostexact as ae
from almostexact.inference.effects import interval_text
from almostexact.matching import sharded_search
from almostexact.reporting import report
from tests.backends import whole_study
from tests.backends.compare import (
    NAMED,
    TIES,
    assert_same_as_in_memory,
    close,
    survey,
    with_other_columns,
)
from tests.helpers import ROOT, match
from tests.test_docs import blocks

pytestmark = [pytest.mark.spark, pytest.mark.filterwarnings("ignore:PySpark does not yet")]


@pytest.fixture(scope="module")
def cluster():
    from benchmarks.engines import local_cluster

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    os.environ["PYSPARK_PYTHON"] = sys.executable
    settings = {
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.session.timeZone": "+05:30",
        "spark.locality.wait": "0s",
        # By default an executor hears of a new one, and copies to it, only a minute later.
        "spark.storage.cachedPeersTtl": 0,
    }
    session = local_cluster(1024, settings)
    yield session, port
    session.stop()


@pytest.fixture(scope="module", params=["classic", "connect"])
def spark(request, cluster):
    if request.param == "classic":
        yield cluster[0]
        return
    from pyspark.sql.connect.session import SparkSession

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
        session = SparkSession.builder.remote(f"sc://127.0.0.1:{cluster[1]}").create()
        yield session
        session.stop()


def frame(spark, data):
    return spark.createDataFrame(data.to_arrow(compat_level=pl.CompatLevel.oldest()))


def collect(table):
    return pl.from_arrow(table.toArrow())


def test_executors_give_the_in_memory_answer_and_a_saved_study_does_too(
    spark, tmp_path, monkeypatch
):
    names = {"c00": "a.b `c`", "c02": "x; DROP TABLE y", "c03": "loss"}
    times = pl.from_epoch(pl.col("c04") * 86_400, "s").dt.replace_time_zone("UTC")
    others = pl.col("c05").cast(pl.Date), pl.duration(hours="c06").alias("c06")
    data = with_other_columns(survey(3000)).with_columns(times, *others).rename(names)
    options = {"id": "id", "covariates": [names.get(name, name) for name in NAMED["covariates"]]}
    result = match(frame(spark, data), **options, memory_limit="1100KB")
    assert result.to_dict()["shards"] > 2
    assert_same_as_in_memory(result, collect, data, options)
    expected = match(data, **options)
    close(result.effect(by="c01", cluster="site"), expected.effect(by="c01", cluster="site"))
    row = int(expected.weights().argmax())
    close(
        collect(result.matched_data()).sort("row").drop("group"),
        expected.matched_data().drop("group"),
    )
    monkeypatch.setattr(report, "pictures", lambda *_: "")
    loaded = ae.load(result.save(tmp_path))
    assert interval_text(result.effect()) in (tmp_path / "report.html").read_text()
    assert loaded.explain(row) == result.explain(row)
    close(loaded.tradeoff(), expected.tradeoff())


def test_a_holdout_frame_and_a_study_in_which_nothing_is_matched(spark):
    data, holdout = (
        survey(rows, seed).with_columns(site="t") for rows, seed in ((600, 0), (300, 1))
    )
    result = match(frame(spark, data), holdout=frame(spark, holdout), exact=["site"])
    assert_same_as_in_memory(result, collect, data, {"holdout": holdout, "exact": ["site"]})


def test_the_balanced_design_on_executors_is_that_in_memory(cluster, monkeypatch):
    monkeypatch.delenv("SPARK_CONNECT_MODE_ENABLED", raising=False)
    data, options = survey(1200), {"id": "id", "design": "balanced"}
    result, expected = match(frame(cluster[0], data), **options), match(data, **options)
    assert vars(result.effect()) == pytest.approx(vars(expected.effect()), abs=1e-6)
    close(result.balance(), expected.balance(), 1e-6)
    close(result.predict(frame(cluster[0], data.head(9))), expected.predict(data.head(9)), 1e-6)


def test_a_survey_of_survival_and_several_arms_are_those_in_memory(cluster, monkeypatch):
    monkeypatch.delenv("SPARK_CONNECT_MODE_ENABLED", raising=False)
    data = frame(cluster[0], whole_study.DATA)
    whole_study.assert_same_study(match(data, **whole_study.SURVEYED), whole_study.SURVEYED)
    whole_study.assert_same_arms(match(data, **whole_study.ARMS), whole_study.ARMS)


PLAIN = [
    "if(id % 7 = 0, null, id) as gaps",
    "tinyint(id % 100) as small",
    "float(id / 3) as single",
    "if(id % 5 = 0, double('nan'), id / 7) as double",
    "cast(id / 8 as decimal(30, 4)) as money",
    "id % 2 = 0 as even",
    "concat(' é', id) as text",
    "unhex(hex(id)) as bytes",
    "date_from_unix_date(int(id * 3000 - 700000)) as day",
    "timestamp_micros(id * 999999937 - 10000000000) as moment",
    "cast(timestamp_micros(id * 999999937) as timestamp_ntz) as local",
]


def test_a_copy_in_batches_has_the_rows_and_types_of_the_frame(spark):
    from almostexact.backends.spark_input import copy_of

    # The second and third of the four partitions are empty, and the others have two batches.
    data = spark.range(0, 48_000, 1, 4).where("id < 11000 or id >= 37000").selectExpr(*PLAIN)
    data = data.withMetadata("text", {"comment": "kept"})
    copy = copy_of(data, lambda own: own.localCheckpoint())
    columns, expected = dict.fromkeys(data.columns, True), collect(data)
    assert (copy.rows, copy.partitions) == (22_000, 2)
    assert copy.select(columns).drop("row").schema == data.schema
    assert collect(copy.select(columns)).equals(expected.with_columns(row=pl.int_range(22_000)))
    rows = np.array([9_999, 10_000, 11_000, 21_999])
    some = collect(copy.select({"text": True, "day": False, "gaps": True}, rows))
    assert some.equals(expected[rows].select("text", day=None, gaps="gaps", row=rows))


def executors():
    """The executor processes that this process has started, through Spark's own."""
    parents, commands = {}, {}
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            parents[int(entry.name)] = int(
                (entry / "stat").read_text().rpartition(")")[2].split()[1]
            )
            commands[int(entry.name)] = (entry / "cmdline").read_bytes()
        except OSError:
            continue
    ours = (pid for pid in commands if parents.get(parents[pid]) == os.getpid())
    return sorted(pid for pid in ours if b"CoarseGrainedExecutorBackend" in commands[pid])


def wait_for_two_executors(session):
    """One that an earlier test killed is replaced, but not at once."""
    deadline = time.monotonic() + 120
    while session.sparkContext._jsc.sc().getExecutorMemoryStatus().size() < 3:  # with the driver
        assert time.monotonic() < deadline
        time.sleep(0.2)


@pytest.mark.skipif(sys.platform != "linux", reason="it finds its executors in /proc")
def test_a_lost_executor_changes_no_unit(spark, cluster, monkeypatch):
    wait_for_two_executors(cluster[0])
    data, options = survey(4000), {"weights": TIES, "max_loss": 1, "id": "id"}
    count, killed = sharded_search.counted_groups, []

    def after_a_kill(*arguments):
        killed.append(executors()[0])
        os.kill(killed[0], signal.SIGKILL)
        return count(*arguments)

    monkeypatch.setattr(sharded_search, "counted_groups", after_a_kill)
    # After a shuffle, an input that is computed again can come in another order.
    # Odd types make a copy in rows, so each kind of copy is tried on one kind of session.
    odd = ["make_interval(1) as unused", "map(1, 2) as pairs", "make_ym_interval(1) as months"]
    odd = odd if spark is cluster[0] else []
    result = match(frame(spark, data).repartition(5, "c01").selectExpr("*", *odd), **options)
    assert killed and killed[0] not in executors()
    expected, figures = (
        match(data, **options),
        ["id", "treated", "status", "loss", "cate", "n_control"],
    )
    undisturbed = expected.units.select(figures).with_columns(weight_ate=expected.weights("ate"))
    close(collect(result.units).select(*figures, "weight_ate").sort("id"), undisturbed.sort("id"))
    assert vars(result.effect()) == pytest.approx(vars(expected.effect()), abs=1e-9)


def test_bad_input_on_an_executor_is_an_input_error(spark):
    with pytest.raises(ae.InputError, match="Outcome column 'y' has the value inf"):
        match(frame(spark, survey(500).with_columns(y=float("inf"))))
    with pytest.raises(ae.InputError, match="The id column 'id' repeats 'unit 0' in row 499"):
        match(
            frame(spark, survey(500).with_columns(pl.col("id").replace("unit 499", "unit 0"))),
            id="id",
        )
    with pytest.raises(ae.InputError, match="no rows"):
        match(frame(spark, survey(500)).where("false"))
    with pytest.raises(ae.InputError, match='does not offer method="flame"'):
        match(frame(spark, survey(500)), method="flame")


def test_the_example_in_the_docs(cluster, tmp_path, monkeypatch):
    monkeypatch.delenv("SPARK_CONNECT_MODE_ENABLED", raising=False)
    (code,) = (code for _, code in blocks(ROOT / "docs" / "scale.md") if "spark." in code)
    ae.datasets.nhefs().write_parquet(tmp_path / "study.parquet")
    exec(code.replace('"study', f'"{tmp_path}/study'), {"ae": ae, "spark": cluster[0]})
    assert pl.read_parquet(tmp_path / "study-units" / "*.parquet").height == 1566
