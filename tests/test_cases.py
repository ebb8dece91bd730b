"""The shared cases of files and studies that once gave a wrong answer, from Python and the command."""

import json

import pytest
from typer.testing import CliRunner

import almostexact as ae
from almostexact.cli.commands import app
from tests.helpers import ROOT

CASES = ROOT.parent / "shared" / "cases"
pytestmark = pytest.mark.skipif(not CASES.exists(), reason="the cases are not beside the project")

CLEAN = [
    *(
        f"files/{name}.xlsx"
        for name in ("merged-cells", "merged-header", "stray-cell", "formatted-blank")
    ),
    *(f"files/{name}.csv" for name in ("qualtrics", "totals-row", "repeated-unused-name")),
    *(f"files/{name}" for name in ("drug-is-zero.dta", "records.json", "lines.jsonl")),
    *(f"files/{name}" for name in ("table.feather", "download.zip", "web-export.xls")),
    *(f"parts/{name}" for name in ("partitioned", "reordered", "widening", "leftovers")),
    "parts/site=export/clean.csv",
]
EFFECTS = {
    **dict.fromkeys(CLEAN, 2.0248),
    **{f"files/gaps-{mark}.csv": 2.0322 for mark in ("blank", "backslash-n", "null-bang")},
    "files/duration.sav": 7289.3898,
    "parts/late-column": 2.0273,
}
WORDS = {
    "files/dont-know.sav": '8 = "Don\'t know"',
    "files/thousands-points.tsv": "decimal",
    "studies/repeated-patients.csv": "8 rows for each patient_id",
    "studies/separated.csv": "ward separates the arms",
    "studies/outcome-copy.csv": "score_pct reproduces the outcome",
    "studies/numbered-schools.csv": "agree on it only by bin",
    "studies/gaps-in-exact.csv": "Missing values of site left them unmatched",
    "studies/padded-labels.parquet": "differ only in spaces",
    "studies/three-arms.csv": "which pools all the other arms",
}
EXACT = {"studies/numbered-schools.csv": "school", "studies/gaps-in-exact.csv": "site"}


def answer(case, way):
    """The summary, or the words of a refusal."""
    exact = [EXACT[case]] if case in EXACT else []
    if way == "command":
        flags = ["--treatment", "T", "--outcome", "Y", "--holdout", "false", "--json"]
        done = CliRunner().invoke(
            app, ["match", str(CASES / case), *flags, "--exact", ",".join(exact)]
        )
        return " ".join(done.output.split()) if done.exit_code else json.loads(done.stdout)
    try:
        return ae.match(
            CASES / case, treatment="T", outcome="Y", holdout=False, exact=exact, engine=way
        ).to_dict()
    except ae.InputError as error:
        return str(error)


@pytest.mark.parametrize("way", ["memory", "duckdb", "command"])
def test_every_case_gives_its_right_answer(way):
    for case, effect in EFFECTS.items():
        summary = answer(case, way)
        assert (round(summary["effects"]["att"]["estimate"], 4), summary["warnings"]) == (
            effect,
            [],
        ), case
    for case, expected in WORDS.items():
        said = answer(case, way)
        assert expected in (said if isinstance(said, str) else said["warnings"][0])
