"""Tables laid out for people, and other containers: each gives the clean result, on both engines."""

import bz2
import io
import json
import lzma
import zipfile

import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter

from almostexact.reading.frames import read_table
from almostexact.reading.read_options import ReadOptions
from tests.helpers import words
from tests.reading.test_files import CLEAN, EXPECTED, assert_clean, each_line, refusal, run, text

PANDAS = CLEAN.to_pandas().assign(seen=CLEAN["seen"].cast(pl.String).to_list())
HEADER, BODY = text().split("\n", 1)
TOTALS = f"Total,,,{CLEAN['income'].sum():.2f},,{CLEAN['t'].sum()},{CLEAN['y'].sum():.2f}\n"


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, own in files.items():
            archive.writestr(name, own)
    return content.getvalue()


def written(method):
    method(content := io.BytesIO())
    return content.getvalue()


def xml_sheet():
    def cells(row):
        return "".join(
            f'<Cell ss:Index="{k + 1}"><Data ss:Type="String">{value}</Data></Cell>'
            for k, value in enumerate(row)
            if value is not None
        )

    rows = "".join(f"<Row>{cells(row)}</Row>" for row in [CLEAN.columns, *CLEAN.rows()])
    return (
        f'<?xml version="1.0"?><Workbook><Worksheet ss:Name="A"><Table>{rows}</Table></Worksheet>'
    )


RECORDS = json.loads(PANDAS.to_json(orient="records"))
FORMS = {
    "units row": (f"{HEADER}\nyears,,,dollars,,,points\n{BODY}", "1 line of labels or units"),
    "questions and ids": (
        f"{HEADER}\nAge?,Town?,Zip?,Pay?,When?,Arm?,Score?\n"
        + ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(7))
        + f"\n{BODY}",
        "2 lines of labels or units",
    ),
    "groups above": (f"Person,,,,,t,y\nage,town,zip,income,seen,,\n{BODY}", "header has two lines"),
    "names above": (f"age,Place,,income,seen,Study,\n,town,zip,,,t,y\n{BODY}", "header has two"),
    "totals": (text() + TOTALS, "Skipped as totals: line 302"),
    "subtotals": (
        each_line(lambda line, k: line + f"\nSubtotal,,,9,,{40 + k},9" * (k in (100, 200))),
        "Skipped as totals: line 102, 203",
    ),
    "means": (text() + "Mean,,,3,,0.41,2\nSD,,,3,,0.49,2\n", "totals: line 302, 303"),
    "files pasted together": (
        each_line(lambda line, k: line + f"\n{HEADER}" * (k == 150)),
        "Skipped as a repeated header: line 152",
    ),
    "a copied column": (
        each_line(lambda line, k: f"{line},{line.rsplit(',')[-1]}"),
        "Exact copies",
    ),
    **{
        mark: (text(missing=mark), f"'{mark}' as missing")
        for mark in ("\\N", "#NULL!", "#DIV/0!", "(null)")
    },
    **{
        f"json by {orient}": (
            PANDAS.to_json(orient=orient, index=orient in ("index", "columns")),
            "",
        )
        for orient in ("records", "columns", "index", "split", "table")
    },
    "json of lists": (json.dumps({n: [row[n] for row in RECORDS] for n in PANDAS}), ""),
    "wrapped json": (
        json.dumps({"n": 300, "result": {"rows": RECORDS}}, indent=1),
        "'result.rows'",
    ),
    "json lines": (
        "\n".join(json.dumps({k: v for k, v in r.items() if v is not None}) for r in RECORDS),
        "",
    ),
    "feather": (written(CLEAN.write_ipc), ""),
    "arrow stream": (written(CLEAN.write_ipc_stream), ""),
    "zip": (
        zipped(**{"d/s.csv": text(), "README.txt": "Hello,\nall", "__MACOSX/d/._s.csv": "\0"}),
        "Not read, as no part of the table: README.txt",
    ),
    "zip of parquet": (zipped(**{"s.parquet": written(CLEAN.write_parquet)}), ""),
    "bzip2": (bz2.compress(text().encode()), ""),
    "xz": (lzma.compress(text().encode()), ""),
    "zstd": (pa.compress(text().encode(), "zstd", asbytes=True), ""),
    "html": ("<table><tr><td>Menu</table>" + PANDAS.to_html(index=False), "Read as an HTML"),
    "xml": (xml_sheet(), "HTML or XML"),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (path := tmp_path / "study").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_the_form_gives_the_clean_result(file, form):
    content, notice = FORMS[form]
    assert_clean(result := run(file(content)))
    assert notice in words(result)


@pytest.mark.parametrize(
    "content, message",
    [
        (text() + TOTALS.removeprefix("Total"), "in line 302, which sums up the other rows"),
        ('[{"t": 1},\n{"t": }]', "Line 2 of 'study' is not valid JSON"),
        ('{"t": 1, "y": 2}', "holds no table"),
        (json.dumps({"a": RECORDS, "b": RECORDS}), "several tables: a, b"),
        (json.dumps([r | {"tags": [1]} for r in RECORDS]), "'tags' holds lists"),
        ("<html><body>Not found</body></html>", "without a table"),
        (zipped(**{"a.pdf": "x"}), "no file of data in 'study'"),
        (zipped(**{"a.zip": zipped(**{"s.csv": text()})}), "archive within an archive"),
        (lzma.compress(text().encode())[:-50], "damaged xz"),
        (b"ARROW1 and no more", "as Feather"),
    ],
    ids=lambda value: value[:20] if len(value) < 45 else "",
)
def test_what_cannot_be_read_is_named(file, content, message):
    assert message in refusal(file(content), treated=1)


