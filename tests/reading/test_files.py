"""A file as people save it gives the same result as the clean one."""

import csv
import datetime as dt
import gzip
import io
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import almostexact as ae
from almostexact import limits
from almostexact.reading import delimited
from almostexact.reading.frames import read_table
from almostexact.reading.read_options import ReadOptions
from tests.helpers import words


def study(rows=300):
    rng = np.random.default_rng(0)
    age, town = rng.integers(20, 80, rows), rng.integers(0, 3, rows)
    income, treated = rng.lognormal(8, 1.5, rows).round(2), rng.random(rows) < 0.3 + 0.1 * town
    outcome = (
        0.1 * age + town + np.log(income) + 2 * treated + rng.standard_normal(rows) - 12
    ).round(2)
    return pl.DataFrame(
        {
            "age": pl.Series(age).scatter([3, 250], None),
            "town": np.array(["Zürich", "None", "St Ives, Cornwall"])[town],
            "zip": rng.choice(["01234", "1234", "90210"], rows),
            "income": income,
            "seen": [
                dt.date(2020, 1, 1) + dt.timedelta(int(day)) for day in rng.integers(0, 700, rows)
            ],
            "t": treated.astype(int),
            "y": outcome,
        }
    )


CLEAN = study()


def run(source, **options):
    return ae.match(source, treatment="t", outcome="y", **options)


EXPECTED = run(CLEAN)


def assert_clean(result):
    assert result.units.drop("cate", "loss").equals(EXPECTED.units.drop("cate", "loss"))
    assert result.effect().estimate == pytest.approx(EXPECTED.effect().estimate, rel=1e-9)
    assert result.effect().se == pytest.approx(EXPECTED.effect().se, rel=1e-9)
    assert result.covariates["levels"].equals(EXPECTED.covariates["levels"])


def text(delimiter=",", missing="", header=None, quoting=csv.QUOTE_MINIMAL, **spellings):
    """The study as CSV. A spelling takes a value and its row, and gives its text."""
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerow(header or CLEAN.columns)
    for number, row in enumerate(CLEAN.iter_rows(named=True)):
        writer.writerow(
            missing if value is None else spellings.get(name, lambda v, _: v)(value, number)
            for name, value in row.items()
        )
    return out.getvalue()


def european(value, _):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def each_line(change, source=None):
    return "".join(change(line, k) + "\n" for k, line in enumerate((source or text()).splitlines()))


