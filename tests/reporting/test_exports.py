"""Tables for a paper, read back by other libraries."""

import hashlib
import json
import re

import docx
import numpy as np
import openpyxl
import polars as pl
import pytest
from markdown_it import MarkdownIt

import almostexact as ae
from almostexact.inference.effects import interval_text
from almostexact.reporting import report
from tests.helpers import ABCD, NHEFS, cohort, confounded, match, nhefs

LABELS = ["=1+1", "[x] *a* | <b>_c_</b>", r"\input{x} 5% & $y$ -- #1~", "007"]
DATA = cohort(np.random.default_rng(0), 500)


@pytest.fixture(scope="module")
def result():
    data = confounded(np.random.default_rng(0), 400)
    data = data.with_columns(pl.col("c").replace_strict(range(4), LABELS))
    return ae.match(data.rename({"y": "@y", "d": "d\x01"}), treatment="t", outcome="@y")


def word_rows(path):
    tables = docx.Document(path).tables
    return [[cell.text for cell in row.cells] for table in tables for row in table.rows]


def markdown_rows(path):
    rows = []
    for token in MarkdownIt().enable("table").parse(path.read_text("utf-8")):
        if token.type == "tr_open":
            rows.append([])
        elif token.type == "inline" and token.level > 2:
            assert all(child.type == "text" for child in token.children)
            rows[-1].append("".join(child.content for child in token.children).strip())
    return rows


def excel_rows(path):
    rows = [row for sheet in openpyxl.load_workbook(path) for row in sheet]
    assert not any(cell.data_type == "f" for row in rows for cell in row)
    return [[cell.value for cell in row] for row in rows]


@pytest.mark.parametrize(
    ("ending", "read"), [("docx", word_rows), ("md", markdown_rows), ("xlsx", excel_rows)]
)
def test_figures_arrive_and_users_text_stays_text(result, tmp_path, ending, read):
    rows = {row[0]: row for row in read(result.export(tmp_path / f"tables.{ending}"))}
    for label in LABELS:
        line = result.table1().filter(level=label)
        assert rows[label][1:3] == list(line.select("treated_before", "control_before").row(0))
    assert interval_text(result.effect()) in rows["@y"]
    assert float(rows["@y"][5]) == pytest.approx(result.effect().estimate, abs=0.005)
    assert r"d\x01 = 1, n (%)" in rows


def test_latex_has_no_command_of_the_users(result, tmp_path):
    text = result.export(tmp_path / "table1.tex", "table1").read_text("utf-8")
    assert r"\quad \textbackslash{}input\{x\} 5\% \& \$y\$ -{}- \#1\textasciitilde{}" in text
    assert r"\quad {[}x{]} {*}a{*} \textbar{} \textless{}b\textgreater{}\_c\_" in text
    rows = [line for line in text.splitlines() if line.startswith(" ")]
    assert {len(re.findall(r"(?<!\\)&", line)) for line in rows} == {6}
    assert "Estimated effects" not in text


def test_a_bad_request_is_refused(result, tmp_path):
    with pytest.raises(ae.InputError, match=r"must end in one of \.docx, \.tex, \.md, \.xlsx"):
        result.export(tmp_path / "tables.pdf")
    with pytest.raises(ae.InputError, match="table must be one of"):
        result.export(tmp_path / "tables.md", "balance")
    with pytest.raises(ae.InputError, match="The table of effects needs an outcome"):
        match(DATA, outcome=None, weights={"a": 1}).export(tmp_path / "tables.md", "effects")


def test_a_saved_study_has_all_that_a_paper_needs_and_says_what_it_came_from(tmp_path):
    result = nhefs()
    folder = result.save(tmp_path / "study")
    weights = pl.read_csv(folder / "weights.csv")
    assert weights["id"][0] == 233
    assert weights["weight_ate"].to_numpy() == pytest.approx(result.weights("ate"))
    balance = pl.read_csv(folder / "balance.csv").filter(estimand="atc")
    assert balance["smd_after"].to_list() == pytest.approx(
        result.balance("atc")["smd_after"].to_list()
    )
    assert pl.read_csv(folder / "effects.csv")["ci_low"][0] == pytest.approx(result.effect().ci_low)
    assert len(list(folder.glob("figure-*.svg"))) == (folder / "report.html").read_text().count(
        "<img"
    )
    assert len([*folder.glob("table1.*"), *folder.glob("effects.*")]) == 9
    recorded = json.loads((folder / "provenance.json").read_text())
    assert recorded["inputs"][0]["sha256"] == hashlib.sha256(NHEFS.read_bytes()).hexdigest()
    assert (recorded["versions"]["numpy"], recorded["options"]["id"]) == (np.__version__, "id")
    again = ae.load(folder).save(tmp_path / "again")
    assert json.loads((again / "provenance.json").read_text()) == recorded


@pytest.fixture
def quick_reports(monkeypatch):
    monkeypatch.setattr(report, "pictures", lambda *_: [])


def test_a_file_that_changed_since_it_was_read_gets_no_hash(tmp_path, quick_reports):
    DATA.write_csv(file := tmp_path / "data.csv")
    result = ae.match(file, treatment="t", outcome="y", **ABCD)
    DATA.head(9).write_csv(file)
    folder = result.save(tmp_path / "study")
    read, copy = json.loads((folder / "provenance.json").read_text())["inputs"]
    assert read["sha256"] is None
    assert copy["sha256"] == hashlib.sha256(next(folder.glob("data-*")).read_bytes()).hexdigest()


def test_a_users_file_of_the_same_name_is_kept_and_ours_are_no_part_of_the_data(
    tmp_path, quick_reports
):
    DATA.write_csv(file := tmp_path / "weights.csv")
    result = ae.match(tmp_path, treatment="t", outcome="y", **ABCD)
    for _ in range(2):
        with pytest.warns(
            ae.MatchWarning, match=r"Not written: weights\.csv is a file of your own"
        ):
            result.save(tmp_path)
    assert pl.read_csv(file).columns == DATA.columns
    assert ae.match(tmp_path, treatment="t", outcome="y", **ABCD).to_dict() == result.to_dict()
    match(DATA, outcome=None, weights={"a": 1}).save(tmp_path)
    assert not list(tmp_path.glob("effects.*"))


def test_the_effects_of_several_arms_are_those_of_effect(tmp_path, quick_reports):
    result = match(DATA, treatment="arm", control="none", outcome="time", event="died", **ABCD)
    table = pl.read_csv(result.save(tmp_path) / "effects.csv")
    for estimand, scale in (("atc", "rmst"), ("atc", "hazard"), ("ate", "hazard")):
        own = table.filter(estimand=estimand, scale=scale)
        assert own["se"].to_list() == pytest.approx(
            result.effect(estimand, scale=scale)["se"].to_list()
        )
        plain = result.effect(estimand, False, scale=scale)["estimate"].to_list()
        assert own["unadjusted"].to_list() == pytest.approx(plain)
