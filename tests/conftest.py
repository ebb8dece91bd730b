import pytest

from almostexact.matching import search


@pytest.fixture(autouse=True)
def search_by_kernel(monkeypatch):
    """Or which search a small study takes would depend on the tests before it."""
    monkeypatch.setattr(search, "is_loaded", lambda _: True)