FORMS = {
    "clean": (text(), ""),
    "utf-8 mark": (text().encode("utf-8-sig"), ""),
    "utf-16": (text("\t").encode("utf-16"), "read as UTF-16"),
    "utf-16 without a mark": (text().encode("utf-16-be"), "read as UTF-16-BE"),
    "windows-1252": (text().encode("cp1252"), "read as Windows-1252"),
    "gzip": (gzip.compress(text().encode()), ""),
    "tabs": (text("\t"), "separated by tabs"),
    "bars": (text("|"), "separated by bars"),
    "spaces": (text(" ", "NA"), "separated by spaces"),
    "declared separator": ("sep=;\n" + text(";"), "separated by semicolons"),
    "decimal commas": (
        text(";", income=european, y=european),
        "In y, income: read commas as decimal marks",
    ),
    "quoted decimal commas": (text(income=european, y=european), "decimal marks"),
    "thousands": (text(income=lambda v, _: f"{v:,.2f}"), "In income: removed thousands separators"),
    "thin spaces": (text(income=lambda v, _: f"{v:,.2f}".replace(",", "\u202f")), "thousands"),
    "dollars": (text(income=lambda v, _: f"${v:,.2f}"), "removed the sign $"),
    "euros": (
        text(";", income=lambda v, k: european(v, k) + "\xa0€", y=european),
        "removed the sign €",
    ),
    "accounting": (text(y=lambda v, _: f"({-v})" if v < 0 else v), ""),
    "other minus signs": (
        text(y=lambda v, k: v if v >= 0 else f"{-v}-" if k % 2 else f"\u2212{-v}"),
        "",
    ),
    "percent": (text(age=lambda v, _: f"{v}%"), "In age: read 12% as 12"),
    "titles": (
        "Smoking study, wave 2\nExported 2020\n\n" + text(),
        "2 lines above the header were skipped",
    ),
    "padded title": ("Smoking study,,,,,,\n,,,,,,\n" + text(), "1 line above the header"),
    "footnotes": (
        text() + "\nSource: a survey, 2020\n* provisional\n",
        "2 lines of notes below the table",
    ),
    "empty rows": (
        each_line(lambda line, k: line + "\n\n,,,,,," * (k % 100 == 7)),
        "empty rows skipped",
    ),
    "empty columns": (each_line(lambda line, k: f",{line},,"), "Empty columns"),
    "windows line ends": (text().replace("\n", "\r\n"), ""),
    "old mac line ends": (text().replace("\n", "\r"), ""),
    "no last line end": (text().rstrip(), ""),
    "all quoted": (text(quoting=csv.QUOTE_ALL), ""),
    "spaces around fields": (text(";").replace(";", " ; "), "trimmed spaces"),
    "spaces around quotes": (text(quoting=csv.QUOTE_ALL).replace('","', '" , "'), ""),
    "header case": (
        text(header=[f" {name.upper()} " for name in CLEAN.columns]),
        "Read the header 'T' as 't'",
    ),
    "label case": (
        text(town=lambda v, k: [v, v, v.upper(), f" {v.lower()} ", v + "."][k % 5]),
        "'NONE' as 'None'",
    ),
    "composed accents": (text(town=lambda v, k: v.replace("ü", "u\u0308") if k % 2 else v), ""),
    **{
        f"missing as {word}": (text(missing=word), f"In age: read '{word}' as missing")
        for word in ("NA", "N/A", ".", "NaN", "na", ".a")
    },
    "R's row names": (each_line(lambda line, k: f'"{k or ""}",{line}'), "row numbers"),
    "R's write.table": (each_line(lambda line, k: f'"{k}",' * bool(k) + line), "row numbers"),
    "pandas index": (each_line(lambda line, k: f"{k - 1 if k else ''},{line}"), "row numbers"),
    "shuffled index": (
        each_line(lambda line, k: f"{k * 7 % 50 if k else 'Unnamed: 0'},{line}"),
        "Left out as unnamed",
    ),
    **{
        f"dates as {layout}": (
            text(seen=lambda v, _, layout=layout: v.strftime(layout)),
            "In seen: read dates",
        )
        for layout in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y-%m-%d 00:00:00",
        )
    },
    **{
        f"treatment as {one}": (text(t=lambda v, _, pair=(zero, one): pair[v]), f"t = {one}")
        for zero, one in (("FALSE", "TRUE"), ("no", "yes"), ("Control", "Treated"))
    },
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="study.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_gives_the_clean_result_and_says_what_was_inferred(file, form):
    content, notice = FORMS[form]
    result = run(file(content))
    assert_clean(result)
    assert notice in words(result)
    assert sorted(result.groups[:, 2].drop_nulls().unique()) == sorted(CLEAN["town"].unique())
    assert sorted(result.groups[:, 3].drop_nulls().unique()) == ["01234", "1234", "90210"]


@pytest.mark.parametrize("form", FORMS)
def test_the_fast_reader_equals_the_slow_one(file, monkeypatch, form):
    fast = read_table(file(FORMS[form][0]), ReadOptions())
    monkeypatch.setattr(delimited, "_read_regular", lambda *_: None)
    slow = read_table(file(FORMS[form][0]), ReadOptions())
    assert fast.frame.equals(slow.frame)
    assert fast.lines.tolist() == slow.lines.tolist()


