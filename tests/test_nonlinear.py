"""`OptimalControl` with coefficients that depend on the state, against answers found by hand.

Most of them are for a uniform body, whose cost is a function of one number, or for a bar, whose
equation Kirchhoff's transform makes linear.
"""

import json
import math
import re
import warnings

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from support import irregular, serial, solve_text

import meshes
from paper_problems import (
    AccuracyWarning,
    ControlConstrained,
    ConvergenceError,
    InputError,
    OptimalControl,
)
from paper_problems.optimise import thresholds

pytestmark = [
    pytest.mark.filterwarnings("error::paper_problems.AccuracyWarning"),
    pytest.mark.usefixtures("no_estimate"),
]

STEEL = {"state": [293, 1073, 1473], "value": [53.3, 27.3, 27.3]}
RADIATION = "4.5e-8 * (293^4 - state^4)"


def least(cost, low, high):
    return minimize_scalar(cost, bounds=(low, high), options={"xatol": 1e-12})


def uniform(source, **keywords):
    """An insulated body, in which the control must make up for the source."""
    return OptimalControl(irregular(1, 6), source=source, neumann=0, **keywords)


def extremes(solution):
    state = solution.details()["state"]
    return [state["min"], state["max"]]


def bar(diffusion, cells=100, **keywords):
    """Held at x = 0 and heated through x = 1, so that its Kirchhoff transform is u x."""
    return OptimalControl(
        irregular(1, cells), diffusion=diffusion, control_boundary="xmax", neumann=0, **keywords
    )


@pytest.mark.parametrize(
    ("formula", "function", "target", "weight", "interval"),
    [
        ("-state^3", lambda y: -(y**3), 2, 0.1, (0, 2)),
        serial("-sqrt(state)", lambda y: -np.sqrt(y), 3, 2, (0, 3)),
        serial("-1e4 * exp(-3000 / state)", lambda y: -1e4 * np.exp(-3000 / y), 600, 1, (300, 600)),
        # These targets are no states at which the coefficient has a derivative.
        serial("2 - sqrt(state)", lambda y: 2 - np.sqrt(y), 0, 5, (0, 4)),
        serial("2 - sqrt(state)", lambda y: 2 - np.sqrt(y), -1, 5, (0, 4)),
        serial(RADIATION, lambda y: 4.5e-8 * (293**4 - y**4), 0, 10, (200, 300)),
        serial(RADIATION, lambda y: 4.5e-8 * (293**4 - y**4), 5000, 1e-3, (300, 5000)),
    ],
)
def test_the_default_start_suits_the_data(formula, function, target, weight, interval):
    best = least(lambda y: (y - target) ** 2 / 2 + weight * function(y) ** 2 / 2, *interval)
    solution = uniform(formula, target=target, weight=weight).solve()
    assert solution.objective == pytest.approx(best.fun, rel=1e-9)
    assert extremes(solution) == pytest.approx([best.x] * 2, rel=1e-6)
    assert max(solution.residual, solution.optimality) < 1e-8
    assert solution.details()["optimum"].startswith("local") and "local" in str(solution)


@pytest.mark.serial
@pytest.mark.parametrize("weight", [1e-2, 1e-10])
def test_a_nearly_insulated_body_loses_no_digits_to_its_offset(weight):
    """A centimetre of copper at 77 K has the Biot number 8e-8, and its matrix loses 12 digits."""
    best = least(lambda y: (y - 77) ** 2 + weight * (3.4e-7 * (y**4 - 4**4)) ** 2, 70, 77)
    domain = irregular(1, 400)
    domain.points[:] *= 0.01
    radiation = "1.7e-9 * (4^4 - state^4)"
    solution = OptimalControl(domain, 77, diffusion=400, neumann=radiation, weight=weight).solve()
    assert solution.objective == pytest.approx(0.01 * best.fun / 2, rel=1e-3)


@pytest.mark.serial
def test_without_a_target_the_start_lies_within_the_bounds():
    """Left alone, the body would cool to where the coefficient has no derivative."""
    robin = {"coefficient": "1.3 * (state - 293)^0.25", "value": 293}
    problem = OptimalControl(
        irregular(1, 6), diffusion=1e6, robin=robin, actuators={"all": 1}, state_lower=320, weight=1
    )
    assert problem.solve().amplitudes["all"] == pytest.approx(2 * 1.3 * 27**1.25, rel=1e-7)


