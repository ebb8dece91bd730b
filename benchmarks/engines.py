"""DuckDB and Spark at scale.  python -m benchmarks.engines WAY[,WAY ...] MILLIONS [FOLDER]

The ways memory, duckdb and spark read the speed benchmark's table with 30 covariates from one Parquet
file, which is written once to FOLDER. The way generated gives DuckDB a relation that is on no disk.
"""

import itertools
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import pyarrow.parquet as pq

import almostexact as ae
from benchmarks import designs


def local_cluster(executor_megabytes=4096, more_settings=()):
    """Two executor processes of one core each, on loopback."""
    import pyspark
    from pyspark.sql import SparkSession

    home = Path(pyspark.__file__).parent
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    scala = next(home.glob("jars/scala-library-*")).name.split("-")[2]
    os.environ |= {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "localhost",
        "SPARK_SCALA_VERSION": scala.rpartition(".")[0],
    }
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.executor.memory": f"{executor_megabytes}m",
        "spark.driver.host": "127.0.0.1",
    }
    return (
        SparkSession.builder.master(f"local-cluster[2,1,{executor_megabytes}]")
        .config(map=settings | dict(more_settings))
        .getOrCreate()
    )


def write(path, millions):
    blocks = (designs.binary(10**6, 30, seed=k).to_arrow() for k in range(int(millions)))
    first, partial = next(blocks), Path(path).with_suffix(".partial")
    with pq.ParquetWriter(partial, first.schema) as writer:
        for block in itertools.chain([first], blocks):
            writer.write_table(block, row_group_size=250_000)
    partial.rename(path)


def generated(rows):
    """The same design, but two covariates also raise the chance of treatment. Each scan is equal."""
    import duckdb

    def bits(stream):
        """53 random ones, in a type that needs no 128-bit arithmetic."""
        return f"(hash(hash(4 * i + {stream})) >> 11::UBIGINT)::BIGINT"

    def uniform(stream):
        return f"({bits(stream)} + 1)::DOUBLE / {2**53}::DOUBLE"

    covariates = ", ".join(f"(coins & {1 << j} > 0)::TINYINT AS x{j}" for j in range(30))
    signal = " + ".join(f"{20 * 0.8**j}::DOUBLE * x{j}" for j in range(30))
    noise = "sqrt(-2 * ln(u)) * cos(2 * pi() * v)"
    return duckdb.connect().sql(f"""
        SELECT * EXCLUDE (u, v), {signal} + 2 * treated + {noise} AS outcome
        FROM (
            SELECT {covariates}, u, v, (w < 3e-1 + 2e-1 * (x0 + x1))::TINYINT AS treated
            FROM (
                SELECT {bits(0)} AS coins, {uniform(1)} AS u, {uniform(2)} AS v,
                    {uniform(3)} AS w
                FROM range({rows}) AS numbers(i)
            )
        )
    """)


def watch_disk():
    """A list of the free bytes, which grows by one each second."""
    free = [shutil.disk_usage(tempfile.gettempdir()).free]

    def watch():
        while True:
            time.sleep(1)
            free.append(shutil.disk_usage(tempfile.gettempdir()).free)

    threading.Thread(target=watch, daemon=True).start()
    return free


def measure(way, millions, path):
    data, engine = path, way
    if way == "spark":
        data = local_cluster().read.parquet(path)
    elif way == "generated":
        data, engine = generated(int(millions) * 10**6), "duckdb"
    roles = {"treatment": "treated", "outcome": "outcome", "max_loss": 1}
    ae.match(designs.binary(100_000, 30), **roles).effect()  # compiles
    free, started = watch_disk(), time.perf_counter()
    result = ae.match(data, **roles, **{} if way == "memory" else {"engine": engine})
    effect, _ = result.effect(), result.balance()
    taken = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"| {way} | {millions}M | {taken:.0f} s | {peak:.1f} GB | {(free[0] - min(free)) / 1e9:.1f} GB "
        f"| {effect.estimate:.5f} ({effect.ci_low:.5f} to {effect.ci_high:.5f}) |",
        flush=True,
    )
    if way == "spark":
        data.sparkSession.stop()


def main(ways, millions, folder=None):
    """Each step has a process of its own, so that the peak memory is its own."""
    path = Path(folder or tempfile.gettempdir()) / f"almostexact-benchmark-{millions}.parquet"
    again = [sys.executable, "-m", "benchmarks.engines"]
    if ways != "generated" and not path.exists():
        subprocess.run([*again, "write", path, millions], check=True)
    print("| way | rows | time | peak memory | peak disk | ATT, truly 2 |", flush=True)
    for way in ways.split(","):
        subprocess.run([*again, "measure", way, millions, path], check=True)


if __name__ == "__main__":
    step = {"write": write, "measure": measure}.get(sys.argv[1])
    step(*sys.argv[2:]) if step else main(*sys.argv[1:])
