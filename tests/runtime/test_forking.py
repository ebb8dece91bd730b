import subprocess
import sys

import pytest

from tests.helpers import NHEFS

POOL = """
import multiprocessing, sys
import almostexact as ae

def match():
    return ae.match(sys.argv[1], treatment="quit", outcome="weight_gain")

def work(expression):
    try:
        return str(eval(expression))
    except ae.InputError as error:
        return str(error)

{before}
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(work, {expressions}).get(100), sep="\\n")
"""
REMEDY = 'multiprocessing.get_context("spawn")'


def in_forked_worker(before, *expressions):
    code = POOL.format(before=before, expressions=expressions)
    done = subprocess.run([sys.executable, "-c", code, NHEFS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_worker_forked_after_a_match_fails_at_once_where_it_would_hang():
    *refused, effect = in_forked_worker(
        "result = match()", "match()", "result.units", "result.balance()", "result.effect()"
    )
    assert [REMEDY in message for message in refused] == [True] * 3
    assert effect.startswith("ATT 3.50")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows the names of threads")
def test_the_callers_own_use_of_polars_counts_too():
    before = "import polars; polars.read_csv(sys.argv[1]).sort('age')"
    assert REMEDY in in_forked_worker(before, "match()")[0]


def test_a_worker_forked_before_any_work_matches():
    assert in_forked_worker("ae.match", "match().effect()")[0].startswith("ATT 3.50")
