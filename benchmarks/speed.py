"""Speed and memory, as ratios within one run.  python -m benchmarks.speed [PART ...]

Times are the best of a few whole `match()` calls with `max_loss=1`, kernels already compiled.
"""

import contextlib
import io
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import almostexact as ae
from almostexact.reading.frames import read_table
from almostexact.reading.read_options import ReadOptions
from benchmarks import acic, designs

MILLION = 10**6


def seconds(work, repeats=5, budget=20):
    times = []
    while len(times) < repeats and sum(times) < budget:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def match(table, **options):
    return ae.match(table, treatment="treated", outcome="outcome", **{"max_loss": 1, **options})


def timed(table, **options):
    match(table[: min(len(table) // 5, 20_000)], **options)
    return seconds(lambda: match(table, **options))


def group_by(table):
    """The unit: one group-by on all covariates, which is exact matching alone."""
    return seconds(lambda: table.group_by(table.columns[:-2]).len())


def row(work, measured):
    print(f"| {work} | {measured} |", flush=True)


def in_group_bys(work, table, **options):
    """Also against a group-by on the narrowest integers, which is a much smaller unit."""
    ours, narrow = timed(table, **options), table.cast({pl.Int64: pl.Int8})
    units = f"{ours / group_by(table):.1f} group-bys ({ours / group_by(narrow):.1f} on 8 bits)"
    row(work, f"{ours:.2f} s = {units}")


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def alone(part):
    """Run a part in a new process, whose peak memory is then the part's own."""
    subprocess.run([sys.executable, "-m", "benchmarks.speed", part], check=True)


def rivals():
    import dame_flame

    whole = designs.binary(13_333, 15).to_pandas()
    table, holdout = whole[:10_000], whole[10_000:].reset_index(drop=True)
    for method in ("dame", "flame"):
        theirs = getattr(dame_flame.matching, method.upper())(early_stop_pe=False, verbose=0)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs.fit(holdout.copy())
            slow = seconds(lambda theirs=theirs: theirs.predict(table.copy()), 1)
        ours = timed(table, holdout=holdout, method=method)
        measured = f"{ours * 1000:.0f} ms against {slow:.1f} s = {slow / ours:,.0f} times faster"
        row(f"{method.upper()}, 10,000 x 15, against dame-flame", measured)


def million():
    table = designs.binary(MILLION, 30)
    in_group_bys("1M x 30", table)
    dame = timed(table)

    def inference():
        result = match(table)
        started = time.perf_counter()
        [result.effect(estimand) for estimand in ("att", "atc", "ate")], result.balance()
        return time.perf_counter() - started

    row(
        "its three effects and balance",
        f"{min(inference() for _ in range(3)) / dame:.2f} of the match",
    )
    for method in ("flame", "hybrid"):
        row(f"{method}, 1M x 30", f"{timed(table, method=method) / dame:.1f} times DAME")
    with tempfile.TemporaryDirectory() as folder:
        table.write_csv(path := Path(folder) / "clean.csv")
        ratio = seconds(lambda: read_table(path, ReadOptions())) / seconds(
            lambda: pl.read_csv(path)
        )
        row("reading it as CSV", f"{ratio:.2f} times polars.read_csv")
        result, page = match(table), Path(folder) / "report.html"
        taken = seconds(lambda: result.report(page), 1)
        row("its report", f"{page.stat().st_size / 1e6:.1f} MB, in {taken:.1f} s")


def family():
    table = designs.binary(100_000, 20)
    dame = timed(table)
    row("no replacement, 100k x 20", f"{timed(table, replace=False) / dame:.1f} times DAME")
    row("`min_matches=5`, 100k x 20", f"{timed(table, min_matches=5) / dame:.1f} times DAME")
    if acic.FOLDER.exists():
        covariates, ratios = pl.read_parquet(acic.FOLDER / "covariates.parquet"), []
        for own in acic.sets()[::15]:
            table = covariates.hstack(own.select("treated", "outcome"))
            one, five = (seconds(partial(match, table, min_matches=n), 3) for n in (1, 5))
            ratios.append(five / one)
        spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
        row(
            f"`min_matches=5`, {len(ratios)} ACIC sets",
            f"{np.median(ratios):.1f} times DAME in the median ({spread})",
        )


def wide():
    table = designs.first_twenty(MILLION, 100)
    in_group_bys("1M x 100, 20 matter", table)
    in_group_bys("the same, `screen=True`", table, screen=True)
    in_turn = [[seconds(lambda n=n: match(table, threads=n), 1) for n in (1, 2)] for _ in range(4)]
    one, two = np.min(in_turn, axis=0)
    row("the same, two threads against one", f"{one / two:.2f} times faster")


def widest():
    table = designs.first_twenty(MILLION, 300)
    in_group_bys("1M x 300, 20 matter, `screen=True`", table, screen=True)


def hard():
    in_group_bys("100k x 30, equal effects", designs.equal_effects(100_000, 30))
    in_group_bys("1M x 20, survey-like", designs.survey(MILLION), bins=None)
    in_group_bys("1M x 30, one covariate of 1,000 levels", designs.thousand_levels(MILLION))
    in_group_bys("1M x 30, 1% treated", designs.binary(MILLION, 30, share_treated=0.01))


def memory():
    match(designs.binary(MILLION, 30))
    row("1M x 30, the whole process", f"{peak_gigabytes():.2f} GB")


def ten_million():
    small, table = timed(designs.binary(MILLION, 30)), designs.binary(10 * MILLION, 30)
    large = seconds(lambda: match(table), 2, 60)
    row("10M x 30", f"{large:.1f} s = {large / small:.1f} times 1M x 30")
    row(
        "the same, beyond the input",
        f"{peak_gigabytes() - table.estimated_size('gb'):.2f} GB",
    )


def malts():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((100_000, 10))
    table = pl.DataFrame(x).with_columns(
        treated=rng.random(len(x)) < 0.5, outcome=x.sum(axis=1) + rng.standard_normal(len(x))
    )
    taken = seconds(lambda: match(table, method="malts"), 1)
    row(
        "MALTS, 100k x 10, the whole process",
        f"{peak_gigabytes():.2f} GB, in {taken:.0f} s",
    )


def start():
    nhefs = Path(__file__).parents[1] / "examples" / "nhefs.csv"
    command = [sys.executable, "-m", "almostexact", "match", nhefs]
    command += ["--treatment", "quit", "--outcome", "weight_gain"]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        times = [
            seconds(
                lambda: subprocess.run(command, env=environment, capture_output=True, check=True), 1
            )
            for _ in range(10)
        ]
    row("the NHEFS command, first use", f"{times[0]:.1f} s")
    row("the same, afterwards (median of 9)", f"{np.median(times[1:]):.2f} s")


PARTS = [start, rivals, million, memory, family, malts, wide, widest, hard, ten_million]

if __name__ == "__main__":
    warnings.simplefilter("ignore", ae.MatchWarning)
    parts = {part.__name__: part for part in PARTS}
    if len(sys.argv) == 2:
        parts[sys.argv[1]]()
    else:
        row("work", "measured")
        row("---", "---")
        for name in sys.argv[1:] or parts:
            alone(name)
