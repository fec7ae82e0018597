"""Random combinations of all keywords of `OptimalControl`, on irregular meshes."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_problems import (
    CONTROLS,
    Frame,
    RandomProblem,
    least_violation,
    residuals,
)
from support import as_if_large, solvers_that_run

from paper_problems import InputError, OptimalControl
from paper_problems.model.ufl_functions import needs_state
from paper_problems.solvers.assembly import integrate

pytestmark = pytest.mark.filterwarnings("ignore:weight. other amplitudes", "ignore:time_scheme")

CELLS = {1: 40, 2: 9, 3: 4}
NOT_DRAWN = {"mesh", "method", "tolerance", "petsc_options", "noise", "guess"}
OF_TIME = {"duration", "steps", "initial", "capacity", "final_target", "time_scheme"}


def seeds(dim, first, count, parallel=0):
    """The kinds of control take turns. Only the first few seeds run on several ranks too."""
    return [
        pytest.param(dim, seed, marks=[] if seed < first + parallel else [pytest.mark.serial])
        for seed in range(first, first + count)
    ]


SMALL = [*seeds(2, 0, 30, parallel=5), *seeds(1, 30, 15, parallel=1), *seeds(3, 46, 10, parallel=1)]
#: From this seed on, some coefficients depend on the state.
FIRST_NONLINEAR = 200
NONLINEAR = [*seeds(2, 216, 20, parallel=1), *seeds(3, 201, 1)]
#: From this seed on they are in time: at first linear, and a hundred later nonlinear.
FIRST_IN_TIME = 300
IN_TIME = [
    *seeds(2, 300, 3),
    *seeds(2, 303, 6, parallel=1),
    *seeds(2, 309, 16, parallel=1),
    *seeds(1, 330, 10),
    *seeds(3, 343, 2),
]
NONLINEAR_IN_TIME = [*seeds(2, 402, 2), *seeds(2, 404, 3, parallel=1), *seeds(2, 409, 1)]


@cache
def drawn(dim, seed, cells=None):
    is_in_time = seed >= FIRST_IN_TIME
    is_nonlinear = seed >= (FIRST_IN_TIME + 100 if is_in_time else FIRST_NONLINEAR)
    cells = cells or (2 * CELLS[dim] // 3 if is_in_time else CELLS[dim])
    problem = RandomProblem(seed, dim, cells, is_nonlinear=is_nonlinear, is_in_time=is_in_time)
    return problem.with_state_bounds()


def has_state(datum):
    return any(map(has_state, datum.values())) if isinstance(datum, dict) else needs_state(datum)


def assert_optimal(problem, solution):
    found = residuals(problem, solution)
    assert found["control bounds"] == 0
    assert found["state"] < 1e-9
    # Outer steps end on the duality gap alone, which goes with the gradient's square.
    assert found["gradient"] < (1e-4 if solution.is_local else 1e-6)
    assert found.get("state bounds", 0) < 1e-8
    assert found.get("complementarity", 0) < 1e-5
    assert solution.optimality < 1e-8
    terms = [*solution.balance.values(), *solution.inflow.values()]
    assert abs(solution.balance["sum"]) < 1e-8 * max(map(abs, terms))


@pytest.mark.serial
def test_the_nonlinear_draws_have_each_keyword():
    keywords = [drawn(*case.values).keywords() for case in NONLINEAR]
    assert set().union(*keywords) == set(OptimalControl.declared()) - NOT_DRAWN - OF_TIME
    nonlinear = {key for each in keywords for key in each if has_state(each[key])}
    assert nonlinear == set(OptimalControl.OF_THE_STATE)


@pytest.mark.serial
@pytest.mark.parametrize(("cases", "left_out"), [(SMALL, OF_TIME), (IN_TIME, set())])
def test_the_draws_have_each_keyword_with_each_kind_of_control(cases, left_out):
    keywords = [drawn(*case.values).keywords() for case in cases]
    others = set(OptimalControl.declared()) - NOT_DRAWN - set(CONTROLS) - left_out
    assert set().union(*keywords) == others | set(CONTROLS[1:])
    for kind in CONTROLS[1:]:
        with_kind = set().union(*(each for each in keywords if kind in each))
        assert others - with_kind <= {"control_space", "target_region"}, kind
    assert sum(each["weight"] == 0 for each in keywords) >= 5


@pytest.mark.parametrize(("dim", "seed"), SMALL + NONLINEAR + IN_TIME + NONLINEAR_IN_TIME)
def test_the_optimality_conditions_hold(dim, seed):
    problem = drawn(dim, seed).build()
    solution = problem.solve()
    assert_optimal(problem, solution)
    assert solution.error_estimate is None if problem.duration else solution.error_estimate > 0
    own = solution.amplitudes or solution.control
    if problem.duration and not solution.actuators:
        own = [solution.control_at(step + 1) for step in range(problem.steps)]
    assert problem.objective(own) == pytest.approx(solution.objective, rel=1e-10)


@pytest.mark.parametrize(("dim", "seed"), [*seeds(2, 305, 10, parallel=1), *seeds(2, 403, 2)])
def test_the_gradient_in_time_is_the_difference_of_the_objective(dim, seed):
    """In the direction that changes one step's control by a constant."""
    problem = RandomProblem(seed, dim, 6, is_nonlinear=seed > 400, is_in_time=True).build()
    control = np.random.default_rng(seed).uniform(0.5, 1, problem.steps)
    change = 1e-4 * (np.arange(problem.steps) == 1)

    def given(values):
        return dict.fromkeys(problem.actuators, values) if problem.actuators else values

    gradient = problem.gradient(given(control))
    if problem.actuators:
        in_step = sum(by_step[1] for by_step in gradient.values())
    else:
        space = problem._discretised()[0].p1.controls.space
        in_step = integrate(
            gradient[1] * space.function(space.admissible.constant(1)) * space.measure
        )
    ends = [problem.objective(given(control + sign * change)) for sign in (1, -1)]
    derivative = 1e-4 * in_step * problem.duration / problem.steps
    assert derivative == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-6)


