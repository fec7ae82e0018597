import gc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from mpi4py import MPI
from petsc4py import PETSc
from support import WORLD, irregular, norm, sines

import meshes
from paper_problems import ConvergenceError, InputError, Tracking
from paper_problems.langer2023.example import box, example
from paper_problems.langer2023.methods import COUPLED
from paper_problems.solvers import memory
from paper_problems.solvers.options import nested


@pytest.mark.parametrize(("cells", "error"), [(4, 0.301923), (8, 0.226453), (16, 0.161919)])
def test_errors_agree_with_an_independent_implementation(cells, error):
    assert example(3, cells).solve().error == pytest.approx(error, abs=1e-6)


@pytest.mark.parametrize(("regularization", "power"), [("energy", 1), ("l2", 2)])
def test_converges_to_the_exact_optimum(regularization, power):
    weight, eigenvalue = 0.003, 2 * np.pi**2
    share = 1 / (1 + weight * eigenvalue**power)
    errors = []
    for cells in (16, 32):
        domain = irregular(2, cells)
        solution = Tracking(domain, sines, regularization=regularization, weight=weight).solve()
        exact = share * sines(ufl.SpatialCoordinate(domain.mesh))
        errors.append(norm(solution.state - exact, domain))
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.2
    assert errors[1] < 2e-3
    assert solution.objective == pytest.approx((1 - share) / 8, rel=5e-3)
    assert norm(solution.control - eigenvalue * exact, domain) < 0.02 * eigenvalue * share


@pytest.fixture(scope="module")
def graded():
    domain = irregular(3, 6)
    for _ in range(2):
        midpoints = domain.points[domain.cell_nodes].mean(axis=1)
        domain = meshes.refine(domain, np.flatnonzero(midpoints.sum(axis=1) < 1.1))
    return domain, Tracking(domain, box, method="direct").solve()


@pytest.mark.parametrize(
    "method", [name for name in COUPLED if name not in ("direct", "multigrid")]
)
def test_all_solvers_agree(graded, method):
    domain, direct = graded
    solution = Tracking(domain, box, method=method, tolerance=1e-10).solve()
    assert norm(solution.state - direct.state, domain) < 1e-8
    assert solution.objective == pytest.approx(direct.objective, rel=1e-7)


@pytest.mark.parametrize("method", ["schur-lumped", "bramble-pasciak"])
def test_a_solver_with_a_python_context_frees_its_matrices(method, monkeypatch):
    holder, solve = PETSc.KSP().create(WORLD), COUPLED[method]

    def watched(system):
        holder.setOperators(system.weighted)
        return solve(system)

    monkeypatch.setitem(COUPLED, method, watched)
    example(2, 8, method=method).solve()
    matrix = holder.getOperators()[0]
    holder.destroy()
    gc.collect()
    PETSc.garbage_cleanup(WORLD)
    assert matrix.refcount == 1


def test_one_rank_agrees_with_many():
    serial, parallel = (Tracking(irregular(3, 10, c), box).solve() for c in (MPI.COMM_SELF, WORLD))
    assert parallel.method == "minres"
    assert parallel.objective == pytest.approx(serial.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("method", "most"),
    [("schur-lumped", 30), ("gmres", 73), ("minres", 73), ("bramble-pasciak", 60), ("nested", 20)],
)
def test_iterations_stay_bounded(method, most):
    is_warm = method == "nested"  # which cannot start cold
    solution = example(3, method=method, tolerance=1e-6, warm_start=is_warm).adapt(max_levels=4)
    assert max(level.iterations for level in solution.history) <= most
    assert 1.0 < solution.error * solution.dofs**0.25 < 1.08  # the paper has 1.03 to 1.05


@pytest.mark.serial  # the tests above run these methods in parallel, and test_red_green.py the rule
@pytest.mark.parametrize(
    ("method", "printed"),
    [("schur-plain", 52), ("schur-lumped", 23), ("gmres", 40), ("bramble-pasciak", 34)],
)
def test_the_printed_counts_of_level_3_need_the_tolerance_1e_5(method, printed):
    options = {"tracking_fieldsplit_adjoint_ksp_max_it": 12}
    counts = [
        example(3, method=method, tolerance=tolerance, warm_start=False, petsc_options=options)
        .adapt(max_levels=3, rule="red-green")
        .iterations
        for tolerance in (1e-5, 1e-6)
    ]
    assert abs(counts[0] - printed) <= 2 < counts[1] - printed


