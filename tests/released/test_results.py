import json

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tests.released import record

RELEASED = json.loads(record.FILE.read_text())


@pytest.mark.parametrize("call", record.CALLS)
def test_a_released_call_gives_its_released_numbers(call):
    if call in record.FITTED_BY_LIBRARIES and record.libraries() != RELEASED["libraries"]:
        pytest.skip("recorded with other versions of scikit-learn and SciPy")
    with threadpool_limits(1):  # as recorded: the learned distance follows BLAS's rounding
        answers = record.answers(call)
    assert list(answers) == list(RELEASED[call])
    for key, expected in RELEASED[call].items():
        ours, theirs = np.array(answers[key], float), np.array(expected, float)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7, err_msg=key)