@pytest.mark.parametrize(
    "frame", [Frame(pace=1e-3), Frame(20, 300, 400, pace=1e5)], ids=["fast", "slow, in kelvin"]
)
@pytest.mark.parametrize(
    ("dim", "seed"), [*seeds(2, 310, 10), *seeds(1, 330, 5), *seeds(2, 404, 1)]
)
def test_the_unit_of_time_changes_nothing(dim, seed, frame):
    """A misfit at instants does not grow with the duration, so it goes with no other."""
    original = drawn(dim, seed)
    keywords = original.keywords()
    if {"sparsity", "control_dirichlet"} <= keywords.keys() or original.is_nonlinear:
        frame = replace(frame, offset=0)
    is_at_instants = "sensors" in keywords
    integrated = ["target", "boundary_target", "flux_target", "target_region"]
    changes = dict.fromkeys(integrated if is_at_instants else ["final_target"])
    before = original.build(**changes).solve()
    problem = original.build(frame, **changes)
    if is_at_instants:
        problem.weight /= frame.pace
        problem.sparsity /= frame.pace
    factor = frame.size**2 * (1 if is_at_instants else frame.pace)
    assert problem.solve().objective == pytest.approx(factor * before.objective, rel=1e-7)


@pytest.mark.parametrize(("dim", "seed"), [*seeds(2, 315, 5, parallel=1), *seeds(2, 340, 3)])
def test_the_iterative_solvers_find_the_same_optimum_in_time(dim, seed, monkeypatch):
    problem = drawn(dim, seed, 12).build()
    by_factors = problem.solve()
    as_if_large(monkeypatch, may_factorise=True)
    with solvers_that_run() as solvers:
        solution = problem.solve()
    assert solvers & {"gamg", "smoother"} or by_factors.solver != solution.solver
    assert solution.objective == pytest.approx(by_factors.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("dim", "seed"), [*seeds(2, 0, 10, 1), *seeds(1, 30, 5), *seeds(3, 46, 5), *seeds(2, 216, 5)]
)
def test_the_gradient_is_the_difference_of_the_objective(dim, seed):
    """Away from zero a linear problem's cost is quadratic, so a central difference is exact."""
    problem = drawn(dim, seed).build()
    solution = problem.solve()
    random = np.random.default_rng(seed)
    step = 1e-4 if solution.is_local else 1
    if solution.actuators:
        control, direction = random.uniform(
            [[1], [-0.5]], [[2], [0.5]], (2, len(solution.actuators))
        )
        control[0] *= -1
        direction *= step
        derivative = problem.gradient(control) @ direction
        ends = control + direction, control - direction
    else:
        is_constant = solution.control.ufl_element().degree == 0
        element = ("DG", 0) if is_constant else ("Lagrange", 1)
        space = fem.functionspace(problem.domain.mesh, element)
        control, direction, *ends = (fem.Function(space) for _ in range(4))
        control.interpolate(lambda x: np.where(np.sin(9 * x[0] + 1) > 0, 1 + x[1], -2))
        direction.interpolate(lambda x: step * np.cos(7 * x[0] - 5 * x[1]) / 2)
        for end, sign in zip(ends, (1, -1), strict=True):
            end.x.array[:] = control.x.array + sign * direction.x.array
        gradient = problem.gradient(control)
        if problem.control_dirichlet:  # a vertex with a given value cannot move
            direction.x.array[gradient.x.array == 0] = 0
        derivative = integrate(ufl.inner(gradient, direction) * solution.control_measure)
    difference = (problem.objective(ends[0]) - problem.objective(ends[1])) / 2
    assert derivative == pytest.approx(difference, rel=1e-6 if solution.is_local else 1e-8)


