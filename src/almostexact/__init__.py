"""Causal inference by almost-exact matching. Start with `match`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from almostexact.errors import InputError, MatchWarning
from almostexact.runtime.forking import watch_forks

if TYPE_CHECKING:
    from almostexact import datasets
    from almostexact.api import load, match
    from almostexact.inference.effects import Effect
    from almostexact.result import Result

__version__ = "0.1.0"
__all__ = ["Effect", "InputError", "MatchWarning", "Result", "datasets", "load", "match"]

# Imported on first use, so that `almostexact --help` need not wait for numba and polars.
_HOMES = {"load": "api", "match": "api", "Effect": "inference.effects", "Result": "result"}

watch_forks()


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("almostexact.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'almostexact' has no attribute {name!r}")
    return getattr(import_module(f"almostexact.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
