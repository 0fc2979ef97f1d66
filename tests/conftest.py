"""Every test runs on as many ranks as pytest itself does, unless it is marked ``serial``.

In a run of the whole suite, two and three ranks take the tests in turn, but both run the files in ``ON_ALL_RANKS``.
"""

import importlib
import tempfile

import matplotlib
import pytest
from hypothesis import settings
from mpi4py import MPI

from paper_problems import tracer

collect_ignore = ["core"]  # ./run test core runs those, without Firedrake
ON_ALL_RANKS = {"test_instruments.py", "test_locate.py", "test_parallel.py", "test_joint.py"}

importlib.import_module("irksome")  # it wants to come after Firedrake, and before UFL has worked on any form
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    """Give each process a temporary folder of its own: in pytest's shared one, they race to clear out earlier runs."""
    if MPI.COMM_WORLD.size > 1 or config.option.basetemp is None:
        own = tempfile.TemporaryDirectory(prefix="goed_fd-tests-")
        config.option.basetemp = own.name
        config.add_cleanup(own.cleanup)


def pytest_collection_modifyitems(config, items):
    ranks = MPI.COMM_WORLD.size
    if "gadopt" not in config.option.markexpr:  # ./run test 2026.4 asks for these, where G-ADOPT is installed
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("gadopt")])
        items[:] = [item for item in items if not item.get_closest_marker("gadopt")]
    if ranks > 1:
        left_out = [item for item in items if item.get_closest_marker("serial")]
        if not config.option.file_or_dir:
            in_turn = [item for item in items if item not in left_out and item.path.name not in ON_ALL_RANKS]
            left_out += in_turn[ranks % 2 :: 2]
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]
        for item in items:
            item.add_marker(pytest.mark.parallel(ranks))


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def small():
    """The tracer problem on 64 unknowns, with 16 candidates."""
    return tracer(7, 4)
