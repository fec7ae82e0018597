"""The solvers for large meshes find what a factorisation finds, also for hard data."""

import numpy as np
import pytest
from support import irregular

import meshes
from paper_problems import (
    ControlConstrained,
    FluxControl,
    SourceRecovery,
    StateConstrained,
    Tracking,
    memory,
)
from paper_problems.liu2009 import problem as state_constrained
from paper_problems.solvers import elliptic, multigrid

CONTRAST = "1 + 999999 * ((x - 0.5)^2 + (y - 0.4)^2 < 0.06)"
MIXED = {"dirichlet": {"xmin": 0.05}, "neumann": {"ymax": 0}, "discretisation": "lagrange"}
PROBLEMS = {
    "control": lambda mesh, **data: ControlConstrained(
        mesh, "x - y", lower=0, upper="1000 * (1 + x)", **MIXED, **data
    ),
    "source": lambda mesh, **data: SourceRecovery(
        mesh, "1 + x^2 * y / 2", absorption=1, lower=0, **data
    ),
    "state": lambda mesh, **data: StateConstrained(mesh, "x - y", upper=0.1, **MIXED, **data),
    "flux": lambda mesh, **data: FluxControl(mesh, "x * y", nonlinearity="u^3", **MIXED, **data),
    "tracking": lambda mesh, **data: Tracking(mesh, "x - y", regularization="l2", **data),
}


@pytest.fixture(scope="module", params=["hierarchy", "algebraic"])
def mesh(request):
    if request.param == "hierarchy":
        return meshes.refine(meshes.refine(irregular(2, 8)))
    return irregular(2, 32)


def as_if_large(monkeypatch):
    monkeypatch.setattr(elliptic, "_FACTORISED_IN_PLANE", 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 50)
    monkeypatch.setattr(multigrid, "_FACTORISED", 200)
    monkeypatch.setitem(multigrid._ALGEBRAIC, "pc_gamg_coarse_eq_limit", 50)
    monkeypatch.setitem(state_constrained._FACTORISED, 2, 0)
    monkeypatch.setitem(state_constrained._PLAIN_START, 2, 500)


@pytest.mark.parametrize("name", PROBLEMS)
def test_multigrid_holds_under_a_contrast_and_a_small_weight(mesh, name, monkeypatch):
    problem = PROBLEMS[name](mesh, diffusion=CONTRAST, weight=1e-8)
    factorised = problem.solve()
    as_if_large(monkeypatch)
    found = problem.solve()
    assert found.method == {"state": "lagrange", "flux": "sweep"}.get(name, "multigrid")
    assert found.objective == pytest.approx(factorised.objective, rel=1e-6)
    size = meshes.parallel.extrema(mesh.comm, np.abs(factorised.state.x.array))[1]
    assert found.state.x.array == pytest.approx(factorised.state.x.array, abs=1e-5 * size)


def test_inexact_inner_solves_still_meet_the_tolerance(mesh, monkeypatch):
    problem = PROBLEMS["control"](mesh, diffusion="1 + x", weight=1e-2)
    factorised = problem.solve()
    as_if_large(monkeypatch)
    found = problem.solve()
    assert found.method == "fieldsplit" and found.optimality < 1e-8
    assert found.control.x.array == pytest.approx(factorised.control.x.array, rel=1e-6, abs=1e-7)


def test_lagrange_runs_where_the_mixed_method_would_not_fit(monkeypatch):
    mesh = irregular(2, 8)
    needs = [
        ControlConstrained.estimate_memory(2, mesh.num_cells, discretisation=name)
        for name in ("lagrange", "mixed")
    ]
    monkeypatch.setattr(memory, "available_bytes", lambda: np.mean(needs))
    monkeypatch.setattr(memory, "resident_bytes", lambda: 0)
    solution = ControlConstrained(mesh, "x - y", weight=1e-3).solve()
    assert solution.discretisation == "lagrange" and "would not fit in memory" in solution.reason
