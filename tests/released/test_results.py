import json

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from almostexact.inference import estimation, sums
from tests.released import record

RELEASED = json.loads(record.FILE.read_text())


def has_recorded_blas():
    kinds = {own.get("architecture") for own in threadpool_info() if own["user_api"] == "blas"}
    return kinds == {"SkylakeX"}


def has_recorded_sorting():
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    return any(name == "X86_V4" or name.startswith("AVX512") for name in found)


@pytest.mark.parametrize("call", record.CALLS)
def test_a_released_call_gives_its_released_numbers(call, monkeypatch):
    # Two corrections narrow some intervals. They have their own tests, and are switched off here.
    monkeypatch.setattr(sums, "HIGHEST_FLOOR", 1)
    monkeypatch.setattr(estimation, "rematching", lambda *_: np.zeros(2))
    if call in record.FITTED_BY_LIBRARIES and record.libraries() != RELEASED["libraries"]:
        pytest.skip("recorded with other versions of scikit-learn and SciPy")
    with threadpool_limits(1):  # as recorded: the learned distance follows BLAS's rounding
        answers = record.answers(call)
    assert list(answers) == list(RELEASED[call])
    figures, tolerance = RELEASED[call], 1e-7
    if call == "learned distance" and not has_recorded_blas():
        # Another processor's BLAS rounds otherwise, and so the optimiser stops at another point.
        figures, tolerance = {key: own for key, own in figures.items() if "adjust=" in key}, 1e-2
    for key, expected in figures.items():
        ours, theirs = np.array(answers[key], float), np.array(expected, float)
        if key == "disagreements" and not has_recorded_sorting():
            # NumPy then picks others among equally near groups. The groups that disagree stay.
            ours, theirs = ours[:1], theirs[:1]
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=key)


def test_the_corrections_leave_a_sound_studys_interval_as_it_was():
    answers = record.answers("dame")
    for key in (key for key in answers if "adjust=" in key):
        np.testing.assert_allclose(answers[key][:4], RELEASED["dame"][key][:4], rtol=1e-7)
