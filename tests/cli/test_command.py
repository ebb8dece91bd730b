import json
import os
import pty
import re
import select
import signal
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import almostexact as ae
from almostexact.cli import commands
from tests.helpers import NHEFS, confounded, nhefs, words

pytestmark = pytest.mark.slow

STUDY = ["match", str(NHEFS), "--treatment", "quit", "--outcome", "weight_gain"]


def run(*arguments, **settings):
    return CliRunner().invoke(
        commands.app, list(map(str, arguments)), catch_exceptions=False, **settings
    )


def test_help_and_version():
    assert "--max-loss" in run("match", "--help").output
    assert run("--version").output == f"almostexact {ae.__version__}\n"


def test_json_is_the_summary_and_nothing_else(tmp_path):
    summary = json.loads(run(*STUDY, "--json", "--out", tmp_path).stdout)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["effects"] == nhefs().to_dict()["effects"]
    assert (summary["rows"], summary["matched_treated"], summary["matched_control"]) == (
        1566,
        302,
        872,
    )
    assert pl.read_csv(tmp_path / "units.csv")["cate"].equals(nhefs().units["cate"])


@pytest.mark.parametrize(
    "flags, options",
    [
        (
            "--covariates age,sex --weights age=2,sex=0.5 --max-loss 0.1",
            {"weights": {"age": 2, "sex": 0.5}, "max_loss": 0.1},
        ),
        (
            "--bins age=30:50,years_smoked=none --holdout false",
            {"bins": {"age": [30, 50], "years_smoked": None}, "holdout": False},
        ),
        (
            "--holdout crossfit --no-replace --exact sex --seed 3",
            {"holdout": "crossfit", "replace": False, "exact": ["sex"], "seed": 3},
        ),
        (
            f"--holdout {NHEFS} --bins 3 --treated no",
            {"holdout": NHEFS, "bins": 3, "treated": "no"},
        ),
    ],
)
def test_flags_mean_what_the_arguments_do(flags, options):
    assert (
        json.loads(run(*STUDY, *flags.split(), "--json").stdout)["effects"]
        == nhefs(**options).to_dict()["effects"]
    )


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--covariates agee", "Error: Covariate 'agee' is not in 'nhefs.csv'. Did you mean 'age'?"),
        ("--treatment exercise", "name the treated one with --treated 'little or none'"),
        ("--weights age", "--weights has 'age' where column=value belongs"),
        ("--weights age=x", "not a finite number"),
        ("--max-loss 2", "--max-loss must be a number from 0 to 1"),
        ("--bins many", "--bins must be a whole number"),
        ("--by nothing", "Subgroup column 'nothing'"),
        ("--confidential", "only --out writes"),
        (f"--out {NHEFS}", "is a file"),
    ],
)
def test_bad_input_exits_with_2_and_speaks_in_flags(flags, message):
    result = run(*STUDY, *flags.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_out_ends_with_the_reports_path_and_explain_reads_it(tmp_path):
    output = run(*STUDY, "--id", "id", "--by", "sex", "--out", tmp_path).stdout
    assert output.endswith(f"Report: {tmp_path / 'report.html'}\n")
    assert "ATT by sex" in output
    explained = run("explain", tmp_path, "233").stdout
    assert explained.startswith(nhefs().explain(0))
    assert "* not matched on" in explained
    assert run("explain", tmp_path, "0", "--row").stdout == explained
    assert "No unit has the id '1'" in run("explain", tmp_path, "1").stderr


def test_standard_input_and_markup_stay_as_they_are():
    data = confounded(np.random.default_rng(0), 300).rename({"a": "[bold]a, b[/]"})
    flags = ["--treatment", "t", "--outcome", "y", "--covariates", '"[bold]a, b[/]",b']
    assert "[bold]a, b[/]  " in run("match", "-", *flags, input=data.write_csv()).stdout


def test_inspect_shows_each_columns_reading_and_use(tmp_path):
    rows = "".join(
        f"{i};{1 + i % 2};{i},5;{'none' if i == 7 else i % 4};0{i % 3}\n" for i in range(30)
    )
    (path := tmp_path / "s.csv").write_text("Title\nid;arm;y;kids;zip\n" + rows)
    found = json.loads(run("inspect", path, "--treatment", "arm", "--json").stdout)
    uses = [
        "left out: an identifier",
        "needs a decision",
        "covariate, 5 bins",
        "needs a decision",
        "covariate, 3 levels",
    ]
    assert [column["use"] for column in found["columns"]] == uses
    shown = words(run("inspect", path).stdout)
    assert "line 10 has 'none'. If that means missing, use --na none" in shown
    assert "In y: read commas as decimal marks" in shown


@pytest.mark.parametrize(
    "engine, stop", [("memory", signal.SIGINT), ("duckdb", signal.SIGTERM)], ids=["ctrl-c", "kill"]
)
def test_a_long_search_shows_a_bar_stops_on_request_and_leaves_no_files(tmp_path, engine, stop):
    names = [f"x{j}" for j in range(150)]
    values = np.random.default_rng(0).integers(0, 2, (400_000, 151), np.uint8)
    pl.DataFrame(values, ["t", *names]).write_parquet(path := tmp_path / "hard.parquet")
    flags = ["--treatment", "t", "--weights", ",".join(f"{name}=1" for name in names)]
    flags += ["--max-loss", "1", "--engine", engine]
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "almostexact", "match", path, *flags],
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            seen = b""
            while not re.search(rb"Matching.*%", seen) and select.select([ours], [], [], 120)[0]:
                seen += os.read(ours, 4096)
            process.send_signal(stop)
            assert process.wait(60) == 128 + stop  # the whole search takes minutes
        finally:
            process.kill()
    assert b"Matching" in seen
    assert b"Traceback" not in os.read(ours, 65536)
    assert not list(tmp_path.glob("almostexact-work-*"))


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_reader_that_closes_early_does_not_lose_the_run(tmp_path, flags):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-um", "almostexact", *STUDY, *flags, "--out", tmp_path]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (done.returncode, "Error" in done.stderr) == (0, False)
    assert ae.load(tmp_path).effect() == nhefs().effect()
