import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import Parallel, delayed

from almostexact.runtime import parallel, progress
from tests.helpers import match, random_table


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