def test_a_label_that_reads_like_a_total_is_kept(file):
    rows = [
        f"{'Total' if k % 2 else 'Partial'},{'' if k == 5 else k // 2 % 2},{k}" for k in range(40)
    ]
    assert run(file("\n".join(["knee,t,y", *rows]))).to_dict()["rows"] == 40


def test_namesakes_that_differ_stop_only_a_run_that_uses_them(file):
    path = file(each_line(lambda line, k: f"{line},{k % 2 if k else 'ok'},{k % 3 if k else 'ok'}"))
    assert "duplicate column names in 'study': 'ok'" in refusal(path)
    for engine in ("memory", "duckdb"):
        result = run(path, covariates=CLEAN.columns[:5], engine=engine)
        assert result.effect().estimate == pytest.approx(EXPECTED.effect().estimate)


@pytest.mark.parametrize("delimiter", ["\t", ","])
def test_whole_numbers_with_points_are_not_taken_for_fractions(file, delimiter):
    whole = CLEAN.with_columns(y=(pl.col("y") * 150 + 1200).round())
    path = file(text(delimiter, y=lambda _, k: f"{whole['y'][k]:,.0f}".replace(",", ".")))
    assert 'Name the decimal mark with decimal="." or decimal=","' in refusal(path)
    assert run(path, decimal=",").effect().estimate == pytest.approx(run(whole).effect().estimate)


def test_fractions_of_three_places_are_still_fractions(file):
    table = read_table(file("x,z\n1.125,1.250\n2,2.500\n3.375,0\n"), ReadOptions())
    assert (table.frame.rows()[0], table.problems) == ((1.125, 1.25), {})


def sheet_of(path, data, top=0):
    book = xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"})
    sheet = book.add_worksheet()
    for number, row in enumerate([data.columns, *data.rows()]):
        sheet.write_row(top + number, 0, row)
    return book, sheet


def merge_towns(sheet, data, top):
    for town in data["town"].unique():
        rows = (data["town"] == town).arg_true() + top + 1
        sheet.merge_range(rows[0], 1, rows[-1], 1, town)


@pytest.mark.parametrize("stray", [None, " ", "", "checked"])
def test_merged_cells_fill_their_rows_whatever_lies_far_away(tmp_path, stray):
    data = CLEAN.sort("town", maintain_order=True)
    book, sheet = sheet_of(tmp_path / "s.xlsx", data, top=3)
    merge_towns(sheet, data, 3)
    sheet.merge_range(2, 0, 2, 4, "Before")
    sheet.merge_range(2, 5, 3, 5, "t"), sheet.merge_range(2, 6, 3, 6, "y")
    if stray is not None:
        sheet.write("XFD20000", stray, book.add_format({"bold": True}))
    book.close()
    assert run(tmp_path / "s.xlsx").effect() == run(data).effect()
    assert read_table(tmp_path / "s.xlsx", ReadOptions(treatment="t")).place(0) == "sheet row 5"


def test_merged_cells_of_a_web_page_and_of_an_open_document(file):
    rows = [
        "<tr><th>site<th>t<th>y",
        '<tr><td rowspan="2">A<td>1<td>2',
        "<tr><td>0<td>3",
        "<tr><td>B<td colspan=2>1",
    ]
    expected = [("A", 1, 2), ("A", 0, 3), ("B", 1, 1)]
    assert read_table(file("<table>" + "".join(rows)), ReadOptions()).frame.rows() == expected

    def cell(value, span=""):
        content = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="string" {span}>{content}</table:table-cell>'

    covered = "<table:covered-table-cell/>"
    cells = [
        cell("site") + cell("t") + cell("y"),
        cell("A", 'table:number-rows-spanned="2"') + cell(1) + cell(2),
        covered + cell(0) + cell(3),
        cell("B") + cell(1, 'table:number-columns-spanned="2"') + covered,
    ]
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"'
        for n in ("office", "table", "text")
    )
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in cells)
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f'<office:document-content {spaces}><table:table table:name="A">{table}'
        "</table:table></office:document-content>",
    }
    assert read_table(file(zipped(**parts)), ReadOptions()).frame.rows() == expected


def test_a_sheets_durations_count_in_seconds(tmp_path):
    hours = (CLEAN["y"] * 4 + 40).round()
    book, sheet = sheet_of(tmp_path / "s.xlsx", CLEAN)
    sheet.write_column(1, 6, hours / 24, book.add_format({"num_format": "[h]:mm"}))
    book.close()
    expected = run(CLEAN.with_columns(y=hours * 3600)).effect().estimate
    assert run(tmp_path / "s.xlsx").effect().estimate == pytest.approx(expected)