@pytest.mark.parametrize("method", ["active-set", serial("interior-point")])
def test_a_tabulated_bar_radiates_what_kirchhoffs_transform_says(method):
    def conducted(end):
        return quad(np.interp, 300, end, args=tuple(STEEL.values()), points=[1073])[0]

    def cost(end):
        supplied = conducted(end) + 4.5e-8 * (end**4 - 293**4)
        return (end - 1300) ** 2 / 2 + 1e-6 * supplied**2 / 2

    best = least(cost, 1073, 1300)
    problem = bar(
        STEEL, dirichlet={"xmin": 300}, boundary_target={"xmax": 1300}, weight=1e-6, method=method
    )
    problem.neumann = {"xmax": lambda state: 4.5e-8 * (293**4 - state**4)}
    solution = problem.solve()
    assert solution.objective == pytest.approx(best.fun, rel=1e-6)
    assert extremes(solution) == pytest.approx([300, best.x], rel=1e-5)
    assert r"(D(y) \nabla y) = 0" in solution.details()["statement"][1]
    assert r"$(D \nabla y) \cdot n = g(y)$ on xmax" in solution.details()["statement"]
    flow = conducted(best.x)
    assert solution.inflow == pytest.approx({"xmin": -flow, "xmax": flow}, rel=1e-5)
    assert problem.objective(solution.control) == pytest.approx(solution.objective, rel=1e-10)


@pytest.mark.serial
def test_a_step_that_makes_the_diffusion_negative_is_shortened():
    """With the diffusion 1 − y, the end's value e takes the inflow e − e²/2."""
    best = least(lambda end: (end - 0.9) ** 2 / 2 + 0.1 * (end - end**2 / 2) ** 2 / 2, 0, 1)
    keywords = {"dirichlet": {"xmin": 0}, "boundary_target": {"xmax": 0.9}, "weight": 0.1}
    assert bar("1 - state", **keywords).solve().objective == pytest.approx(best.fun, rel=1e-9)
    solution = OptimalControl(irregular(1, 20), 0.9, diffusion="1 - state", weight=1e-4).solve()
    assert solution.outer_history[0].length < 1 and extremes(solution)[1] < 1
    with pytest.raises(ConvergenceError, match="diffusion is not positive") as caught:
        OptimalControl(irregular(1, 20), 3, diffusion="1 - state", weight=1e-4).solve()
    assert not caught.value.solution.converged


@pytest.mark.serial
def test_an_equation_without_a_solution_leaves_its_last_iterate(tmp_path, no_pictures):
    text = """
        problem = "optimal-control"
        mesh = { shape = "interval", cells = 12 }
        data = { source = "50 * exp(state)", control_lower = 0, target = 1, weight = 1e-3 }"""
    with pytest.raises(ConvergenceError, match="seems to have no solution.*last iterate is saved"):
        solve_text(tmp_path, text)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert not summary["converged"] and summary["residual"] > 1 and "optimum" not in summary
    problem = OptimalControl(meshes.interval(12), 1, source="50 * exp(state)", weight=1e-3)
    with pytest.raises(ConvergenceError, match="no solution for this control"):
        problem.objective(0)


@pytest.mark.serial
def test_an_optimum_at_the_edge_of_a_runaway_leaves_an_iterate_that_solves_the_equation():
    """No state exists for a large control. The cost wants far more, and asks nothing else."""
    problem = OptimalControl(
        meshes.interval(12),
        source="2 * exp(state)",
        actuators={"all": 1},
        control_target=100,
        weight=1,
    )
    with pytest.raises(ConvergenceError, match="derivative is singular") as caught:
        problem.solve()
    assert caught.value.solution.residual < 1e-6


@pytest.mark.serial
def test_a_root_of_a_kink_has_a_derivative_where_it_is_flat():
    """y'' = 100 √y with y = 1 at both ends has a dead core, and y = (1 − x/a)⁴ up to a = √0.12."""
    source = "-100 * sqrt(max(state, 0))"
    problem = OptimalControl(irregular(1, 100), 0, source=source, dirichlet=1, weight=1)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        assert problem.objective(0) == pytest.approx(math.sqrt(0.12) / 9, rel=2e-3)


