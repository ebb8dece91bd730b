"""The plots, and the report in a real browser."""

import base64
import io
import os
import shlex
import shutil

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from typer.testing import CliRunner

import almostexact as ae
from almostexact.cli.commands import app
from almostexact.inference.effects import interval_text
from almostexact.reporting import browser, calls, figures
from tests.helpers import ABCD, NHEFS, cohort, confounded, match, nhefs, random_table, shared, words

pytestmark = pytest.mark.slow

NASTY = [
    "</script><script>document.title='owned'</script>",
    "$x^$",
    "[bold]=1+1",
    'it\'s "so" <!--',
]


def nasty():
    data = confounded(np.random.default_rng(0), 400)
    data = data.with_columns(
        pl.col("c").replace_strict(range(4), NASTY), id=pl.format("<b>{}", pl.int_range(400))
    )
    names = {"a": "<script>", "b": "loss", "c": "$x^$", "d": "\x1b[31m雪", "y": "<i>$y_$"}
    return ae.match(data.rename(names), treatment="t", outcome="<i>$y_$", id="id")


@pytest.fixture(scope="module")
def chromium():
    programs = (
        shutil.which("chromium") or shutil.which("google-chrome"),
        shutil.which("chromedriver"),
    )
    if not all(programs):
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync" + " no-sandbox" * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return nhefs().report(tmp_path_factory.mktemp("report") / "report.html")


def texts(driver, selector):
    return driver.execute_script(
        f"return [...document.querySelectorAll({selector!r})].map(e => e.textContent)"
    )


def test_report_opens_with_the_finding_and_needs_nothing_else(chromium, page):
    chromium.get(page.as_uri())
    assert interval_text(nhefs().effect()) in texts(chromium, ".finding")[0]
    assert (
        chromium.execute_script("return [...document.images].map(i => i.naturalWidth > 0)")
        == [True] * 8
    )
    assert chromium.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert chromium.get_log("browser") == []
    assert len(chromium.print_page()) > 20_000


@pytest.mark.parametrize("width", [360, 1280])
def test_report_fits_the_screen(chromium, page, width):
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    chromium.get(page.as_uri())
    assert chromium.execute_script("return document.documentElement.scrollWidth") <= width


def arms_of_rhc():
    early = pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.lit("early")).otherwise(pl.lit("late"))
    data = shared("rhc.csv.gz").drop("days30")
    data = data.with_columns(rhc=pl.when(rhc=1).then(early).otherwise(pl.lit("none")))
    return ae.match(data[:2000], treatment="rhc", control="none", outcome="died30")


COHORT = cohort(np.random.default_rng(0), 600)
STUDIES = {
    "RHC in three arms": arms_of_rhc,
    "survival": lambda: match(COHORT, **ABCD, outcome="time", event="died"),
    "survey": lambda: match(COHORT, **ABCD, survey_weights="w", survey_strata="stratum"),
}


@pytest.mark.parametrize("name", STUDIES)
def test_every_kind_of_study_fits_a_phone_prints_and_works_by_keyboard(chromium, tmp_path, name):
    metrics = {"width": 360, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    result = STUDIES[name]()
    chromium.get(result.report(tmp_path / "report.html").as_uri())
    assert chromium.execute_script("return document.documentElement.scrollWidth") <= 360
    assert texts(chromium, "h2")[0] == "Can it be trusted?"
    assert bool(texts(chromium, ".alert")) == bool(result.to_dict()["warnings"])
    assert ("Caution" in texts(chromium, ".checks strong")) == name.startswith("RHC")
    assert base64.b64decode(chromium.print_page()).startswith(b"%PDF")

    def press(*keys):
        webdriver.ActionChains(chromium).send_keys(*keys).perform()
        return chromium.switch_to.active_element

    links = texts(chromium, "nav a")
    press(Keys.TAB * (links.index("Groups") + 1), Keys.ENTER)
    if press(Keys.TAB).tag_name == "select":
        before = texts(chromium, "#found")
        press(Keys.DOWN, Keys.TAB)
        assert texts(chromium, "#found") != before
    assert chromium.switch_to.active_element.get_attribute("id") == "search"
    second = texts(chromium, "#groups tbody button")[1]
    assert any(press(Keys.TAB).text == second for _ in range(12))
    press(Keys.ENTER)
    assert texts(chromium, "#detail h3") == [f"Group {second}"]
    assert chromium.get_log("browser") == []


def test_groups_can_be_sorted_searched_and_opened(chromium, page):
    result = nhefs()
    chromium.get(page.as_uri())
    for descending in (False, True):
        chromium.find_element(By.XPATH, "//button[text()='CATE']").click()
        expected = result.groups.sort("cate", "group", descending=[descending, False])["group"][:12]
        assert texts(chromium, "#groups tbody button") == expected.cast(pl.String).to_list()
    chromium.find_element(By.ID, "next").click()
    assert texts(chromium, "#found") == [f"13 to 24 of {result.groups.height}"]

    search = chromium.find_element(By.ID, "search")
    search.send_keys("male inactive")
    assert texts(chromium, "#found")[0].endswith(
        f"of {result.groups.filter(sex='male', daily_activity='inactive').height}"
    )
    search.clear()
    search.send_keys("233")
    chromium.find_element(By.XPATH, f"//tbody//button[text()='{result.units['group'][0]}']").click()
    assert set(texts(chromium, "#detail tbody tr:first-child td")[1:]) == set(
        result.members(0)["id"].cast(pl.String)
    )
    dropped = {name for name, kept in result.matched_on().row(0, named=True).items() if not kept}
    assert set(texts(chromium, "#detail .dropped th")) == dropped != set()


def test_users_text_stays_text_in_the_page(chromium, tmp_path):
    chromium.get(nasty().report(tmp_path / "report.html", by="$x^$").as_uri())
    assert chromium.title == "The effect of t on <i>$y_$"
    assert len(texts(chromium, "script")) == 2
    assert texts(chromium, "b, i") == []
    chromium.find_element(By.ID, "search").send_keys("</script>")
    assert NASTY[0] in texts(chromium, "#detail td")
    assert {"<script>", "loss", "$x^$"} <= set(texts(chromium, "#detail th"))
    assert chromium.execute_script("return [...document.images].every(i => i.naturalWidth > 0)")
    assert chromium.get_log("browser") == []


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    "kind", [kind for kind in figures.KINDS if kind not in ("flow", "overlap", "survival")]
)
def test_users_text_stays_text_in_plots(kind):
    chosen = {"subgroups": {"by": "$x^$"}, "distribution": {"covariate": "$x^$"}}
    figure = nasty().plot(kind, **chosen.get(kind, {}))
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO())  # `$x^$` would raise if it were read as mathematics
    axes = figure.axes[0]
    shown = " ".join(
        [axes.get_xlabel(), axes.get_ylabel(), *(t.get_text() for t in axes.get_yticklabels())]
    )
    assert "$x^$" in shown or "$y_$" in shown


