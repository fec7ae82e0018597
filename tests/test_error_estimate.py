"""The error estimate of `OptimalControl`, against costs that it has not produced."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from known_costs import KNOWN
from mpi4py import MPI
from support import WORLD, irregular, serial, solve_text

import meshes
from paper_problems import ConvergenceError, OptimalControl
from paper_problems.estimate import rules
from paper_problems.solvers import policy

#: The factors that the manual's table has on these meshes, where it is beyond 1.15.
WORSE = {
    "a weight of 1e-8": 1.5,
    "a lower bound on the state": 2.5,
    "an outflow layer of width 1e-4": 1.7,
    "a plate of thickness 0.01": 1.6,
    "the same inside cells": 1.7,
    "boundary values that jump at two corners": 3,
}
ON_ALL_RANKS = {
    "three sensors in 3D",
    "a target that jumps inside cells",
    "a plate of thickness 0.01",
}


@pytest.mark.parametrize("name", [name if name in ON_ALL_RANKS else serial(name) for name in KNOWN])
def test_it_is_near_the_true_error(name):
    known = KNOWN[name]()
    solution = OptimalControl(known.mesh(8 if "3D" in name else 16), **known.keywords).solve()
    factor = WORSE.get(name, 1.15)
    assert 1 / factor < solution.error_estimate / abs(solution.objective - known.cost) < factor


LEFT_HELD = {"dirichlet": {"xmin": 0}, "neumann": 0}
ROBIN = {"robin": {"coefficient": 5, "value": 2}}
SMOOTH = {
    "boundary control": {**LEFT_HELD, "control_boundary": "xmax", "target": "x * y"},
    "boundary target": {**ROBIN, "boundary_target": {"xmax": "x * y"}},
    "Dirichlet control": {"control_dirichlet": "rest", "source": 20, "target": "x * y"},
    "boundary values": {"dirichlet": "sin(3 * x) + y^2", "target": 0, "reaction": 30},
    "actuators": {**ROBIN, "actuators": {"a": "exp(-9 * x^2)", "b": "y"}, "target": 4, "source": 9},
    "flux": {"flux_target": [1, 0.5], **ROBIN, "diffusion": [[2, 0.5], [0.5, 1]]},
    "flux at a tiny weight": {"flux_target": ["x * y", "x * y"], "weight": 1e-7},
    "a bound that varies": {"target": 1, "control_space": "P1", "control_upper": "1 + sin(7 * x)"},
    "no weight": {"target": "x - y", "weight": 0, "control_lower": -2, "control_upper": 2},
    "conductivity": {**LEFT_HELD, "diffusion": "1 + state^2", "target": 1, "source": 9},
    "radiation": {"neumann": "1 - state^4", "target": 1, "source": 9, "weight": 1},
}


@pytest.mark.serial
@pytest.mark.parametrize("name", SMOOTH)
def test_it_is_near_the_error_against_richardsons_limit(name):
    keywords = {"weight": 0.01} | SMOOTH[name]
    solution, coarse, fine = (
        OptimalControl(domain, **keywords).solve()
        for domain in (irregular(2, 16), meshes.square(24), meshes.square(48))
    )
    # The errors are of second order. The manual has up to 1.15 for such problems.
    limit = (4 * fine.objective - coarse.objective) / 3
    assert solution.error_estimate == pytest.approx(abs(solution.objective - limit), rel=0.15)


@pytest.mark.serial
@pytest.mark.parametrize(
    "keywords",
    [
        {"target_region": "x < 0.4"},
        {"control_region": "x < 0.4", "weight": 1e-3},
        {"actuators": {"strip": "abs(x - 0.3) < 0.025"}, "weight": 1e-4},
    ],
    ids=["target", "control", "actuator"],
)
def test_it_counts_an_edge_that_cuts_through_cells(keywords):
    """The second grid has that edge among its lines."""
    cut, aligned = (
        OptimalControl(meshes.square(cells), **{"target": 1, "weight": 0.01} | keywords).solve()
        for cells in (14, 80)
    )
    assert cut.error_estimate == pytest.approx(abs(cut.objective - aligned.objective), rel=0.3)


@pytest.mark.serial
def test_it_counts_a_sliver_that_conducts_badly():
    """The jump lies just before a vertex of the first grid, and on one of the second."""
    keywords = {"diffusion": "where(x < 0.37, 400, 1)", "dirichlet": {"xmin": 1, "xmax": 0}}
    cut, aligned = (
        OptimalControl(meshes.interval(n), 0, weight=1, **keywords).solve() for n in (32, 1000)
    )
    assert cut.error_estimate == pytest.approx(abs(cut.objective - aligned.objective), rel=0.3)


@pytest.mark.serial
def test_too_many_flat_cells_for_a_factorisation_get_a_line(monkeypatch):
    known = KNOWN["a plate of thickness 0.01"]()
    problem = OptimalControl(known.mesh(32), **known.keywords | {"weight": 1})
    assert problem.solve().details()["accuracy"] is None
    monkeypatch.setitem(policy.LARGEST_FACTORISED, "quadratic", (0, 0, 0))
    assert "may be far too small, since many cells are flat" in str(problem.solve())


@pytest.mark.serial
def test_it_counts_a_bound_between_the_vertices():
    """The peak lies in the middle of an edge of the first grid, and on a vertex of the second."""
    keywords = {"weight": 1, "state_lower": "1 - 4 * abs(x - 0.5)"}
    missed, met = (OptimalControl(meshes.interval(n), **keywords).solve() for n in (31, 400))
    assert met.objective == pytest.approx(24, rel=1e-4)  # a beam under a point load
    assert missed.error_estimate == pytest.approx(24 - missed.objective, rel=0.15)


@pytest.mark.serial
def test_it_does_not_depend_on_how_the_data_are_written():
    domain = irregular(2, 6)
    x = ufl.SpatialCoordinate(domain.mesh)
    identity = np.eye(2)[..., None]
    ways = [
        ("1 + x", "x * y", ["y", 0]),
        ([[1 + x[0], 0], [0, "1 + x"]], lambda x: x[0] * x[1], ufl.as_vector([x[1], 0])),
        (lambda x: identity * np.add(1, x[0]), lambda x: np.prod(x[:2], axis=0), ["y", 0]),
    ]
    first, *others = (
        OptimalControl(domain, target, weight=0.01, diffusion=diffusion, convection=flow).solve()
        for diffusion, target, flow in ways
    )
    for other in others:
        assert other.indicators == pytest.approx(first.indicators, rel=1e-6)


@pytest.mark.parametrize("dim", [serial(1), serial(2), 3])
def test_a_flux_may_be_written_with_the_normal(dim):
    domain = irregular(dim, 3)
    x = ufl.SpatialCoordinate(domain.mesh)
    by_normal = ufl.FacetNormal(domain.mesh)[0] * (x[0] + 3 * x[dim - 1] ** 2 + x[dim // 2])
    formula = "x + 3 * {}^2 + {}".format("xyz"[dim - 1], "xyz"[dim // 2])
    one, other = (
        OptimalControl(domain, 1, weight=0.01, neumann={"xmax": flux}).solve()
        for flux in (by_normal, formula)
    )
    assert one.indicators == pytest.approx(other.indicators, rel=1e-6)


@pytest.mark.serial
def test_a_matrix_may_have_a_row_without_the_state():
    one, other = (
        OptimalControl(
            irregular(2, 4), 1, weight=0.01, diffusion=[["1 + state", 0], [0, last]]
        ).solve()
        for last in (1, "1 + 1e-300 * state")
    )
    assert one.indicators == pytest.approx(other.indicators, rel=1e-6)


@pytest.mark.serial
def test_a_regions_function_is_not_called_without_points():
    mesh = meshes.square(4).mesh
    cells = np.arange(32, dtype=np.int32)
    is_left = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.5
    tags = dmesh.meshtags(mesh, 2, cells, (1 + is_left).astype(np.int32))
    domain = meshes.Domain.from_mesh(mesh, tags)
    one, other = (
        OptimalControl(domain, 1, weight=0.01, source={1: "x > 0.6", 2: left}).solve()
        for left in (lambda x: np.vectorize(abs)(x[0]), "x")
    )
    assert one.error_estimate == pytest.approx(other.error_estimate, rel=1e-6)


def test_data_that_hold_at_the_solvers_points_alone_cost_no_solution():
    domain = meshes.square(4)

    def at_vertices(x):
        if (np.abs(4 * np.asarray(x, float) - np.round(4 * x)) > 1e-9)[:, x[0] > 0.7].any():
            raise KeyError("no vertex")
        return np.full(x.shape[1], 0.5)

    element = basix.ufl.quadrature_element("triangle", degree=6)
    at_points = fem.Function(fem.functionspace(domain.mesh, element))
    plain = OptimalControl(domain, 1, weight=1e-3, state_upper=0.5).solve()
    for keywords in ({"state_upper": at_vertices}, {"state_upper": 0.5, "source": at_points}):
        solution = OptimalControl(domain, 1, weight=1e-3, **keywords).solve()
        assert solution.objective == pytest.approx(plain.objective)
        assert solution.error_estimate is None


@pytest.mark.serial
def test_it_follows_the_units():
    """A 2 cm plate of copper near 300 K is the unit square near 0."""
    plain = OptimalControl(irregular(2, 8), 1, weight=1e-3, control_upper=9).solve()
    plate = irregular(2, 8)
    plate.points[:] *= 0.02
    power = 400 / 0.02**2
    keywords = {"diffusion": 400, "dirichlet": 300, "control_upper": 9 * power}
    real = OptimalControl(plate, 301, weight=1e-3 / power**2, **keywords).solve()
    assert real.indicators == pytest.approx(0.02**2 * plain.indicators, rel=1e-5)


@pytest.mark.parametrize("cells", [1, 6])
def test_ranks_and_ghost_cells_change_nothing(cells):
    """With one square, a third rank has no cell."""
    keywords = {
        "target": 1,
        "weight": 1e-3,
        "state_upper": 0.9,
        "robin": ROBIN["robin"] | {"value": 0},
    }
    shared, alone = (
        OptimalControl(
            dmesh.create_unit_square(comm, cells, cells, ghost_mode=dmesh.GhostMode.shared_facet),
            **keywords,
        ).solve()
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert shared.error_estimate == pytest.approx(alone.error_estimate, rel=1e-5)
    assert shared.error_estimate > 0


@pytest.mark.serial
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_no_rule_depends_on_the_order_of_the_corners(dim):
    slopes = np.array([3.0, -2, 7, 0.5])[: dim + 1]
    for rule in (rules.survey_rule(dim), rules.correction_rule(dim)):
        one, other = (
            rule.weights @ np.sin(9 * rule.points @ each) for each in (slopes, np.roll(slopes, 1))
        )
        assert one == pytest.approx(other, abs=1e-12)


def _case(cells, more=""):
    mesh = f'mesh = {{ shape = "square", cells = {cells} }}'
    return f'problem = "optimal-control"\n{mesh}\n[data]\ntarget = 1\nweight = 1e-3\n{more}'


@pytest.mark.serial
def test_the_summary_says_when_the_mesh_is_too_coarse(folder, no_pictures, capsys):
    coarse = solve_text(folder, _case(6))
    share = 1 - KNOWN["a constant target"]().cost / coarse["objective"]
    line = f"the mesh is too coarse: the objective is off by about {share:.0%}"
    assert line in capsys.readouterr().out
    assert coarse["accuracy"] in (folder / "out/summary.html").read_text()
    indicators = meshes.read(folder / "out/fields/indicator.pvd").arrays["indicator"]
    assert indicators.mean(axis=1).sum() == pytest.approx(coarse["error_estimate"], rel=0.1)
    assert solve_text(folder, _case(9))["accuracy"] is None
    assert "coarse" not in capsys.readouterr().out


@pytest.mark.serial
@pytest.mark.parametrize(
    "keywords",
    [
        {"target": 0},
        {"target": 293.15, "dirichlet": 293.15},
        {"sensors": [[0.3, 0.4, 293.15]], "dirichlet": 293.15},
    ],
)
def test_rounding_is_no_sign_of_a_coarse_mesh(keywords):
    solution = OptimalControl(irregular(2, 6), weight=1e-3, **keywords).solve()
    assert solution.error_estimate == 0 and "coarse" not in str(solution)


@pytest.mark.serial
def test_a_problem_in_time_says_that_it_has_none(folder, no_pictures, capsys):
    summary = solve_text(folder, _case(4, "duration = 1\nsteps = 2"))
    assert summary["error_estimate"] is None
    assert "a problem in time has no error estimate" in capsys.readouterr().out
    assert not list(folder.glob("out/fields/indicator*"))


@pytest.mark.serial
def test_a_failed_solve_has_none():
    options = {"optimal_control_max_it": 1}
    problem = OptimalControl(
        irregular(2, 6), 1, weight=1e-3, state_upper=0.5, petsc_options=options
    )
    with pytest.raises(ConvergenceError) as failure:
        problem.solve()
    assert failure.value.solution.error_estimate is None


@pytest.mark.serial
def test_data_that_end_just_before_the_boundary_cost_no_solution():
    """Only the estimate looks so near the corner."""

    def with_gap(x):
        return np.where(x[0] + x[1] < 0.005, np.nan, 1)

    def refusing(x):
        if np.isnan(with_gap(x)).any():
            raise ValueError("out of range")
        return with_gap(x)

    whole, gapped, refused = (
        OptimalControl(meshes.square(4), target, weight=1e-3) for target in (1, with_gap, refusing)
    )
    assert gapped.solve().error_estimate == pytest.approx(whole.solve().error_estimate)
    solution = refused.adapt(max_levels=2)
    assert solution.objective == pytest.approx(whole.solve().objective)
    assert (solution.error_estimate, solution.stopped_by) == (None, "no_estimate")
    assert "no error estimate" in str(solution)
