"""An option is declared once, and the signature, the flags and the reference agree with that."""

import inspect
import re
from dataclasses import MISSING

import pytest
import typer

import almostexact as ae
from almostexact.cli import commands
from almostexact.matching.methods import METHODS
from almostexact.options import EngineOptions, Options
from almostexact.options.declaration import declared
from almostexact.reading.read_options import ReadOptions
from tests.helpers import ROOT

DECLARED = declared(Options) | declared(EngineOptions) | declared(ReadOptions)


def test_the_signature_has_the_declared_options_and_defaults():
    _, *parameters = inspect.signature(ae.match).parameters.values()
    defaults = {p.name: MISSING if p.default is p.empty else p.default for p in parameters}
    assert defaults == {name: default for name, (default, _) in DECLARED.items()}


@pytest.mark.parametrize("name", DECLARED)
def test_the_flag_has_the_declared_default_and_help(name):
    command = typer.main.get_command(commands.app).commands["match"]
    (flag,), (default, declaration) = (p for p in command.params if p.name == name), DECLARED[name]
    assert (flag.opts, flag.help) == ([f"--{name.replace('_', '-')}"], declaration.help)
    if default is MISSING:
        assert flag.required
    else:
        assert str(flag.default) == str(None if default == () else default)


def test_the_reference_lists_each_option_with_its_default():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    table = page[page.index("| about |") : page.index("Bad input raises")]
    assert dict(re.findall(r"`(\w+)=?([^`]*)`", table)) == {
        name: "" if default in (MISSING, None, ()) else repr(default).replace("'", '"')
        for name, (default, _) in DECLARED.items()
    }


def test_the_help_names_every_method_and_no_other_code_tests_a_methods_name():
    assert set(re.findall(r"[\w-]+", DECLARED["method"][1].help)) == {*METHODS, "or"}
    names = "|".join(METHODS)
    test = re.compile(rf"[\"']({names})[\"'] (not )?in |(==|!=| in) \(?[\"']({names})[\"']")
    assert [p.name for p in (ROOT / "src").rglob("*.py") if test.search(p.read_text("utf-8"))] == []
