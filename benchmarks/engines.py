"""DuckDB and Spark at scale.  python -m benchmarks.engines duckdb|spark MILLIONS [FOLDER]

The table is the speed benchmark's, with 30 covariates, written once as Parquet files to FOLDER.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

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


def write(folder, millions):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number in range(int(millions)):
        if not (path := Path(folder) / f"{number:05}.parquet").exists():
            designs.binary(10**6, 30, seed=number).write_parquet(path)


def measure(engine, millions, folder=None):
    folder = Path(folder or tempfile.gettempdir()) / f"almostexact-benchmark-{millions}"
    # In a process of its own, so that writing the table counts toward no peak.
    subprocess.run(
        [sys.executable, "-m", "benchmarks.engines", "write", folder, millions], check=True
    )
    data = local_cluster().read.parquet(str(folder)) if engine == "spark" else folder
    free = [shutil.disk_usage(tempfile.gettempdir()).free]

    def watch_disk():
        while True:
            time.sleep(1)
            free.append(shutil.disk_usage(tempfile.gettempdir()).free)

    threading.Thread(target=watch_disk, daemon=True).start()
    started = time.perf_counter()
    result = ae.match(data, treatment="treated", outcome="outcome", max_loss=1, engine=engine)
    tables = result.units, result.groups, result.matched_on()
    units = tables[0].count() if engine == "spark" else tables[0].count("*").fetchall()[0][0]
    taken = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{engine}: {units:,} rows in {result.to_dict()['shards']} shards, {taken:.0f} s")
    print(
        f"This process peaked at {peak:.2f} GB, and the disk at {(free[0] - min(free)) / 1e9:.1f} GB."
    )
    print(result.effect(), "The truth is 2.")


if __name__ == "__main__":
    write(*sys.argv[2:]) if sys.argv[1] == "write" else measure(*sys.argv[1:])
