import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import Parallel, delayed

from almostexact.runtime import compiler, parallel, progress
from tests.helpers import match, random_table

TINY_KERNEL = """
import logging, numpy as np
logging.basicConfig(level="INFO", format="%(message)s")
from almostexact.importance.design import level_totals
print(level_totals(np.array([0, 1, 1], np.uint8), np.ones(3), 2))
"""


def test_compiling_is_announced_once_and_cached_outside_the_install(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", TINY_KERNEL], env=environment, capture_output=True, text=True
        )
        assert done.stdout == "[1. 2.]\n"
        return "Compiling" in done.stderr

    assert [run(), run()] == [True, False]
    for stored in tmp_path.rglob("*.nbc"):
        stored.write_bytes(b"")
    assert [run(), run()] == [True, False]


def test_cache_falls_back_when_a_folder_cannot_be_written(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    roots = [tmp_path / "file" / "below", tmp_path / "usable"]
    monkeypatch.setattr(compiler, "_cache_roots", lambda: iter(roots))
    assert compiler._cache_folder.__wrapped__().startswith(str(roots.pop()))
    assert compiler._cache_folder.__wrapped__() is None


def test_an_interrupt_halts_running_work_and_cancels_the_rest():
    halted, started = threading.Event(), []

    class Impatient:
        def advance(self, *_):
            raise KeyboardInterrupt

    def work(item):
        started.append(item)
        halted.wait(30)
        threading.Event().wait(0.05)

    token = progress.LISTENER.set(Impatient())
    with pytest.raises(KeyboardInterrupt), parallel.using_threads(2):
        parallel.each(work, range(100), task="Waiting", halt=halted.set)
    progress.LISTENER.reset(token)
    assert halted.is_set()
    assert len(started) < 100


def estimate(seed, threads=None):
    return match(random_table(np.random.default_rng(seed), 8000, 12), threads=threads).effect()


def test_calls_from_threads_and_joblib_workers_agree_with_plain_ones():
    plain = [estimate(seed, threads=1) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(estimate, range(4))) == plain
    in_workers = Parallel(n_jobs=2)(delayed(estimate)(seed) for seed in range(4))
    assert [e.estimate for e in in_workers] == pytest.approx([e.estimate for e in plain], rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"learner": "boosting", "max_steps": 1}])
def test_a_result_can_come_back_from_a_worker(options):
    result = match(random_table(np.random.default_rng(0), 400, 3), **options)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
