"""Compile kernels with numba, and cache them outside the install folder."""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from almostexact.runtime import progress

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call. Callers allocate all arrays, so kernels count no references."""
    return _compile(function)


def inlined(function: Function) -> Function:
    """A step of a hot loop, to be compiled into its callers. Python cannot call it."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True, cache=False)


def subroutine(function: Function) -> Function:
    """A step that only kernels call."""
    return _compile(function, no_cpython_wrapper=True, cache=False)


def _compile(function: Function, **settings: Any) -> Function:
    folder = _cache_folder()
    defaults = {"cache": folder is not None, "no_cfunc_wrapper": True, "error_model": "numpy"}
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or previous
    try:
        compiled = numba.njit(nogil=True, _nrt=False, **defaults | settings)(function)
    finally:
        numba.config.CACHE_DIR = previous
    _compile_steps_once(compiled)
    _load_without_compiler(compiled)
    return cast(Function, compiled)


def _compile_steps_once(compiled: Any) -> None:
    """Otherwise numba compiles a step for a caller's literal 0, for int32, and again for int64."""
    if typed := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda args, names: typed(tuple(map(_general, args)), names)


def _load_without_compiler(compiled: Any) -> None:
    """Numba sets up its whole compiler before it reads its cache, which takes a third of a second.

    Kernels that allocate nothing need none of it. Another version of numba keeps its own way.
    """
    stored = getattr(compiled, "_cache", None)
    if load := getattr(stored, "_load_overload", None):

        def load_overload(signature: Any, context: Any) -> Any:
            try:
                return load(signature, context)
            except (OSError, EOFError, pickle.UnpicklingError):
                compiled._cache.flush()  # a damaged cache is compiled afresh
                return None

        compiled._cache.load_overload = load_overload


def _general(kind: Any) -> Any:
    kind = numba.types.unliteral(kind)
    return numba.int64 if kind == numba.int32 else kind


@cache
def _cache_folder() -> str | None:
    """A writable folder named for the kernels' source.

    Numba misses a change to a kernel that is called from another file, and would run stale code.
    """
    sources = sorted(Path(__file__).parents[1].glob("*/*_kernel.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in [Path(__file__), *sources]))
    for root in _cache_roots():
        folder = root / digest.hexdigest()[:16]
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so a folder that another user made is not trusted.
            if hasattr(os, "getuid") and root.stat().st_uid != os.getuid():
                continue
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _cache_roots() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.environ.get(variable):
            yield Path(os.environ[variable]) / "almostexact"
    if (home := os.path.expanduser("~")) != "~":
        yield Path(home) / ".cache" / "almostexact"
    yield Path(tempfile.gettempdir()) / f"almostexact-{os.getuid() if hasattr(os, 'getuid') else 0}"


class _Announcer(event.Listener):  # type: ignore[misc]
    announced = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("almostexact.") and not self.announced:
            self.announced = True
            progress.announce("Compiling for this machine. This happens once, in under 20 seconds.")

    def on_end(self, ended: Any) -> None:
        """Numba requires this hook; the end of compiling needs no word."""


event.register("numba:compile", _Announcer())
