import os
import subprocess
import sys
import tempfile

import pytest

from almostexact.runtime import kernel_cache

pytestmark = pytest.mark.slow

TINY_KERNEL = """
import logging, sys, numpy as np
logging.basicConfig(level="INFO", format="%(message)s")
from almostexact.importance.by_level import level_totals
{before}
for kind in sys.argv[1:]:
    print(level_totals(np.array([0, 1, 1], kind), np.ones(3), 2))
"""
SLOW_INDEX = """
import time
from numba.core.caching import IndexDataCacheFile
write = IndexDataCacheFile._save_index
IndexDataCacheFile._save_index = lambda *given: (time.sleep(1.5), write(*given))
"""
FULL_DISK = """
from numba.core.caching import IndexDataCacheFile
def full(*_):
    raise OSError(28, "No space left on device")
IndexDataCacheFile._open_for_write = full
"""


def start(folder, *kinds, before=""):
    return subprocess.Popen(
        [sys.executable, "-c", TINY_KERNEL.format(before=before), *(kinds or ["uint8"])],
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def compiles(process):
    out, err = process.communicate()
    assert (set(out.splitlines()), process.returncode) == ({"[1. 2.]"}, 0), err
    return "Compiling" in err


def test_compiling_is_announced_once_and_cached_outside_the_install(tmp_path):
    assert [compiles(start(tmp_path)), compiles(start(tmp_path))] == [True, False]
    for stored in tmp_path.rglob("*.nbc"):
        stored.write_bytes(b"")
    assert [compiles(start(tmp_path)), compiles(start(tmp_path))] == [True, False]


def test_processes_that_compile_at_once_keep_each_others_code(tmp_path):
    racing = [start(tmp_path, kind, before=SLOW_INDEX) for kind in ("uint8", "uint32")]
    assert list(map(compiles, racing)) == [True, True]
    assert not compiles(start(tmp_path, "uint8", "uint32"))


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    assert compiles(start(tmp_path, before=FULL_DISK))
    assert not list(tmp_path.rglob("*.nbc"))


def test_cache_falls_back_when_a_folder_cannot_be_made(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    roots = [(tmp_path / "file" / "below", False), (tmp_path / "usable", False)]
    monkeypatch.setattr(kernel_cache, "_cache_roots", lambda: iter(roots))
    assert kernel_cache.cache_folder.__wrapped__().parent == roots.pop()[0]
    assert kernel_cache.cache_folder.__wrapped__() is None


@pytest.mark.parametrize("state", ["absent", "a link", "open to all"])
def test_the_temporary_folder_is_trusted_only_if_it_is_private(monkeypatch, tmp_path, state):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    *_, last = kernel_cache._cache_roots()
    monkeypatch.setattr(kernel_cache, "_cache_roots", lambda: iter([last]))
    if state == "a link":
        (tmp_path / "elsewhere").mkdir(mode=0o700)
        last[0].symlink_to(tmp_path / "elsewhere")
    elif state == "open to all":
        last[0].mkdir()
        last[0].chmod(0o777)
    assert (kernel_cache.cache_folder.__wrapped__() is not None) == (state == "absent")
