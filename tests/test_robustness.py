"""No solver's word is taken on trust, and ordinary data make none of them give up."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import nnls
from support import WORLD, irregular, norm, serial, sines

import meshes
from meshes.parallel import extrema
from paper_problems import (
    ControlConstrained,
    ConvergenceError,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
)
from paper_problems.gong2008.discretisation import Body
from paper_problems.gong2008.sensitivity import Sensitivity
from paper_problems.gong2008.weighted import WeightedProblem
from paper_problems.langer2023 import methods
from paper_problems.optimise.active_set import Newton
from paper_problems.solvers import memory

DATA = {
    Tracking: {"target": "x"},
    SourceRecovery: {"measured": "1 + x^2", "absorption": 2, "weight": 1e-3, "lower": 0},
    ControlConstrained: {"target": "x", "weight": 1e-3, "upper": 4},
    StateConstrained: {"target": "x", "weight": 1e-3, "upper": 0.2, "method": "lagrange"},
    FluxControl: {"target": sines, "weight": 1e-3},
}


@pytest.mark.parametrize(
    ("cls", "prefix"),
    [
        (Tracking, "tracking_"),
        (SourceRecovery, "source_recovery_state_"),
        (ControlConstrained, "control_constrained_state_"),
        (StateConstrained, "state_constrained_"),
        (FluxControl, "flux_control_fieldsplit_control_"),
    ],
)
def test_an_inexact_preconditioner_gets_a_krylov_method(cls, prefix):
    domain, options = irregular(2, 8), {prefix + "pc_type": "jacobi"}
    expected = cls(domain, **DATA[cls]).solve().objective
    assert cls(domain, petsc_options=options, **DATA[cls]).solve().objective == pytest.approx(
        expected
    )


@pytest.mark.parametrize("forced", [{"ksp_type": "preonly"}, {"ksp_atol": 1e3}])
@pytest.mark.parametrize(
    ("cls", "prefix"), [(Tracking, "tracking_"), (SourceRecovery, "source_recovery_state_")]
)
def test_a_solver_that_claims_convergence_is_checked(cls, prefix, forced):
    options = {prefix + key: value for key, value in (forced | {"pc_type": "jacobi"}).items()}
    with pytest.raises(InputError, match="pc_type 'jacobi' does not suit.*residual is large"):
        cls(irregular(2, 8), petsc_options=options, **DATA[cls]).solve()


def test_a_result_that_is_worse_than_no_control_is_not_converged(monkeypatch):
    def overshoot(system):
        outcome = methods.direct(system)
        system.state.scale(3)
        return outcome

    monkeypatch.setitem(methods.COUPLED, "direct", overshoot)
    with pytest.raises(ConvergenceError, match="without any control") as failure:
        Tracking(irregular(2, 8), "x").solve()
    assert not failure.value.solution.converged


@pytest.mark.parametrize(
    ("factor", "message"), [(1.5, "passes its bounds"), (-1, "without any control")]
)
def test_a_spoilt_control_is_not_converged(monkeypatch, factor, message):
    solve = Newton.solve

    def spoilt(newton, *arguments):
        optimum = solve(newton, *arguments)
        optimum.control.scale(factor)
        return replace(optimum, state=newton.problem.state(optimum.control))

    monkeypatch.setattr(Newton, "solve", spoilt)
    with pytest.raises(ConvergenceError, match=message):
        ControlConstrained(irregular(2, 6), **DATA[ControlConstrained]).solve()


def dense(matrix):
    return matrix.convert("dense", PETSc.Mat()).getDenseArray().copy()


@pytest.mark.parametrize("absorption", [serial(1e-3), serial(1e-5), 1e-7])
@pytest.mark.serial
def test_weak_absorption_against_dense_least_squares(absorption):
    data = {"outgoing": "y^2", "absorption": absorption, "weight": 1e-4, "lower": 0}
    serial = SourceRecovery(irregular(2, 8, MPI.COMM_SELF), **data)
    body = Body(serial.domain, serial)
    weighted = WeightedProblem(body, Sensitivity(body, serial), serial, None)
    problem = weighted.problem
    operator = dense(problem.operator.matrix)
    seen = np.flatnonzero(problem.misfit_matrix.getDiagonal().array)
    root = np.linalg.cholesky(dense(problem.misfit_matrix)[np.ix_(seen, seen)]).T
    response = root @ np.linalg.solve(operator, dense(problem.coupling))[seen]
    wanted = np.linalg.solve(root.T, problem.misfit_vector.array[seen])
    missing = wanted - root @ np.linalg.solve(operator, problem.load.array)[seen]
    effort = np.diag(np.sqrt(1e-4 * problem.controls.lumped.array))
    _, distance = nnls(np.vstack([response, effort]), np.pad(missing, (0, len(effort))))
    expected = (distance**2 + weighted.squared_size - wanted @ wanted) / 2
    assert SourceRecovery(irregular(2, 8), **data).solve().objective == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.serial
def test_fieldsplit_takes_a_tiny_weight():
    table = [[x, 0, 1e-6 * (1 + x)] for x in np.linspace(0, 1, 9)]
    data = {"detectors": table, "absorption": 100, "diffusion": 0.1, "lower": 0, "weight": 1e-12}
    found = [
        SourceRecovery(meshes.square(32), method=m, **data).solve()
        for m in ("fieldsplit", "direct")
    ]
    assert found[0].power == pytest.approx(found[1].power, rel=1e-6)
    assert max(found[0].inner_iterations) < 100


def test_energy_on_a_tenth_of_a_millimetre():
    costs = []
    for length in (1, 1e-4):
        domain = irregular(3, 5)
        domain.points[:] *= length
        problem = Tracking(
            meshes.refine(domain), 1, regularization="energy", weight=0.01 * length**2
        )
        costs.append(problem.solve().objective / length**3)
    assert costs[1] == pytest.approx(costs[0])


@pytest.mark.parametrize(("target", "objective"), [serial("x", 0.5), (3, 0), ("x^2 - y^2", 4 / 3)])
@pytest.mark.serial
def test_a_harmonic_flux_target_needs_no_control(target, objective):
    found = FluxControl(irregular(2, 8), target, weight=1e-3).solve()
    assert found.objective == pytest.approx(objective)
    assert norm(found.control, found.domain) < 1e-9


def test_a_large_bound_may_touch_zero():
    found = StateConstrained(
        meshes.square(16), 0, weight=1e-3, lower="1e4 * sin(pi*x) * sin(pi*y)"
    ).solve()
    assert extrema(WORLD, found.state.x.array)[1] == pytest.approx(1e4, rel=1e-3)


@pytest.mark.serial
def test_a_long_interval_takes_few_steps():
    found = StateConstrained(meshes.interval(5000), 1, weight=1e-4, upper=0.5).solve()
    assert found.objective == pytest.approx(0.179, rel=2e-3)  # the limit of coarser meshes
    assert found.iterations < 60


@pytest.mark.parametrize("method", [None, "minres"])
def test_a_strongly_graded_mesh(method):
    domain = meshes.square(52)
    domain.points[:, 0] **= 5
    found, direct = (Tracking(domain, "y > 0.5", method=m).solve() for m in (method, "direct"))
    assert found.objective == pytest.approx(direct.objective, rel=1e-6)
    assert found.iterations < 1000


@pytest.mark.parametrize("cls", [StateConstrained, Tracking])
@pytest.mark.parametrize("order", [1, -1])
def test_a_bound_by_region_is_the_tighter_one_on_the_interface(cls, order):
    domain = meshes.square(8)
    domain.regions[:] = domain.points[domain.cell_nodes].mean(axis=1)[:, 0] > 0.5
    domain.region_names = {"left": (0,), "right": (1,)}
    data = {"weight": 1e-6} if cls is StateConstrained else {}
    state = (
        cls(domain, 9, upper=dict([("left", 0.2), ("right", 0.5)][::order]), **data).solve().state
    )
    on_left = state.x.array[domain.cell_dofs(state.function_space)[domain.cells_in("left")]]
    assert extrema(WORLD, on_left)[1] == pytest.approx(0.2)


def test_equal_bounds_are_in_contact():
    found = StateConstrained(
        meshes.square(4), 1, weight=1e-3, lower=sines, upper=sines, method="lagrange"
    ).solve()
    assert found.contact_vertices == 9


def test_a_detector_finds_the_near_face_of_a_thin_body():
    domain = meshes.square(2)
    for _ in range(7):
        domain = meshes.refine(domain, domain.points[domain.cell_nodes][..., 1].max(axis=1) == 1)
    domain.points[:, 1] *= 0.01
    data = {
        "diffusion": 1e-3,
        "absorption": 50,
        "weight": 1,
        "lower": "1e4 * y",
        "upper": "1e4 * y",
    }
    fitted = (
        SourceRecovery(domain, detectors=[[0.5, 0, 1], [0.4, -1e-4, 1], [0.4, 0.01, 1]], **data)
        .solve()
        .fitted
    )
    assert fitted[1] == pytest.approx(fitted[0], rel=0.1) and fitted[2] > 1.5 * fitted[0]


def test_negative_light_gets_a_warning(caplog):
    data = {
        "absorption": 100,
        "diffusion": 0.01,
        "weight": 1,
        "lower": "x > 0.7",
        "upper": "x > 0.7",
    }
    SourceRecovery(meshes.square(4), detectors=[[0, 0, 1]], **data).solve()
    assert ("light is negative" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (lambda x: (x[0] > 0.3) * (x[0] < 0.7), "0.3 < x < 0.7"),
        (lambda x: (x[0] > 0.3) + (x[1] > 0.3), "x > 0.3 or y > 0.3"),
        (lambda x: ufl.sin(x[1]) * (x[0] > 0.3), "sin(y) * (x > 0.3)"),
    ],
)
def test_comparisons_count_as_numbers(function, formula):
    found, expected = (
        Tracking(irregular(2, 5), datum).solve().objective for datum in (function, formula)
    )
    assert found == pytest.approx(expected)


def test_a_mesh_in_single_precision():
    found, expected = (
        Tracking(create_unit_square(WORLD, 8, 8, dtype=kind), "x").adapt(max_levels=2).objective
        for kind in (np.float32, np.float64)
    )
    assert found == pytest.approx(expected)


def test_adapt_takes_a_lambda_that_holds_a_constant():
    domain = irregular(2, 4)
    height = fem.Constant(domain.mesh, 2.0)
    found, expected = (
        Tracking(domain, t).adapt(max_levels=3).error for t in (lambda x: height * x[0], "2 * x")
    )
    assert found == pytest.approx(expected)


@pytest.mark.serial
def test_a_disc_leaves_the_users_gmsh_model_alone():
    import gmsh

    expected = meshes.disc(0.3).num_cells
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.occ.addRectangle(5, 5, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.3)
        assert meshes.disc(0.3).num_cells == expected
        assert gmsh.model.getEntities(2) == [(2, 1)] and len(gmsh.model.mesh.getNodes()[0]) == 0
    finally:
        gmsh.finalize()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/memory.max": "900",
                "slurm/job/memory.stat": "anon 200\nfile 500",
                "slurm/job/step/memory.max": "max",
            },
        ),
        (
            "4:cpu,memory:/slurm/job",
            {
                "memory/slurm/memory.limit_in_bytes": "900",
                "memory/slurm/memory.stat": "rss 0\ntotal_rss 200",
            },
        ),
    ],
    ids=["v2", "v1"],
)
def test_the_memory_guard_sees_an_enclosing_control_group(tmp_path, line, files):
    contents = {"proc/self/cgroup": line, "proc/meminfo": "MemAvailable: 5 kB"}
    for name, text in (contents | {f"sys/fs/cgroup/{name}": files[name] for name in files}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.available_bytes(tmp_path) == 700
