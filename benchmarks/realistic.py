"""Speed on a wide study like RHC, beside propensity matching.

python -m benchmarks.realistic [ROWS [METHOD ...]]
python -m benchmarks.realistic growth [ROWS ...]
python -m benchmarks.realistic extras [ROWS]

The study has RHC's 50 covariates, and a true effect of 1. MatchIt needs R, and is skipped without it.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import scale

import almostexact as ae
from benchmarks.speed import group_by, row, seconds

SHARED = Path(__file__).parents[2] / "shared"
ROLES = {"treatment": "treated", "outcome": "outcome"}
MATCHIT = """
files <- commandArgs(TRUE)
data <- read.csv(files[1], stringsAsFactors = TRUE)
library(MatchIt)
seconds <- system.time(found <- matchit(treated ~ . - outcome, data, replace = REPLACE))[["elapsed"]]
write(c(seconds, found$weights), files[2], ncolumns = 1)
"""


def wide_study(rows):
    sys.path.insert(0, str(SHARED))
    from wide_study import wide_study

    return pl.from_pandas(wide_study(rows))


def regressors(table):
    return table.drop("treated", "outcome").to_dummies(~pl.selectors.numeric()).to_numpy()


def ours(table, **options):
    """Each method gives its seconds, its estimate and its weights."""
    started = time.perf_counter()
    result = ae.match(table, **ROLES, **options)
    estimate = result.effect().estimate
    return time.perf_counter() - started, estimate, result.weights()


def fixed_weights(table):
    learned = ae.match(table[:100_000], **ROLES).covariates
    return ours(table, weights=dict(learned.select("covariate", "loss").rows()))


def difference(values, table, weights):
    treated = table["treated"].to_numpy() == 1
    control, treat = (np.average(values, 0, weights * arm) for arm in (~treated, treated))
    return treat - control


def nearest_score(table):
    started, treated = time.perf_counter(), table["treated"].to_numpy() == 1
    x = scale(regressors(table))
    scores = LogisticRegression().fit(x, treated).decision_function(x)[:, None]
    nearest = NearestNeighbors(n_neighbors=1).fit(scores[~treated]).kneighbors(scores[treated])[1]
    weights = treated + np.bincount(np.flatnonzero(~treated)[nearest[:, 0]], minlength=len(x))
    estimate = difference(table["outcome"], table, weights)
    return time.perf_counter() - started, estimate, weights


def matchit(table, replace=True):
    script = MATCHIT.replace("REPLACE", str(replace).upper())
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder) / "data.csv", Path(folder) / "weights.txt"
        table.write_csv(data)
        subprocess.run(["Rscript", "-", data, output], input=script, text=True, check=True)
        taken, *weights = np.loadtxt(output)
    return taken, difference(table["outcome"], table, np.array(weights)), np.array(weights)


METHODS = {
    "default": ("the default design", ours),
    "fixed": ("the same, with fixed weights", fixed_weights),
    "balanced": ("the balanced design", lambda table: ours(table, design="balanced")),
    "sklearn": ("nearest propensity score, in scikit-learn", nearest_score),
    "matchit": ("nearest propensity score, in MatchIt", matchit),
}


def main(rows=100_000, *names):
    table = wide_study(int(rows))
    unit, x = group_by(table), regressors(table)
    spreads = np.maximum(x[table["treated"].to_numpy() == 1].std(axis=0), 1e-9)
    ours(table[:60_000])  # compiles
    print("| rows | method | time | group-bys | error | largest SMD |\n" + "|---" * 6 + "|")
    for name in names or [name for name in METHODS if name != "matchit" or shutil.which("Rscript")]:
        title, method = METHODS[name]
        taken, estimate, weights = method(table)
        worst = np.abs(difference(x, table, weights) / spreads).max()
        print(
            f"| {len(table):,} | {title} | {taken:.1f} s | {taken / unit:.0f} | "
            f"{estimate - 1:+.3f} | {worst:.3f} |",
            flush=True,
        )


def resident_gigabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**30


def growth(*sizes):
    """The default design at each size. Memory is read ten times a second, which needs Linux."""
    ours(wide_study(60_000))
    print("| rows | time | memory beyond the input |\n|---|---|---|")
    for rows in map(int, sizes or (10**5, 10**6, 10**7)):
        table = wide_study(rows)
        used = [resident_gigabytes()]
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(ours, table)
            while not wait([running], timeout=0.1).done:
                used.append(resident_gigabytes())
        print(
            f"| {rows:,} | {running.result()[0]:.1f} s | {max(used) - used[0]:.1f} GB |", flush=True
        )


def extras(rows=10**6):
    """Threads and the report, in the default design."""
    table = wide_study(int(rows))
    ours(table[:60_000])
    one, two = np.min([[ours(table, threads=n)[0] for n in (1, 2)] for _ in range(2)], axis=0)
    row("two threads against one", f"{one / two:.2f} times faster")
    result = ae.match(table, **ROLES)
    result.effect()
    with tempfile.TemporaryDirectory() as folder:
        taken = seconds(lambda: result.report(Path(folder) / "report.html"), 1)
    row("the report", f"{taken:.1f} s = {taken / two:.2f} of the match")


if __name__ == "__main__":
    if not SHARED.exists():
        sys.exit("The wide study is not in ../shared.")
    warnings.simplefilter("ignore", ae.MatchWarning)
    part = {"growth": growth, "extras": extras}.get("".join(sys.argv[1:2]))
    part(*sys.argv[2:]) if part else main(*sys.argv[1:])
