"""The core's tests need no Firedrake. ``./run test core`` runs them on the installed wheel."""

import matplotlib
import pytest
from hypothesis import settings

from goed_fd._core import placement
from goed_fd._core.search import choose, iterated

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def without_enumeration(monkeypatch):
    """The default search and prove= would try every design of so small a problem."""
    monkeypatch.setattr(choose, "_QUICK_SECONDS", 0.0)
    monkeypatch.setattr(placement, "MAX_SECONDS", 0.0)
    monkeypatch.setattr(iterated, "_SECONDS", 0.0)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