@pytest.mark.serial
def test_a_control_can_give_the_equation_a_solution():
    """The uncontrolled body would run away. The state cos(πx)/2 costs nothing."""
    wanted = "(pi^2 * cos(pi * x) / 2) - 50 * exp(cos(pi * x) / 2)"
    problem = OptimalControl(
        irregular(1, 200), "cos(pi * x) / 2", source="50 * exp(state)", neumann=0, weight=1e-3
    )
    problem.control_target = wanted
    with pytest.warns(AccuracyWarning, match="is unstable"):
        solution = problem.solve()
    assert extremes(solution) == pytest.approx([-0.5, 0.5], abs=1e-4)
    assert solution.objective < 1e-4


def test_bounds_that_only_a_linearisation_misses_are_kept():
    """The tangent at 2 says that the control 1 leaves the state at 17/12 or more."""
    problem = uniform("-state^3", target=2, weight=1, guess=2, control_lower=1, state_upper=1.2)
    best = least(lambda y: (y - 2) ** 2 / 2 + y**6 / 2, 1, 1.2)
    assert problem.solve().objective == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.serial
def test_infeasible_bounds_are_missed_by_what_the_strongest_control_leaves():
    with pytest.raises(InputError, match="state_lower: infeasible") as caught:
        uniform(RADIATION, weight=1, control_upper=3000, state_lower=600).solve()
    hottest = (3000 / 4.5e-8 + 293**4) ** 0.25
    miss = float(re.search(r"misses them by about (\S+)\. ", str(caught.value))[1])
    assert miss == pytest.approx(600 - hottest, rel=0.02)


@pytest.mark.serial
def test_bounds_beyond_the_reach_of_an_unbounded_control_are_named():
    """However hot it is at x = 0.3, a bar with this sink is below 2 at its insulated end."""
    problem = OptimalControl(
        irregular(1, 20),
        source="-10 * state^3",
        neumann=0,
        actuators={"near": "x < 0.3"},
        state_lower=5,
        weight=1,
    )
    with pytest.raises(ConvergenceError, match="may be infeasible"):
        problem.solve()


@pytest.mark.serial
def test_a_guess_chooses_among_the_local_optima():
    def cost(y):
        return (y - 0.9) ** 2 / 2 + (y - y**3) ** 2 * 9**2 / 2

    problem = uniform("9 * (state - state^3)", target=0.9, weight=1)
    assert problem.solve().objective == pytest.approx(least(cost, 0.6, 2).fun, rel=1e-9)
    problem.guess = -1
    assert problem.solve().objective == pytest.approx(least(cost, -2, -0.6).fun, rel=1e-9)
    problem.guess = "0.1 * x"
    with pytest.warns(AccuracyWarning, match="is unstable"):
        assert problem.solve().objective == pytest.approx(least(cost, -0.5, 0.5).fun, rel=1e-9)


def twin_heaters():
    """Each feeds a reaction beside it. So a strong one is cheaper than two weak ones."""
    return OptimalControl(
        meshes.interval(16),
        source="8 * state^2 * (abs(x - 0.5) > 0.25)",
        actuators={"left": "x < 0.25", "right": "x > 0.75"},
        sensors=[[0.5, 0.5]],
        weight=1e-7,
        sparsity=1e-4,
        control_lower=0,
    )


def test_a_symmetric_saddle_is_left():
    problem = twin_heaters()
    solution = problem.solve()
    weaker, stronger = sorted(solution.amplitudes.values())
    assert weaker == 0
    assert solution.objective < 0.95 * problem.objective(0.57 * stronger)
    assert solution.optimality < 1e-8
    # The Hessian is not definite there, and yet the last steps converge faster than linearly.
    *_, before, last = (step.change for step in solution.outer_history)
    assert last < before**1.5


@pytest.mark.serial
def test_a_saddle_that_cannot_be_left_gets_a_warning(monkeypatch):
    monkeypatch.setattr(thresholds, "SADDLE_MOVE", 0)
    with pytest.warns(AccuracyWarning, match="may be a saddle"):
        left, right = twin_heaters().solve().amplitudes.values()
    assert left == pytest.approx(right)