@pytest.mark.parametrize(
    "frame",
    [Frame(is_mirrored=True), Frame(size=1e-6, stiffness=3e7), Frame(20, 300, 400)],
    ids=["mirrored", "tiny and stiff", "kelvin"],
)
@pytest.mark.parametrize(("dim", "seed"), [*seeds(2, 10, 10), *seeds(1, 35, 5), *seeds(3, 51, 2)])
def test_mirroring_and_units_change_nothing(dim, seed, frame):
    original = drawn(dim, seed)
    if {"sparsity", "control_dirichlet"} <= original.keywords().keys():
        frame = replace(frame, offset=0)  # |u| has no law for an offset
    before = original.build().solve()
    after = original.build(frame).solve()
    assert after.objective == pytest.approx(frame.size**2 * before.objective, rel=1e-7)
    if before.weight:  # without one, the state is not unique where nothing observes it
        state = (after.state.x.array - frame.offset) / frame.size
        assert abs(state - before.state.x.array).max() < 1e-5 * np.ptp(before.state.x.array)


@pytest.mark.parametrize(("dim", "seed"), seeds(2, 216, 5))
def test_units_change_nothing_for_a_nonlinear_equation(dim, seed):
    original = drawn(dim, seed)
    # A reaction that depends on the state has no law for an offset.
    frame = Frame(size=1e-6, stiffness=3e7, is_mirrored=True)
    before = original.build().solve()
    after = original.build(frame).solve()
    assert after.objective == pytest.approx(frame.size**2 * before.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("dim", "seed"), [*seeds(2, 216, 2), *seeds(2, 60, 10, parallel=1), *seeds(3, 70, 5)]
)
def test_the_iterative_solvers_find_the_same_optimum(dim, seed, monkeypatch):
    problem = drawn(dim, seed, {2: 18, 3: 7}[dim]).build()
    problem.method = "interior-point"
    by_factors = problem.solve()
    as_if_large(monkeypatch, may_factorise=True)
    with solvers_that_run() as solvers:
        solution = problem.solve()
    assert "gamg" in solvers
    assert_optimal(problem, solution)
    assert solution.objective == pytest.approx(by_factors.objective, rel=1e-7)


@pytest.mark.serial
def test_inexact_steps_that_stall_are_taken_again_more_exactly(monkeypatch):
    problem = RandomProblem(706, 2, 24).with_state_bounds().build(Frame(20, 300, 400))
    by_factors = problem.solve()
    as_if_large(monkeypatch, may_factorise=True)
    assert problem.solve().objective == pytest.approx(by_factors.objective, rel=1e-8)


@pytest.mark.parametrize(("dim", "seed"), [*seeds(2, 80, 4, parallel=1), *seeds(2, 85, 4)])
def test_both_methods_agree(dim, seed):
    problem = RandomProblem(seed, dim, CELLS[dim]).build(
        sparsity=0, weight=1e-4, method="active-set"
    )
    by_active_sets = problem.solve()
    problem.method = "interior-point"
    solution = problem.solve()
    assert (by_active_sets.method, solution.method) == ("active-set", "interior-point")
    assert solution.objective == pytest.approx(by_active_sets.objective, rel=1e-9)
    difference = abs(solution.control.x.array - by_active_sets.control.x.array)
    assert difference.max(initial=0) < 1e-6 * max(map(abs, solution.details()["control"].values()))


@pytest.mark.parametrize(
    ("dim", "seed"), [*seeds(2, 90, 10, parallel=2), *seeds(1, 100, 5), *seeds(1, 350, 5)]
)
def test_infeasible_bounds_are_missed_by_what_a_linear_program_finds(dim, seed):
    def inside(value, outside):
        return lambda x: np.where(np.abs(x[:dim] - 0.5).max(axis=0) < 0.4, value, outside)

    limits = {"control_lower": -0.01, "control_upper": 0.02}
    if seed >= FIRST_IN_TIME:  # the bounds must hold at the start
        limits["initial"] = -3.1 if seed % 2 else 3.1
    cap = inside(-3, np.inf) if seed % 2 else inside(3.2, np.inf)
    floor = None if seed % 2 else inside(3, -np.inf)
    problem = RandomProblem(seed, dim, CELLS[dim], is_in_time=seed >= FIRST_IN_TIME).build(
        **limits, state_lower=floor, state_upper=cap
    )
    with pytest.raises(InputError, match="state_upper: infeasible") as caught:
        problem.solve()
    miss = float(re.search(r"misses them by (\S*\d)", str(caught.value))[1])
    assert miss == pytest.approx(least_violation(problem), rel=6e-3)