@pytest.mark.parametrize(
    "content", [text().encode(), gzip.compress(text("\t").encode())], ids=["plain", "gzip"]
)
def test_standard_input(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_clean(run("-"))


@pytest.mark.parametrize(
    "late, expected",
    [("2.5", 2.5), ("007", "007"), ("NA", None), ('"1,500"', 1500), ("1" * 20, "1" * 20)],
)
def test_a_type_that_shows_only_after_many_rows(file, late, expected):
    frame = read_table(file("x,z\n" + "7,1\n" * 100_000 + f"{late},1\n"), ReadOptions()).frame
    assert frame["x"][-1] == expected
    assert frame.height == 100_001


def refusal(source, **options):
    with pytest.raises(ae.InputError) as caught:
        run(source, **options)
    return str(caught.value)


AMBIGUOUS = [
    (
        text(t=lambda v, _: v + 1),
        "not evident which is treated. Name it, as in treated=2",
        {"treated": 2},
    ),
    (
        text(missing="refused"),
        "Column 'age' holds numbers, but line 5 has 'refused'. If that means missing, use "
        'na=["refused"]',
        {"na": ["refused"]},
    ),
    (
        text(seen=lambda v, _: v.strftime("%d/%m/%y")),
        "not a whole date",
        {"date_format": "%d/%m/%y"},
    ),
    (text().encode("utf-8").replace(b"None", b"N\xf6ne", 1), "is not valid UTF-8", None),
    (
        text(income=lambda v, k: "lots" if k == 40 else v),
        "'income' holds numbers, but line 42 has 'lots'",
        None,
    ),
    (text(income=lambda v, k: f"{'€' if k == 9 else '$'}{v}"), "'income' mixes units", None),
    (text(age=lambda v, k: v / 100 if k == 9 else f"{v}%"), "'age' mixes units", None),
    (
        text(income=lambda v, k: european(v, k) if k == 9 else v),
        "does not keep to the decimal mark '.': line 11",
        None,
    ),
    (
        text(t=lambda v, k: "?" if k == 9 else ["no", "yes"][v]),
        "If '?' (line 11) means missing, use na=[\"?\"]",
        None,
    ),
    (
        each_line(lambda line, k: line.rsplit(",", 1)[0] if k == 260 else line),
        "Line 261 of 'study.csv' has 6 fields, but the header has 7",
        None,
    ),
    (
        each_line(lambda line, k: line + ",9" * (k == 260)),
        "Line 261 of 'study.csv' has 8 fields",
        None,
    ),
    (
        text() + '1,"open,1,1,2020-01-01,1,1\n',
        "Line 302 has a quotation mark that is never closed",
        None,
    ),
    (
        text(header=["age", "age ", "zip", "income", "seen", "t", "y"]),
        "duplicate column names",
        None,
    ),
    (text().splitlines()[0], "the table is empty", None),
    ("", "the file is empty", None),
    (gzip.compress(text().encode())[:-40], "damaged gzip", None),
    (b"PAR1 and no more", "as Parquet", None),
    (b"PK\x03\x04 and no more", "as a workbook", None),
    (b"<stata_dta> and no more", "as a Stata file", None),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not text", None),
]


@pytest.mark.parametrize(
    "content, message, remedy", AMBIGUOUS, ids=[case[1][:30] for case in AMBIGUOUS]
)
def test_ambiguity_names_the_place_and_the_remedy_works(file, content, message, remedy):
    assert message in refusal(file(content))
    if remedy:
        assert_clean(run(file(content), **remedy))


def test_a_problem_in_an_unused_column_does_no_harm(file):
    assert run(file(text(missing="refused")), covariates=["town"]).effect().n > 0


@pytest.mark.parametrize(
    "content, problem, reading, expected",
    [
        (
            "x;z\n1.234;1\n2.500;2\n",
            "may have a decimal mark",
            ReadOptions(decimal=","),
            [1234, 2500],
        ),
        (
            "x\tz\n1,234\t1\n2,500\t2\n",
            "may have a decimal mark",
            ReadOptions(decimal=","),
            [1.234, 2.5],
        ),
        ('x,z\n"1,2",0.5\n"3",1.5\n', "decimal mark", ReadOptions(text=("x",)), ["1,2", "3"]),
        (
            "x,z\n01/02/2020,1\n",
            "the day or the month",
            ReadOptions(date_format="%d/%m/%Y"),
            [dt.date(2020, 2, 1)],
        ),
        ("x,z\n1,1\n2,1\n3+,1\n", "line 4 has '3+'", ReadOptions(text=("X",)), ["1", "2", "3+"]),
        ("x,z\nNA,1\nAa,1\naa,1\n", "", ReadOptions(text=("x",)), ["NA", "Aa", "aa"]),
        ("x,z\n-99,1\n-99.0,1\n5,1\n", "", ReadOptions(na=("-99",)), [None, None, 5]),
        (
            'x,z\n5" disk,1\n"two\nlines",1\n3" disk,1\n',
            "",
            ReadOptions(),
            ['5" disk', "two lines", '3" disk'],
        ),
    ],
)
def test_small_cases(file, content, problem, reading, expected):
    assert problem in read_table(file(content), ReadOptions()).problems.get("x", "")
    table = read_table(file(content), reading)
    assert (table.frame["x"].to_list(), table.problems) == (expected, {})


@pytest.mark.parametrize("zero, one", [("no", "Yes"), ("false", "TRUE"), ("control", "treated")])
def test_a_binary_outcome_may_be_words(file, zero, one):
    result = run(file(text(y=lambda v, _: one if v > 2 else zero)))
    assert result.effect() == run(CLEAN.with_columns(y=pl.col("y") > 2)).effect()
    assert f"The outcome y counts {zero} = 0, {one} = 1" in words(result)


def test_parquet_from_polars_and_pandas(tmp_path):
    CLEAN.write_parquet(tmp_path / "a [1].bin")
    CLEAN.to_pandas(date_as_object=True).set_axis(np.arange(300)[::-1] % 9).to_parquet(
        tmp_path / "b.parquet"
    )
    assert_clean(run(tmp_path / "a [1].bin"))
    assert_clean(run(tmp_path / "b.parquet"))


def workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        for title, has_table in sheets.items():
            sheet = book.add_worksheet(title)
            sheet.write(0, 0, "Smoking study")
            for number, row in enumerate([CLEAN.columns, *CLEAN.rows()] if has_table else []):
                sheet.write_row(number + 2, 1, ["N/A" if value is None else value for value in row])
    return path


def test_excel_with_a_title_and_other_sheets(tmp_path):
    result = run(workbook(tmp_path / "one.xlsx", {"Notes": False, "Data": True}))
    assert_clean(result)
    assert "Read the sheet 'Data'" in words(result)
    two = workbook(tmp_path / "two.xlsx", {"2019": True, "Wave B": True})
    assert 'Choose one, as in sheet="2019"' in refusal(two)
    assert "Did you mean 'Wave B'?" in refusal(two, sheet="WaveB")
    assert_clean(run(two, sheet="wave b"))
    assert_clean(run(two, sheet=2))


LABELS = {
    "town": {3: "None", 5: "St Ives, Cornwall", 9: "Zürich"},
    "t": {0: "Continued", 1: "Quit"},
}


def coded():
    frame = CLEAN.to_pandas(date_as_object=True)
    return frame.assign(
        town=frame["town"].map({label: code for code, label in LABELS["town"].items()})
    )


def test_stata_with_value_labels_and_a_lettered_missing_code(tmp_path):
    frame = coded().astype({"age": object})
    frame.loc[3, "age"] = "a"
    pyreadstat.write_dta(
        frame,
        str(tmp_path / "s.dta"),
        variable_value_labels=LABELS,
        missing_user_values={"age": ["a"]},
    )
    for options in ({}, {"treated": "Quit"}, {"treated": 1}):
        assert_clean(result := run(tmp_path / "s.dta", **options))
    assert "t = Quit" in words(result)
    assert "Zürich" in result.groups["town"]


def test_spss_with_value_labels_and_declared_missing_codes(tmp_path):
    frame, labels = coded().fillna({"age": 999}), LABELS | {"age": {999: "refused"}}
    pyreadstat.write_sav(
        frame, str(tmp_path / "s.sav"), variable_value_labels=labels, missing_ranges={"age": [999]}
    )
    assert_clean(run(tmp_path / "s.sav"))
    pyreadstat.write_sav(frame, str(tmp_path / "s.sav"), variable_value_labels=labels)
    assert "kept the labelled values 999 (refused) as numbers" in words(run(tmp_path / "s.sav"))
    assert_clean(run(tmp_path / "s.sav", na=["refused"]))


def test_sas_transport_also_gzipped(tmp_path, file):
    pyreadstat.write_xport(CLEAN.to_pandas(date_as_object=True), str(tmp_path / "s.xpt"))
    assert_clean(run(tmp_path / "s.xpt"))
    assert_clean(run(file(gzip.compress((tmp_path / "s.xpt").read_bytes()), "s.xpt.gz")))


@pytest.mark.parametrize(
    "labels, flipped", [({0: "alive", 1: "dead"}, False), ({0: "yes", 1: "no"}, True)]
)
def test_a_labelled_outcome_counts_by_its_words_or_else_by_its_codes(tmp_path, labels, flipped):
    frame = coded().assign(y=lambda d: (d["y"] > 2).astype(int))
    pyreadstat.write_dta(
        frame, str(tmp_path / "s.dta"), variable_value_labels=LABELS | {"y": labels}
    )
    expected = run(CLEAN.with_columns(y=(pl.col("y") > 2) ^ flipped)).effect().estimate
    assert run(tmp_path / "s.dta").effect().estimate == pytest.approx(expected)


def test_a_holdout_file_is_read_the_same_way_whatever_its_levels_and_headers(file):
    held = CLEAN.filter(pl.col("town") != "None").sort("town", descending=True)
    messy = (
        held.rename(str.upper)
        .with_columns(T=pl.col("T") == 1)
        .write_csv(separator=";")
        .replace(".", ",")
    )
    result = run(file(text()), holdout=file(messy.encode("utf-16"), "held.csv"))
    assert result.units.equals(run(CLEAN, holdout=held).units)
    assert "Holdout: The text was read as UTF-16" in words(result)


def test_limits_are_refused_clearly(file, monkeypatch, tmp_path):
    endless = gzip.compress(b"t,y\n" + b"9" * 2 * limits.LINE, 1)
    assert "has a line of over 16,000,000 bytes" in refusal(file(endless))
    assert "has over 1,000,000 characters" in refusal(
        file(
            text(
                town=lambda v, k: (
                    v * 10**6 if k == 280 and len(v) < 9 else v * (1 + 70_000 * (k == 280))
                )
            )
        )
    )
    assert "over 20,000 columns" in refusal(file(",".join(f"c{j}" for j in range(20_001)) + "\n"))
    wide = pd.DataFrame(np.arange(4)[:, None] % 2 + np.zeros(2003, int)).rename(
        columns={0: "t", 1: "y"}
    )
    assert "There are 2,001 covariates, and the limit is 2,000" in refusal(wide)
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        for k in range(100):
            sheet.write(50 * k, k, 1)
    monkeypatch.setattr(limits, "CELLS", 9_000)
    assert "over 9,000 cells" in refusal(tmp_path / "far.xlsx")
    monkeypatch.setattr(limits, "LEVELS", 50)
    assert "Covariate 'age' has 60 levels" in refusal(CLEAN, bins=None, covariates=["age"])


def test_reading_options_are_checked(file):
    assert "na says how to read a file" in refusal(CLEAN, na=["x"])
    assert "no known encoding" in refusal(file(text()), encoding="klingon")
    assert "sheet is for workbooks" in refusal(file(text()), sheet="a")
    assert "Did you mean 'town'" in refusal(file(text()), text=["towm"])
    assert "Did you mean 'study.csv'" in refusal(file(text()).with_name("stdy.csv"))
