"""Reading in blocks gives the table that reading whole does."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import almostexact as ae
from almostexact.reading import delimited, spellings, streaming
from almostexact.reading.frames import read_table
from almostexact.reading.read_options import ReadOptions
from tests.reading import test_files, test_layouts
from tests.reading.test_files import EXPECTED, run, text

FORMS = {
    **{name: form[0] for name, form in (test_files.FORMS | test_layouts.FORMS).items()},
    "line breaks in fields": text(town=lambda v, k: f'{v}\n\n"{k % 2}"\r\nend'),
    "many notes": text() + "".join(f"* note {k}{' and so on' * 90}\n" for k in range(8)),
    "a late accent": text(town=lambda v, k: "é" if k > 290 else "e").encode("cp1252"),
    "a late fraction": text(age=lambda v, k: v + 0.5 if k > 290 else v),
    "a late code": text(age=lambda v, k: "007" if k > 290 else v),
}
READING = ReadOptions(treatment="t")


@pytest.fixture
def stream(tmp_path, monkeypatch):
    """Blocks are so small that a test's file has many."""

    def read(content, reading=READING):
        (path := tmp_path / "s").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        monkeypatch.setattr(streaming, "_BLOCK_BYTES", (2500, 2500))
        monkeypatch.setattr(delimited, "_HEAD_BYTES", 3000)
        return path, streaming.Stream(str(path), reading, tmp_path, 1)

    return read


def whole(stream):
    named = [name for name in stream.blank.frame.columns if name not in stream.blank.unnamed]
    tables = list(stream.tables(named, 64))
    return pl.concat(table.frame for table in tables), np.concatenate([t.lines for t in tables])


@pytest.mark.parametrize("form", FORMS)
def test_blocks_give_the_same_rows_at_the_same_lines(stream, form):
    path, streamed = stream(FORMS[form])
    expected, (frame, lines) = read_table(path, READING), whole(streamed)
    assert_frame_equal(frame, expected.frame.drop(expected.unnamed), check_column_order=False)
    assert expected.lines is None or lines.tolist() == expected.lines.tolist()
    assert {n for n in expected.notices if "without a name" not in n} <= set(streamed.blank.notices)


@pytest.mark.parametrize(
    "form", ["clean", "decimal commas", "euros", "missing as .a", "dates as %d/%m/%Y", "accounting"]
)
def test_a_sample_of_many_distinct_values_decides_as_all_would(stream, monkeypatch, form):
    path, _ = stream(FORMS[form])
    expected = read_table(path, READING).frame
    monkeypatch.setattr(spellings, "MOST_FIGURES", 100)
    monkeypatch.setattr(spellings, "_OF_EACH_SHAPE", 20)
    streamed = stream(FORMS[form])[1]
    assert streamed._meanings.conversions["income"].convert
    assert_frame_equal(whole(streamed)[0], expected)


def test_a_value_that_the_sample_missed_is_refused_and_not_lost(stream, monkeypatch):
    monkeypatch.setattr(spellings, "MOST_FIGURES", 40)
    monkeypatch.setattr(spellings, "_OF_EACH_SHAPE", 2)
    streamed = stream(text(seen=lambda v, k: "2020-13-45" if k == 250 else v))[1]
    with pytest.raises(ae.InputError, match="'2020-13-45' in line 252"):
        whole(streamed)


@pytest.mark.parametrize("content, message, remedy", test_files.AMBIGUOUS, ids=range(20))
def test_duckdb_refuses_what_memory_does_and_takes_the_same_remedy(
    tmp_path, monkeypatch, content, message, remedy
):
    monkeypatch.setattr(streaming, "_BLOCK_BYTES", (2500, 2500))
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 3000)
    (path := tmp_path / "study.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    assert message.replace("(line 11)", "(a row)") in test_files.refusal(path, engine="duckdb")
    if remedy:
        estimate = run(path, engine="duckdb", **remedy).effect().estimate
        assert estimate == pytest.approx(EXPECTED.effect().estimate)


@pytest.mark.parametrize(
    "form", ["utf-16", "euros", "titles", "header case", "label case", "zip of parquet"]
)
def test_duckdb_gives_the_clean_result(stream, form):
    result = run(stream(FORMS[form])[0], engine="duckdb")
    assert vars(result.effect()) == pytest.approx(vars(EXPECTED.effect()))