@pytest.mark.serial
def test_no_step_passes_a_pole():
    """Beyond −0.1 the sink has finite values again, and a quadrature rule sees nothing between."""
    keywords = {"source": "-50 * state / (0.1 + state)", "dirichlet": 1, "control_lower": 0}
    problem = OptimalControl(
        irregular(1, 40), 1, actuators={"feed": "x < 0.2"}, weight=1e-5, **keywords
    )
    solution = problem.solve()
    problem.state_lower = -0.05
    assert extremes(solution)[0] > 0
    assert solution.objective == pytest.approx(problem.solve().objective, rel=1e-8)
    problem.guess = -1
    with pytest.raises(InputError, match="guess: at this state, source has passed a pole"):
        problem.solve()


@pytest.mark.serial
def test_a_boiling_curve_is_met_on_its_stable_branch():
    """The flux 5e5 has the states 118 and 155.7. The table is flat at the target."""
    states = [100, 105, 110, 130, 160, 220, 400, 1000]
    table = {"state": states, "value": [0, -5e3, -1e5, -1.1e6, -4e5, -2e4, -5e4, -2.5e5]}
    solution = uniform(table, target=90, weight=1, control_lower=5e5).solve()
    assert extremes(solution) == pytest.approx([118, 118])


@pytest.mark.serial
def test_an_optimum_beyond_the_only_table_that_fixes_the_level_is_not_claimed():
    problem = uniform({"state": [20, 30, 40], "value": [0, -10, -15]}, target=50, weight=1e-2)
    with pytest.raises(ConvergenceError, match="no term changes with the state's level"):
        problem.solve()


@pytest.mark.serial
def test_an_optimum_on_a_kink_is_found():
    """Below 1, the cost falls with the state. Above it, the source makes it rise steeply."""
    table = {"state": [0, 1, 2], "value": [0, -1, -30]}
    with pytest.warns(AccuracyWarning, match="source: the optimum depends on a kink"):
        solution = uniform(table, target=1.3, weight=0.1).solve()
    assert solution.objective == pytest.approx(0.3**2 / 2 + 0.1 / 2, rel=1e-4)
    assert extremes(solution) == pytest.approx([1, 1], rel=1e-4)


@pytest.mark.serial
def test_a_jump_that_moves_with_the_state_counts_in_the_gradient():
    """The end's value e takes the inflow 0.5 + 4 (e − 0.5)."""
    best = least(lambda end: (end - 2) ** 2 / 2 + 0.1 * (0.5 + 4 * (end - 0.5)) ** 2 / 2, 0.5, 2)
    keywords = {"dirichlet": {"xmin": 0}, "boundary_target": {"xmax": 2}, "weight": 0.1}
    problem = bar("where(state > 0.5, 4, 1)", **keywords)
    with pytest.warns(AccuracyWarning, match="diffusion: .* a jump"):
        solution = problem.solve()
        own = problem.objective(solution.control)
    assert [solution.objective, own] == pytest.approx([best.fun] * 2, rel=1e-3)
    assert extremes(solution)[1] == pytest.approx(best.x, abs=0.008)  # the width of the rounding


@pytest.mark.serial
def test_a_condition_may_guard_a_branch_that_has_no_value_beyond_it():
    keywords = {"target": 420, "diffusion": 2e3, "dirichlet": 293, "weight": 1e-10}
    by_max = OptimalControl(irregular(1, 40), source="-5e3 * max(state - 373, 0)^1.5", **keywords)
    problem = OptimalControl(
        irregular(1, 40), source="-where(state > 373, 5e3 * (state - 373)^1.5, 0)", **keywords
    )
    with pytest.warns(AccuracyWarning, match="rounded"):
        assert problem.solve().objective == pytest.approx(by_max.solve().objective, rel=1e-3)


