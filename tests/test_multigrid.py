"""The solvers for large meshes find what a factorisation finds, also for hard data."""

import numpy as np
import pytest
from support import as_if_large, irregular, serial, solvers_that_run

import meshes
from paper_problems import (
    ControlConstrained,
    ConvergenceError,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
)
from paper_problems.optimise import thresholds
from paper_problems.solvers import memory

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


@pytest.mark.parametrize(
    ("mesh", "name"),
    [
        *(("hierarchy", name) for name in PROBLEMS if name != "source"),
        serial("hierarchy", "source"),  # "control" has the same cycle
        ("algebraic", "control"),
        # test_laws.py runs each class with GAMG in parallel.
        *(serial("algebraic", name) for name in PROBLEMS if name != "control"),
    ],
    indirect=["mesh"],
)
def test_multigrid_holds_under_a_contrast_and_a_small_weight(mesh, name, monkeypatch):
    problem = PROBLEMS[name](mesh, diffusion=CONTRAST, weight=1e-8)
    factorised = problem.solve()
    as_if_large(monkeypatch)
    monkeypatch.setitem(thresholds.PLAIN_START, 2, 500)
    with solvers_that_run() as solvers:
        found = problem.solve()
    assert found.solver == ("sweep" if name == "flux" else "multigrid")
    assert "smoother" in solvers and "cholesky" not in solvers
    assert ("gamg" in solvers) == (mesh.coarser is None)
    assert found.objective == pytest.approx(factorised.objective, rel=1e-6)
    size = meshes.parallel.extrema(mesh.comm, np.abs(factorised.state.x.array))[1]
    assert found.state.x.array == pytest.approx(factorised.state.x.array, abs=1e-5 * size)


def test_inexact_inner_solves_still_meet_the_tolerance(mesh, monkeypatch):
    problem = PROBLEMS["control"](mesh, diffusion="1 + x", weight=1e-2)
    factorised = problem.solve()
    as_if_large(monkeypatch)
    with solvers_that_run() as solvers:
        found = problem.solve()
    assert "smoother" in solvers and "cholesky" not in solvers
    assert found.method == "fieldsplit" and found.optimality < 1e-8
    assert found.control.x.array == pytest.approx(factorised.control.x.array, rel=1e-6, abs=1e-7)


GRAPHITE = {"diffusion": [[1500, 0, 0], [0, 1500, 0], [0, 0, 5]], "dirichlet": {"zmin": 20}}


@pytest.mark.serial
def test_state_constrained_solves_graphite_just_above_its_threshold():
    data = {"upper": 70, "weight": 1e-6, "neumann": 0, **GRAPHITE}
    found = StateConstrained(meshes.cube(17), "60 + 20 * x", **data).solve()
    assert found.solver == "multigrid"
    assert found.objective == pytest.approx(82.343, rel=1e-5)  # by the direct method


def plate():
    """Its cells are a thousand times as long as high, and its levels keep that shape."""
    domain = meshes.square(8)
    domain.points[:, 1] /= 1000
    return meshes.refine(meshes.refine(domain))


ON_A_PLATE = {"dirichlet": {"xmin": 20}, "neumann": 0, "weight": 1e-6, "discretisation": "lagrange"}


@pytest.mark.parametrize(("cls", "upper"), [(StateConstrained, 70), (ControlConstrained, 5e3)])
def test_multigrid_gives_way_on_thin_cells(cls, upper, monkeypatch):
    problem = cls(plate(), "60 + 20 * x", upper=upper, **ON_A_PLATE)
    factorised = problem.solve()
    as_if_large(monkeypatch, may_factorise=True)
    with solvers_that_run() as solvers:
        found = problem.solve()
    assert solvers >= {"smoother", "cholesky"}
    assert found.objective == pytest.approx(factorised.objective, rel=1e-6)


def test_multigrid_fails_plainly_where_no_factors_fit(monkeypatch):
    as_if_large(monkeypatch, may_factorise=True)
    monkeypatch.setattr(memory, "available_bytes", lambda: 0)
    with pytest.raises(ConvergenceError, match="would not fit in memory"):
        StateConstrained(plate(), "60 + 20 * x", upper=70, **ON_A_PLATE).solve()


def test_gamg_may_replace_the_cycle_for_one_field():
    domain = meshes.refine(meshes.refine(irregular(2, 8)))
    options = {"tracking_fieldsplit_adjoint_pc_type": "gamg"}
    with solvers_that_run() as solvers:
        found = Tracking(domain, "x - y", method="minres", petsc_options=options).solve()
    assert "gamg" in solvers
    direct = Tracking(domain, "x - y", method="direct").solve()
    assert found.objective == pytest.approx(direct.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "option", "value", "cause"),
    [
        ("minres", "fieldsplit_adjoint_pc_mg_levels", 3, "this mesh gives 2 levels"),
        ("multigrid", "pc_mg_levels", 3, "this mesh gives 2 levels"),
        ("multigrid", "pc_type", "gamg", "cannot coarsen a saddle point"),
    ],
)
def test_options_that_a_cycle_cannot_heed_are_refused(method, option, value, cause):
    domain = meshes.refine(meshes.refine(irregular(2, 8)))
    data = {
        "regularization": "l2",
        "method": method,
        "petsc_options": {f"tracking_{option}": value},
    }
    with pytest.raises(InputError, match=cause):
        Tracking(domain, "x - y", **data).solve()
