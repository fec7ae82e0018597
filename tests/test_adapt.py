"""`OptimalControl.adapt`: what it gains, what it carries to the next mesh, and when it stops."""

import numpy as np
import pytest
from dolfinx import fem
from known_costs import fin, sensors
from mpi4py import MPI
from support import WORLD, irregular, serial, solve_text

import meshes
from paper_problems import InputError, OptimalControl
from paper_problems.optimal_control import room

L_SHAPE = {"source": 1, "target": 0, "weight": 1}
#: Extrapolated from regular grids of up to 512 cells per side, in `benchmarks/error_estimate.py`.
L_SHAPE_COST = 1.619547e-4


@pytest.mark.serial
def test_on_the_l_shape_the_error_falls_like_one_over_the_vertices():
    def order(**limits):
        levels = (
            OptimalControl(meshes.l_shape(8), **L_SHAPE).adapt(max_dofs=13_000, **limits).history
        )
        rows = np.array([(each.dofs, L_SHAPE_COST - each.objective) for each in levels])
        return np.polyfit(*np.log(rows[rows[:, 0] > 800].T), 1)[0]

    assert order() == pytest.approx(-1, abs=0.05)
    assert order(theta=0) > -0.8


@pytest.mark.serial
def test_in_space_it_needs_a_fraction_of_the_vertices():
    known = sensors(3)
    uniform = OptimalControl(meshes.cube(20), **known.keywords).solve()
    adapted = OptimalControl(meshes.cube(4), **known.keywords).adapt(max_dofs=uniform.dofs / 3)
    assert abs(adapted.objective - known.cost) < abs(uniform.objective - known.cost)


@pytest.mark.parametrize(
    ("mesh", "keywords"),
    [
        (meshes.l_shape, L_SHAPE),  # its cells come in equal pairs
        (meshes.cube, {"target": 1, "weight": 1e-3, "control_upper": 9}),
    ],
    ids=["l-shape", "cube"],
)
def test_the_levels_are_those_of_one_rank(mesh, keywords):
    shared, alone = (
        OptimalControl(mesh(4, comm), **keywords).adapt(max_levels=3).history
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert [each.cells for each in shared] == [each.cells for each in alone]
    assert shared[-1].objective == pytest.approx(alone[-1].objective, rel=1e-9)
    assert shared[-1].cells > 2 * shared[0].cells


@pytest.mark.parametrize(
    "keywords",
    [
        serial({"control_upper": 9, "weight": 1e-5}),
        serial({"state_upper": 0.8, "control_upper": 18}),
        serial({"source": "-10 * state^3"}),
    ],
    ids=["active-set", "interior-point", "nonlinear"],
)
def test_each_level_starts_from_the_last(keywords):
    keywords = {"target": 1, "weight": 1e-3} | keywords
    warm = OptimalControl(irregular(2, 12), **keywords).adapt(max_levels=3)
    cold = OptimalControl(warm.domain, **keywords).solve()
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7)
    assert warm.iterations < cold.iterations


@pytest.mark.serial
def test_a_control_on_a_bound_that_varies_starts_on_that_bound():
    """Its old values lie beyond the other bound in many new cells. From there it is far."""
    box = {"control_lower": "sin(7 * x)", "control_upper": "sin(7 * x) + 0.1"}
    keywords = {"target": 1, "weight": 1e-3, "method": "interior-point", **box}
    warm = OptimalControl(irregular(2, 12), **keywords).adapt(max_levels=3)
    assert warm.iterations < 1.5 * OptimalControl(warm.domain, **keywords).solve().iterations


@pytest.mark.serial
def test_a_goal_holds_in_a_thin_plate_whose_cells_bisection_makes_obtuse():
    known = fin(0.01)
    plate = meshes.square(6)
    plate.points[:, 1] *= 0.01
    solution = OptimalControl(plate, **known.keywords).adapt(goal=2e-3 * known.cost)
    assert solution.stopped_by == "goal"
    assert solution.error_estimate == pytest.approx(solution.objective - known.cost, rel=0.15)


@pytest.mark.parametrize(
    "part", ["x < 0.49 and y < 1e-6", serial(lambda x: (x[0] < 0.49) & (x[1] < 1e-6))]
)
def test_a_boundary_target_keeps_the_facets_of_the_first_mesh(part):
    """Three of the eight lie within it. A control this costly leaves half their length as cost."""
    keywords = {"boundary_target": {part: 1}, "dirichlet": {"ymax": 0}, "neumann": 0}
    solution = OptimalControl(meshes.square(8), weight=1e6, **keywords).adapt(max_levels=3, theta=0)
    assert solution.objective == pytest.approx(3 / 16, rel=1e-5)
    assert set(solution.inflow) == {"xmin", "xmax", "ymin", "ymax"}


def _linear(domain):
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])
    return function


@pytest.mark.serial
@pytest.mark.parametrize(
    "keywords_with",
    [
        lambda datum: {"control_upper": datum, "control_target": datum},
        lambda datum: {"actuators": {"a": datum}},
        lambda datum: {"boundary_target": {"xmax": datum}, "neumann": {"xmax": 0}},
        lambda datum: {"reaction": lambda x, state: datum * state**2},
    ],
    ids=["control", "actuators", "boundary_target", "law"],
)
def test_a_function_of_the_first_mesh_follows_to_the_others(keywords_with):
    def solved(domain):
        return OptimalControl(domain, 1, weight=1e-3, **keywords_with(_linear(domain)))

    adapted = solved(irregular(2, 4)).adapt(max_levels=3)
    assert adapted.objective == pytest.approx(solved(adapted.domain).solve().objective, rel=1e-7)


def _case(adapt, more=""):
    mesh = 'mesh = { shape = "l-shape", cells = 8 }'
    data = f"source = 1\ntarget = 0\nweight = 1\n{more}"
    return f'problem = "optimal-control"\n{mesh}\n[data]\n{data}\n[adapt]\n{adapt}'


def test_a_case_stops_at_its_goal_and_resumes_for_a_finer_one(folder, no_pictures):
    first = solve_text(folder, _case("goal = 2e-5"))
    resumed = solve_text(folder, _case("goal = 5e-6"), resume=True)
    *earlier, last = levels = resumed["levels"]
    assert resumed["stopped_by"] == "goal" and last["error"] <= 5e-6 < earlier[-1]["error"]
    assert (last["error"], last["objective"]) == (resumed["error_estimate"], resumed["objective"])
    assert levels[0] == first["levels"][0]
    assert last["error"] == pytest.approx(L_SHAPE_COST - last["objective"], rel=0.2)
    whole = OptimalControl(meshes.l_shape(8), **L_SHAPE).adapt(goal=5e-6).history
    assert [each["cells"] for each in levels] == [each.cells for each in whole]


@pytest.mark.serial
def test_a_problem_in_time_is_refused(folder):
    with pytest.raises(InputError, match="adapt: a problem in time has no error estimate"):
        solve_text(folder, _case("max_levels = 2", "duration = 1\nsteps = 2"))


@pytest.mark.serial
def test_a_level_that_would_not_fit_leaves_the_last_one(monkeypatch):
    monkeypatch.setattr(room, "stationary", lambda _, mesh: 1e18 if mesh.num_cells > 200 else 0)
    solution = OptimalControl(meshes.l_shape(8), **L_SHAPE).adapt(max_levels=9)
    assert solution.stopped_by == "memory" and 96 < solution.domain.num_cells <= 200