@pytest.mark.serial
def test_a_jump_that_the_state_only_comes_near_is_left_alone():
    """The uncontrolled state peaks at 1/8. Rounded, the jump would set it alight."""
    keywords = {"target": 0.05, "weight": 1e3}
    problem = OptimalControl(irregular(1, 10), source="1 + 100 * (state > 0.126)", **keywords)
    plain = OptimalControl(irregular(1, 10), source=1, **keywords)
    assert problem.solve().objective == pytest.approx(plain.solve().objective, rel=1e-9)
    assert problem.objective(0) == pytest.approx(plain.objective(0), rel=1e-9)


@pytest.mark.serial
def test_the_automatic_weight_fits_to_the_noise():
    """One uniform state is read, so the misfit of 1.1 times the noise fixes it."""
    problem = uniform("-state^3", sensors=[[0.3, 2], [0.6, 2]], weight="auto", noise=0.05)
    problem.diffusion = 1e4
    solution = problem.solve()
    state = brentq(lambda y: y - 2 + 3 * solution.weight * y**5, 0, 2)
    assert extremes(solution) == pytest.approx([state] * 2, rel=1e-4)
    assert 0.045 < solution.misfit <= 0.055


@pytest.mark.serial
def test_a_linear_problem_takes_one_outer_step():
    keywords = {"target": "1 + x", "weight": 1e-3, "state_upper": 1.2}
    plain = OptimalControl(irregular(1, 20), reaction=2, source=1, **keywords).solve()
    written_out = OptimalControl(irregular(1, 20), source="1 - 2 * state", **keywords).solve()
    assert written_out.objective == pytest.approx(plain.objective, rel=1e-10)
    for solution in (plain, written_out):
        assert solution.details()["outer_steps"] == 1 and not solution.is_local
    with pytest.warns(AccuracyWarning, match="guess: has no effect"):
        OptimalControl(irregular(1, 20), guess=1, **keywords).solve()


@pytest.mark.serial
def test_upwinding_that_the_solution_outgrows_gets_a_warning():
    problem = OptimalControl(
        irregular(1, 20),
        1,
        diffusion=lambda state: ufl.exp(-5 * state),
        convection=2,
        dirichlet={"xmin": 1},
        neumann=0,
        weight=1,
        guess=0,
    )
    with pytest.warns(AccuracyWarning, match="convection: is upwinded for the start"):
        problem.guess = problem.solve().state
    assert extremes(problem.solve()) == pytest.approx([1, 1])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"target": "1 + state"}, "target: depends on the state, which only"),
        ({"dirichlet": "state"}, "dirichlet: depends on the state"),
        ({"convection": lambda x, state: state}, "convection: depends on the state"),
        ({"control_upper": STEEL}, "control_upper: depends on the state"),
        ({"source": "-state^3", "guess": "state"}, "guess: depends on the state"),
        ({"source": lambda x, state: np.exp(state)}, "source: .* must be written for UFL"),
        ({"source": lambda state: math.exp(1 + state)}, "source: .* must be written for UFL"),
        ({"source": lambda state: np.interp(state, [0, 1], [1, 2])}, "must be written for UFL"),
        ({"source": "y * state"}, "source: uses y, but the mesh has only x$"),
        ({"source": "-sqrt(state)", "guess": -1}, "guess: at this state, source"),
        ({"source": "-state^3", "neumann": 0, "guess": 0}, "guess: .* no unique solution"),
        ({"diffusion": STEEL, "neumann": 0}, "no unique solution"),
        ({"diffusion": {"state": [0, 1], "value": [-1, -2]}}, "diffusion is not positive"),
        ({"diffusion": {"state": [0, 1, 1], "value": [1, 2, 3]}}, "two values for the state 1"),
        ({"diffusion": {"state": [0, 1], "value": [1]}}, "diffusion: .* equally long"),
        ({"diffusion": {"state": [0], "value": [1]}}, "at least two rows"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        OptimalControl(irregular(1, 6), **({"target": 1, "weight": 1} | keywords)).solve()


@pytest.mark.serial
@pytest.mark.parametrize("diffusion", ["1 + state^2", STEEL, lambda x, state: 1 + state])
def test_the_papers_classes_refuse_the_state(diffusion):
    with pytest.raises(InputError, match="diffusion: depends on the state.* of OptimalControl"):
        ControlConstrained(irregular(1, 6), 1, weight=1, diffusion=diffusion).solve()
