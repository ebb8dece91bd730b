"""Every example in the README, the docs and the docstrings runs."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil

import pytest

import almostexact as ae
from tests.cli.test_command import run
from tests.helpers import ROOT

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DOCUMENTED = "api result errors datasets inference.effects diagnostics.sensitivity reporting.audit"
LOOSE = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page):
    names = {}
    for language, code in blocks(page):
        if language == "pycon":
            examples = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            assert (
                doctest.DocTestRunner(optionflags=LOOSE).run(examples, clear_globs=False).failed
                == 0
            )
            names = examples.globs
        elif language == "python" and "spark" not in code:  # test_spark.py runs that one
            exec(code, names)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                if line.startswith("almostexact"):
                    assert run(*shlex.split(line, comments=True)[1:]).exit_code == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("module", DOCUMENTED.split())
def test_docstring_examples_hold(module, tmp_path):
    data = ae.datasets.nhefs()
    result = ae.match(data, treatment="quit", outcome="weight_gain", id="id")
    names = {"ae": ae, "data": data, "result": result, "folder": tmp_path}
    outcome = doctest.testmod(
        importlib.import_module(f"almostexact.{module}"), globs=names, optionflags=LOOSE
    )
    assert outcome.attempted > outcome.failed == 0


def test_the_reference_names_every_option_and_method():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [
        *inspect.signature(ae.match).parameters,
        *(name for name in vars(ae.Result) if name[0] != "_"),
    ]
    assert [name for name in names if f"`{name}" not in reference] == []
