import gc

import numpy as np
import pytest

from almostexact.matching import search

gc.set_threshold(
    50_000
)  # the libraries hold millions of objects, which each full collection visits


@pytest.fixture(autouse=True)
def search_by_kernel(monkeypatch):
    """Or which search a small study takes would depend on the tests before it."""
    monkeypatch.setattr(search, "is_loaded", lambda _: True)


@pytest.fixture(autouse=True)
def usual_floating_point_errors():
    """dame-flame makes numpy raise on all of them, for the rest of the process."""
    with np.errstate():
        yield
