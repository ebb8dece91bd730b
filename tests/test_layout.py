"""Imports run one way, and the public surface is small and documented."""

import ast
import inspect

import pytest

import almostexact as ae
from tests.helpers import ROOT

LAYERS = [
    "errors limits",
    "runtime options",
    "reading",
    "backends",
    "encoding",
    "models",
    "importance",
    "matching",
    "inference",
    "study",
    "comparisons",
    "diagnostics",
    "reporting",
    "storage",
    "result pipeline datasets",
    "result_of_arms",
    "api",
    "cli",
    "__init__ __main__",
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}
SOURCE = ROOT / "src" / "almostexact"


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("part", RANKS)
def test_each_part_imports_only_from_those_before_it(part):
    paths = [*SOURCE.glob(f"{part}.py"), *SOURCE.glob(f"{part}/*.py")]
    assert paths
    for path in paths:
        others = {name[1] for name in imported(path) if name[0] == "almostexact" and len(name) > 1}
        assert [
            other for other in others - {part, "__version__"} if RANKS[other] >= RANKS[part]
        ] == []


def test_every_part_has_a_place():
    assert {
        path.relative_to(SOURCE).parts[0].removesuffix(".py") for path in SOURCE.rglob("*.py")
    } == set(RANKS)


def test_every_public_name_has_a_docstring_with_an_example():
    assert ae.__all__ == [
        "Effect",
        "InputError",
        "MatchWarning",
        "Result",
        "datasets",
        "load",
        "match",
    ]
    public = [getattr(ae, name) for name in ae.__all__ if name != "datasets"]
    public += [getattr(ae.datasets, name) for name in ae.datasets.__all__]
    public += [
        value
        for owner in (ae.Result, ae.Effect)
        for name, value in vars(owner).items()
        if name[0] != "_" and not isinstance(value, str | None)  # which are the defaults of fields
    ]
    assert [thing for thing in public if ">>>" not in (thing.__doc__ or "")] == []
    assert [
        name for name in inspect.signature(ae.match).parameters if name not in ae.match.__doc__
    ] == []


def test_matching_never_reads_an_outcome():
    """The format of an engine's rows carries it from shard to shard, unread."""
    for path in (SOURCE / "matching").rglob("*.py"):
        names = {
            n.attr
            for n in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(n, ast.Attribute)
        }
        assert "outcome" not in names or path.name.startswith("sharded_")