def test_users_text_stays_text_in_the_summary():
    result = nasty()
    assert "\x1b" not in str(result) + result.explain(int(result.weights().argmax()))
    assert "\\x1b[31m雪" in str(result)
    assert "<script>" in str(result)
    assert "<script>" not in result._repr_html_()


def test_plots_show_the_tables_figures():
    result = nhefs()
    bars = [bar.get_width() for bar in result.plot("importance").axes[0].patches]
    assert bars == result.covariates["loss"].sort(descending=True).to_list()
    assert (
        sum(bar.get_height() for bar in result.plot("cates").axes[0].patches) == result.effect().n
    )
    points = [line.get_xdata()[0] for line in result.plot("subgroups", by="sex").axes[0].lines[:2]]
    assert points == result.effect(by="sex")["estimate"].to_list()


def test_confidential_report_has_no_row_level_data(tmp_path):
    data = confounded(np.random.default_rng(0), 300)
    data = data.with_columns(
        id=pl.format("patient-{}", pl.int_range(300)), d=pl.format("secret-{}", "d")
    )
    result = match(data, id="id")
    assert "patient-1" in result.report(tmp_path / "open.html").read_text()
    closed = result.report(tmp_path / "closed.html", confidential=True).read_text()
    assert "patient-" not in closed
    assert "secret-" not in closed
    assert "leaves out all row-level data" in closed


def test_a_large_report_stays_small_and_says_what_it_sampled(tmp_path):
    data = random_table(np.random.default_rng(0), 30_000, 70, 2)
    data = data.with_columns(
        pl.format("a rather long label, number {}", name).alias(name) for name in data.columns[:-2]
    )
    path = match(data, method="flame", flame_c=0).report(tmp_path / "report.html")
    assert browser.MOST_BYTES / 2 < path.stat().st_size < 5_000_000
    assert "This is a random sample of" in path.read_text()


@pytest.mark.parametrize("options", [{"exact": ["t2"]}, {"weights": {"a": 1}, "outcome": None}])
def test_report_without_matches_or_without_an_outcome(tmp_path, options):
    data = confounded(np.random.default_rng(0), 200).with_columns(t2="t")
    page = words(match(data, **options).report(tmp_path / "report.html").read_text())
    assert "Nothing was matched" in page or "No outcome was given" in page


def test_the_settings_in_the_report_repeat_the_run(monkeypatch):
    monkeypatch.chdir(NHEFS.parent)
    options = {
        "bins": {"age": [40], "years_smoked": 3, "cigarettes_per_day": None},
        "exact": ["sex"],
    }
    options |= {
        "replace": False,
        "holdout": False,
        "method": "flame",
        "na": ["80"],
        "treated": "no",
    }
    summary = nhefs(**options).to_dict()
    named = [notice for notice in summary["notices"] if "were named" not in notice]
    assert eval(calls.python_call(summary)).to_dict() == summary | {"notices": named}
    command = shlex.split(calls.command(summary).replace("\\\n", ""))
    assert f"is {summary['effects']['att']['estimate']:.2f}" in words(
        CliRunner().invoke(app, command[1:]).output
    )
