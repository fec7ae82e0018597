import gc
import os
import sys
from contextlib import nullcontext

import compiler
import pytest
from hypothesis import settings

import paper_problems  # noqa: F401  (sets up MPI before it loads)

from mpi4py import MPI  # isort: skip

os.environ.setdefault("OMP_NUM_THREADS", "1")  # on matrices this small, BLAS's threads only wait

WORLD = MPI.COMM_WORLD
#: These start first, or one process would still be at them long after the other has ended.
LONGEST = {"test_command_line.py", "test_random_problems.py"}


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)
    if WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


def pytest_collection_finish():
    """The modules and tests stay to the end, so no search for garbage needs to visit them."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if WORLD.rank > 0:
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115, PTH123


def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting."""
    if report.failed and WORLD.size > 1:
        print(
            f"\nrank {WORLD.rank}: {report.nodeid}\n{report.longrepr}", file=sys.stderr, flush=True
        )
        WORLD.Abort(1)


@pytest.fixture(scope="session", autouse=True)
def quicker_compiler():
    with compiler.shared_work():
        yield


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    yield WORLD.bcast(tmp_path)
    WORLD.Barrier()


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("paper_problems.output.results.draw", lambda *_: [])
    monkeypatch.setattr("paper_problems.output.drawing.prepared", nullcontext)


@pytest.fixture
def no_estimate(monkeypatch):
    """For tests of other things, since each new law of the state would be compiled for it."""
    from paper_problems.estimate.estimate import Estimate

    def none(p1, *_):
        return Estimate.none(p1.states.equation.domain.num_owned_cells)

    monkeypatch.setattr(Estimate, "of", none)


settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
