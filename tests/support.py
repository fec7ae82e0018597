"""Irregular meshes, norms and case files for the tests."""

import json
import math
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from petsc4py import PETSc

import meshes
from meshes.geometry import midpoints
from meshes.parallel import on_root
from paper_problems.cases.casefile import read_case
from paper_problems.cases.run import solve_case
from paper_problems.solvers import assembly, fallback, multigrid, policy

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]


def serial(*values):
    """Parameters that add nothing on more ranks."""
    return pytest.param(*values, marks=pytest.mark.serial)


def irregular(dim, cells, comm=WORLD):
    """The unit box with its inner vertices moved, alike on any number of ranks."""
    domain = (meshes.interval, meshes.square, meshes.cube)[dim - 1](cells, comm)
    x = domain.points
    phase = x @ np.array([[91.7, 37.1, 53.3], [47.9, 83.1, 29.7], [61.3, 23.9, 97.1]])[:dim, :dim]
    x += 0.15 / cells * np.sin(cells * phase) * (np.abs(x - 0.5) < 0.5 - 1e-9)
    return domain


def wedge(cells, comm=WORLD):
    """The polygon (0, 0), (3, 0), (0.9, 0.7), (0, 0.7), whose slanted side is x/3 + y = 1."""
    domain = irregular(2, cells, comm)
    domain.points[:, 1] *= 0.7
    domain.points[:, 0] *= 3 * (1 - domain.points[:, 1])
    return domain


def centres(domain):
    """The midpoints of all ranks' cells, in an order that does not depend on the ranks."""
    found = np.concatenate(domain.comm.allgather(midpoints(domain)))
    return found[np.lexsort(found.round(10).T)]


def norm(expression, domain):
    return assembly.norm(expression, ufl.dx(domain.mesh, degree=8))


def sines(x):
    return math.prod(ufl.sin(ufl.pi * coordinate) for coordinate in x)


def as_if_large(monkeypatch, may_factorise=False):
    """Lower limits make a mesh of a thousand vertices stand in for one of a million."""
    if not may_factorise:
        monkeypatch.setattr(fallback, "_LARGEST", 0)
    sizes = {"state": 0, "coupled": 0, "tracking": 0, "stage": 0, "coarsest": 200}
    for system, size in sizes.items():
        monkeypatch.setitem(policy.LARGEST_FACTORISED, system, (size,) * 3)
    monkeypatch.setattr(multigrid, "_COARSEST", 50)
    monkeypatch.setattr(policy, "factorises_in_time", lambda *_: False)


#: Events of PETSc's log that show what has run. A smoother stands for any multigrid cycle.
EVENTS = {
    "smoother": "MatSOR",
    "gamg": "PCSetUp_GAMG+",
    "cholesky": "MatCholFctrNum",
    "lu": "MatLUFactorNum",
}


@contextmanager
def solvers_that_run():
    """Gives a set, which after the block has the names of the `EVENTS` that occurred in it."""

    def counts():
        return {
            name: PETSc.Log.Event(event).getPerfInfo()["count"] for name, event in EVENTS.items()
        }

    PETSc.Log.begin()
    before = counts()
    seen = set()
    yield seen
    seen.update(WORLD.allreduce([name for name, count in counts().items() if count > before[name]]))


def solve_text(folder, text, resume=False):
    """The summary of a case file with this text."""
    on_root(WORLD, lambda: (folder / "case.toml").write_text(text))
    return solve_file(folder / "case.toml", folder / "out", resume)


def solve_file(path, out, resume=False):
    assert solve_case(read_case(path), out, resume) == 0
    return WORLD.bcast(on_root(WORLD, lambda: json.loads((out / "summary.json").read_text())))
