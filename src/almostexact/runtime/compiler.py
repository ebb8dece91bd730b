"""Compile kernels with numba, and cache them outside the install folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from almostexact.runtime import kernel_cache, progress

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call. Callers allocate all arrays, so kernels count no references."""
    return _compile(function, cached=True)


def inlined(function: Function) -> Function:
    """A step of a hot loop, to be compiled into its callers. Python cannot call it."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True, cached=False)


def subroutine(function: Function) -> Function:
    """A step that only kernels call."""
    return _compile(function, no_cpython_wrapper=True, cached=False)


def is_loaded(function: Callable[..., Any]) -> bool:
    """Whether this process has already compiled a kernel, or read it from the cache."""
    return bool(getattr(function, "signatures", None))


def _compile(function: Function, *, cached: bool, **settings: Any) -> Function:
    compiled = numba.njit(
        nogil=True, _nrt=False, no_cfunc_wrapper=True, error_model="numpy", **settings
    )(function)
    _compile_steps_once(compiled)
    if cached and hasattr(compiled, "enable_caching"):  # not under NUMBA_DISABLE_JIT
        _enable_cache(compiled)
    return cast(Function, compiled)


def _enable_cache(compiled: Any) -> None:
    folder = kernel_cache.cache_folder()
    if folder is None:
        return
    previous, uncached = numba.config.CACHE_DIR, compiled._cache
    numba.config.CACHE_DIR = str(folder)
    try:
        compiled.enable_caching()
    except (OSError, RuntimeError):
        return
    finally:
        numba.config.CACHE_DIR = previous
    # Where numba cannot write below our folder it picks one of its own, which is not keyed as ours is.
    if Path(compiled._cache.cache_path).is_relative_to(folder):
        kernel_cache.guard(compiled._cache, folder)
    else:
        compiled._cache = uncached


def _compile_steps_once(compiled: Any) -> None:
    """Otherwise numba compiles a step for a caller's literal 0, for int32, and again for int64."""
    if typed := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda args, names: typed(tuple(map(_general, args)), names)


def _general(kind: Any) -> Any:
    kind = numba.types.unliteral(kind)
    return numba.int64 if kind == numba.int32 else kind


class _Announcer(event.Listener):  # type: ignore[misc]
    announced = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("almostexact.") and not self.announced:
            self.announced = True
            progress.announce("Compiling for this machine. This happens once, in under a minute.")

    def on_end(self, ended: Any) -> None:
        """Numba requires this hook; the end of compiling needs no word."""


event.register("numba:compile", _Announcer())