def test_the_schur_complement_takes_multigrid_on_request(graded):
    domain, direct = graded

    def distance(**inner):
        options = nested("tracking_adjoint_", inner)
        solution = Tracking(domain, box, method="schur-lumped", petsc_options=options).solve()
        return norm(solution.adjoint - direct.adjoint, domain) / norm(direct.adjoint, domain)

    # Factors do not heed a tolerance.
    exact = max(distance(pc_type="mg"), distance(ksp_rtol=1e-5))
    assert 10 * exact < distance(pc_type="mg", ksp_rtol=1e-5) < 1e-3


@pytest.mark.parametrize("kind", ["numpy", "ufl", "function", "regions"])
def test_every_kind_of_target_follows_the_refinement(kind):
    domain = meshes.Domain.from_mesh(create_unit_square(WORLD, 4, 4))  # has ghost cells
    x = ufl.SpatialCoordinate(domain.mesh)
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 1 + x[0] * x[1])
    domain.regions[::2] = 1
    domain.region_names = {"a": (0,), "b": (1,)}
    target = {
        "numpy": lambda x: 1 + np.prod(x[:2], axis=0),
        "ufl": fem.Constant(domain.mesh, 1.0) + x[0] * x[1],
        "function": function,
        "regions": {"a": function, "b": lambda x: 1 + np.prod(x[:2], axis=0)},
    }[kind]
    reference = Tracking(domain, lambda x: 1 + x[0] * x[1]).adapt(max_levels=3, theta=0)
    solution = Tracking(domain, target).adapt(max_levels=3, theta=0)
    assert solution.error == pytest.approx(reference.error, rel=1e-9)


@pytest.mark.parametrize(
    ("dim", "radius"),
    [*(pytest.param(2, r, marks=pytest.mark.serial) for r in (0.3, 0.01)), (3, 0.03)],
)
def test_converges_for_a_ball_that_the_mesh_does_not_follow(dim, radius):
    centre = np.array([0.31, 0.43, 0.57])[:dim, None]
    problem = Tracking(
        irregular(dim, 4), lambda x: np.linalg.norm(x[:dim] - centre, axis=0) < radius
    )
    solution = problem.adapt(max_dofs=15_000)
    size = np.sqrt(np.pi * radius**2 if dim == 2 else 4 / 3 * np.pi * radius**3)
    last = solution.history[-4:]
    assert solution.stopped_by == "max_dofs"
    assert solution.error < 0.4 * size
    # Each level halves h along the jump, where the error is of order h^(1/2).
    assert 0.35 < np.log2(last[0].error / last[-1].error) / 3 < 0.65


def test_more_ranks_than_cells():
    solution = Tracking(meshes.interval(2), 1.0).adapt(goal=0.01)
    assert solution.stopped_by == "goal"
    assert solution.error <= 0.01 < solution.history[-2].error


def test_recovered_control_converges():
    errors = []
    for cells in (6, 12):
        domain = irregular(2, cells)
        control = Tracking(domain, sines, regularization="energy", weight=0.01).recover_control()
        exact = sines(ufl.SpatialCoordinate(domain.mesh)) / (0.01 + 1 / (2 * np.pi**2))
        errors.append(norm(control - exact, domain) / norm(exact, domain))
    assert 0.8 < np.log2(errors[0] / errors[1]) < 1.3
    assert errors[1] < 0.12


def test_stops_before_a_level_that_would_not_fit(monkeypatch, caplog):
    monkeypatch.setattr(memory, "available_bytes", lambda: 0)
    monkeypatch.setattr(memory, "resident_bytes", lambda: 0)
    assert example(2).adapt(max_levels=3).stopped_by == "memory"
    assert "before level 2" in caplog.text


@pytest.mark.parametrize("method", ["minres", "bramble-pasciak", "schur-lumped", "one-field"])
def test_a_solver_that_gives_up_says_so(method):
    with pytest.raises(ConvergenceError, match="after 2 iterations") as failure:
        example(2, 8, method=method, petsc_options={"tracking_ksp_max_it": 2}).solve()
    assert not failure.value.solution.converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regularization": "energie"}, "Did you mean 'energy'"),
        ({"regularization": "l2", "weight": 0}, "weight: must be a positive"),
        ({"weight": 1}, "sets its own"),
        ({"target": [1, 2]}, "target: expected a scalar"),
        ({"target": lambda x: np.where(x[0] > 0.8, np.nan, 0)}, "target: is NaN"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        Tracking(meshes.square(4), **{"target": 1} | arguments).solve()
