"""`OptimalControl` in time, against exact solutions and recursions written out in NumPy."""

import gc
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.optimize import lsq_linear
from support import WORLD, irregular, serial
from ufl import div, grad

import meshes
from forms import jit
from paper_problems import AccuracyWarning, ControlConstrained, InputError, OptimalControl
from paper_problems.solvers import memory, stage_solvers
from paper_problems.solvers.assembly import integrate, norm

SCHEMES = ["euler", "sdirk2"]


def bar(cells=8, **keywords):
    defaults = {"duration": 2, "steps": 10, "target": 1, "weight": 1e-2}
    return OptimalControl(irregular(1, cells), **(defaults | keywords))


def uncontrolled(**keywords):
    return bar(control_lower=0, control_upper=0, **keywords).solve()


def mean(function):
    return integrate(function * ufl.dx)


def manufactured_errors(scheme, steps):
    """Those of the state, the control and the objective, for a state y and an adjoint p."""
    duration, weight = 0.8, 0.05
    domain = meshes.interval(800)
    position = ufl.SpatialCoordinate(domain.mesh)

    def optimum(x, t):
        t = ufl.variable(t)
        capacity, diffusion = 1 + x[0], 0.1 + x[0] * t / 5
        y = ufl.sin(2 * x[0] + 3 * t)
        p = ufl.sin(ufl.pi * x[0]) * ufl.cos(2 * t) / 10
        return {
            "capacity": capacity,
            "diffusion": diffusion,
            "source": capacity * ufl.diff(y, t) - div(diffusion * grad(y)) + p / weight,
            "target": y + capacity * ufl.diff(p, t) + div(diffusion * grad(p)),
            "final_target": y - capacity * p,
            "initial": y,
            "dirichlet": y,
            "control": -p / weight,
        }

    def datum(key):
        return lambda x, t: optimum(x, t)[key]

    now = fem.Constant(domain.mesh, 0.0)
    exact = optimum(position, now)
    data = {key: datum(key) for key in exact if key != "control"}
    keywords = {"duration": duration, "steps": steps, "time_scheme": scheme, "weight": weight}
    solution = OptimalControl(domain, control_space="P1", **keywords, **data).solve()

    dx = ufl.dx(domain.mesh, degree=6)
    running = ((exact["initial"] - exact["target"]) ** 2 + weight * exact["control"] ** 2) / 2 * dx
    objective = 0
    for point, share in zip(*np.polynomial.legendre.leggauss(12), strict=True):
        now.value = duration * (point + 1) / 2
        objective += share * duration / 2 * integrate(running)
    now.value = duration
    objective += integrate((exact["initial"] - exact["final_target"]) ** 2 / 2 * dx)
    in_state = norm(solution.state - exact["initial"], dx)
    middle = steps // 2
    now.value = solution.times[middle] - (duration / steps / 2 if scheme == "sdirk2" else 0)
    in_control = norm(solution.control_at(middle) - exact["control"], dx)
    return np.array([in_state, in_control, abs(solution.objective - objective)])


@pytest.mark.serial
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("sdirk2", 2)])
def test_the_order_in_time(scheme, order):
    coarse, fine = (manufactured_errors(scheme, steps) for steps in (20, 40))
    assert np.log2(coarse / fine) == pytest.approx([order] * 3, abs=0.15)


@pytest.mark.filterwarnings("ignore:time_scheme")
@pytest.mark.parametrize("scheme", ["euler", serial("sdirk2")])
def test_a_long_run_rests_on_the_stationary_optimum_in_its_middle(scheme):
    keywords = {"target": lambda x: np.cos(2 * x[0]), "weight": 1e-2, "convection": 3}
    keywords |= {"control_upper": 2, "state_upper": 0.21, "dirichlet": {"xmin": 0.1}, "neumann": 0}
    domain = irregular(1, 20)
    stationary = OptimalControl(domain, **keywords).solve()
    in_time = OptimalControl(domain, duration=8, steps=40, time_scheme=scheme, **keywords).solve()
    assert stationary.contact_vertices > 0 and stationary.details()["control"]["max"] == 2
    for name, middle in (("state", in_time.state_at(20)), ("control", in_time.control_at(20))):
        expected = getattr(stationary, name).x.array
        assert middle.x.array == pytest.approx(expected, abs=1e-5), name
    assert in_time.adjoint_at(20).x.array == pytest.approx(stationary.adjoint.x.array, abs=1e-6)


@pytest.mark.serial
def test_mittelmanns_parabolic_problem():
    """His 5.2-I. The values are those of lumped P1 and Ipopt, on this mesh and these steps.

    They are rounded to five digits, and the tolerance is the fourth.
    """
    solution = OptimalControl(
        meshes.interval(128),
        duration=1.58,
        steps=316,
        control_boundary="xmax",
        robin={"xmax": {"coefficient": 1, "value": 0}},
        neumann=0,
        final_target=lambda x: (1 - np.square(x[0])) / 2,
        weight=1e-3,
        control_lower=-1,
        control_upper=1,
    ).solve()
    assert solution.objective == pytest.approx(6.7075e-4, rel=1e-4)
    assert mean(solution.state) == pytest.approx(0.33222, rel=1e-4)


def test_a_uniform_body_in_real_units_against_bounded_least_squares():
    """Its equation is C y' = k (ambient − y) + u. The readings fall between the steps."""
    capacity, loss, duration, steps, weight = 4e6, 900.0, 7200, 12, 1e-13
    ambient = {"t": [0, 3000, 7200], "value": [293, 280, 300]}
    times = np.array([0, 100, 2000, 3600, 5000.5, 7200])
    readings = np.array([301, 300, 330, np.nan, 320, 345])
    solution = OptimalControl(
        irregular(1, 5),
        duration=duration,
        steps=steps,
        capacity=capacity,
        diffusion=400,
        reaction=loss,
        source={"t": ambient["t"], "value": loss * np.array(ambient["value"])},
        neumann=0,
        initial=300,
        actuators={"coil": 1},
        sensors=np.column_stack([times, np.full(6, 0.3), readings]),
        final_target=340,
        weight=weight,
        control_lower=0,
        control_upper="where(t < 3600, 8e4, 6e4)",
    ).solve()

    dt = duration / steps
    ends = dt * np.arange(steps + 1)

    def states(amplitudes):
        values = [300]
        for time, amplitude in zip(ends[1:], amplitudes, strict=True):
            heat = loss * np.interp(time, ambient["t"], ambient["value"]) + amplitude
            values.append((capacity * values[-1] + dt * heat) / (capacity + dt * loss))
        return np.array(values)

    def residuals(amplitudes):
        values = states(amplitudes)
        misses = (np.interp(times, ends, values) - readings)[~np.isnan(readings)]
        return np.r_[misses / 5**0.5, values[-1] - 340, (weight * dt) ** 0.5 * amplitudes]

    offset = residuals(np.zeros(steps))
    matrix = np.array([residuals(1e4 * unit) - offset for unit in np.eye(steps)]).T
    best = lsq_linear(matrix, -offset, (0, np.where(ends[1:] <= 3600, 8, 6)), "bvls")
    assert set(best.active_mask) >= {0, 1}
    assert solution.objective == pytest.approx(best.cost, rel=1e-8)
    assert solution.amplitudes["coil"] == pytest.approx(1e4 * best.x, rel=1e-5)
    expected = states(1e4 * best.x)
    assert [mean(solution.state_at(n)) for n in range(steps + 1)] == pytest.approx(expected)
    fitted = np.interp(times, ends, expected)[~np.isnan(readings)]
    assert solution.fitted == pytest.approx(fitted)
    details = solution.details()
    assert (details["state"]["min"], details["state"]["max"]) == pytest.approx((300, max(expected)))
    assert details["control"]["integral"] == pytest.approx(1e4 * dt * best.x.sum())
    assert solution.actuators[0].on_bound == np.count_nonzero(best.active_mask)
    assert solution.balance["capacity"] == pytest.approx(-capacity * np.diff(expected)[-1] / dt)


@pytest.mark.serial
@pytest.mark.parametrize(
    "source",
    [
        "1 + 3 * t",
        {"t": [2, 0], "value": [7, 1]},
        lambda t: 1 + 3 * t,
        lambda t, x: np.ones_like(x[0]) + 3 * t,
        lambda x, t: 1 + 3 * t if t > 0 else 0,
        # UFL must not take the time for a number, which would stand still.
        lambda x, t: 1 + 0 * x[0] + 3 * math.fabs(t),
        lambda x, t: 1 + 0 * x[0] + math.fabs(3 * t),
        lambda x, t, state: 1 + 3 * t + 0 * state,
    ],
)
def test_each_kind_of_datum_follows_the_time(source):
    solution = uncontrolled(source=source, neumann=0, time_scheme="sdirk2")
    assert mean(solution.state) == pytest.approx(2 + 3 * 2**2 / 2, rel=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "source",
    ["t < 0.6", "t <= 0.6", "t > 1.4", "t >= 1.4", {"t": [0, 0.6, 0.6, 2], "value": [1, 1, 0, 0]}],
)
def test_a_source_that_switches_at_a_step_gives_its_exact_heat(source, scheme):
    assert mean(uncontrolled(source=source, neumann=0, time_scheme=scheme).state) == pytest.approx(
        0.6, rel=1e-10
    )


@pytest.mark.serial
@pytest.mark.parametrize("bound", ["t", lambda t: t, {"all": {"t": [0, 2], "value": [0, 2]}}])
def test_an_actuators_bound_follows_the_time(bound):
    solution = bar(target=100, neumann=0, actuators={"all": 1}, control_upper=bound).solve()
    assert solution.amplitudes["all"] == pytest.approx(solution.times[1:])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("key", "function", "formula"),
    [
        ("neumann", lambda x, t: (x[0] == 1) * (t > 0.5), "(x == 1) * (t > 0.5)"),
        ("source", lambda x, t: x[0] * math.exp(-abs(t - 1)), "x * exp(-abs(t - 1))"),
        ("source", lambda t: t**-0.5, "t^-0.5"),
        ("source", lambda x, t: x[0] * math.log(t), "x * log(t)"),
        ("state_upper", lambda x, t: x[0] / 9 if t >= 2 else 9, "where(t >= 2, x / 9, 9)"),
    ],
)
def test_a_function_gives_what_its_formula_gives(key, function, formula):
    one, other = (bar(**{key: datum}).solve().objective for datum in (function, formula))
    assert one == pytest.approx(other, rel=1e-8)


@pytest.mark.serial
def test_a_loss_that_ends_is_no_growth(recwarn):
    assert bar(source="-1e-9 * state^3", reaction=lambda t: 1e7 * (t < 0.4)).solve().converged
    assert not recwarn.list


@pytest.mark.serial
def test_no_function_is_kept_for_each_step():
    """In parallel each takes some of MPI's 2048 communicators."""
    problem = bar(steps=40, dirichlet="t", convection=lambda x, t: np.cos(3 * t + x[0]))
    counts = []

    def count_functions(t):
        if t == problem.duration * (1 - 1e-13):
            counts.append(sum(isinstance(each, fem.Function) for each in gc.get_objects()))
        return 0

    gc.collect()
    problem.source = count_functions
    gradient = problem.gradient(0)
    count_functions(problem.duration * (1 - 1e-13))
    assert len(gradient) == 40 and max(counts) - counts[0] < 30


@pytest.mark.serial
def test_a_bound_may_hold_at_the_end_alone():
    """The cheapest way to a level is a constant rate."""
    keywords = {"target": None, "neumann": 0, "actuators": {"all": 1}, "capacity": 3}
    solution = bar(state_lower="where(t >= 2, 5, -1e9)", **keywords).solve()
    assert solution.amplitudes["all"] == pytest.approx([7.5] * 10, rel=1e-6)


def test_a_jump_of_the_initial_state_keeps_its_heat_and_its_range():
    """The steps are so short that a consistent mass would overshoot."""
    solution = OptimalControl(
        meshes.interval(8),
        duration=1e-3,
        steps=4,
        capacity="where(x < 0.5, 4, 1)",
        initial="where(x < 0.5, 900, 300)",
        neumann=0,
        target=0,
        weight=1,
        control_lower=0,
    ).solve()
    x = ufl.SpatialCoordinate(solution.domain.mesh)
    heat = mean(ufl.conditional(x[0] < 0.5, 4, 1) * solution.state)
    assert heat == pytest.approx(0.5 * (4 * 900 + 300), rel=1e-12)
    extent = solution.details()["state"]
    assert (extent["min"], extent["max"]) == pytest.approx((300, 900), rel=1e-12)


@pytest.mark.serial
def test_rounding_does_not_heat_an_insulated_copper_foil():
    """In a step, conduction outweighs the capacity by a factor of 1e10."""
    domain = irregular(1, 20)
    domain.points[:] *= 1e-4
    copper = {"capacity": 3.4e6, "diffusion": 400, "neumann": 0, "initial": 300}
    solution = OptimalControl(
        domain, duration=36000, steps=30, target=300, weight=1, **copper
    ).solve()
    assert solution.state.x.array == pytest.approx(300, abs=1e-8)


def factorisations():
    return PETSc.Log.Event("MatLUFactorNum").getPerfInfo()["count"]


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:time_scheme")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_more_steps_compile_and_factorise_no_more(scheme, monkeypatch):
    compiled = []
    original = jit._folder  # each form or expression asks for it
    monkeypatch.setattr(jit, "_folder", lambda name: compiled.append(name) or original(name))
    PETSc.Log.begin()
    counts = []
    for steps in (3, 12):
        before = len(compiled), factorisations()
        keywords = {"source": "1 + 3 * t", "dirichlet": lambda x, t: t * x[0]}
        keywords["control_upper"] = "3 + t * (x < 0.5)"
        bar(steps=steps, time_scheme=scheme, **keywords).solve()
        counts.append((len(compiled) - before[0], factorisations() - before[1]))
    assert counts[0] == counts[1] and counts[0][1] == 1


@pytest.mark.parametrize("convection", [serial(0), lambda x, t: np.cos(3 * t + x[0])])
def test_stages_that_share_their_factors_find_the_same_optimum(convection, monkeypatch):
    problem = bar(diffusion=lambda x, t: np.exp(-2 * t * x[0]), convection=convection)
    with_own = problem.solve()
    monkeypatch.setattr(stage_solvers, "_room", lambda _: 2)
    PETSc.Log.begin()
    before = factorisations()
    assert problem.solve().objective == pytest.approx(with_own.objective, rel=1e-9)
    assert factorisations() - before == 2


@pytest.mark.serial
@pytest.mark.parametrize(
    "keywords",
    [
        {"control_upper": 8},
        {"control_boundary": "xmax", "neumann": 0, "control_lower": 0, "state_upper": 1.05},
        {"actuators": {"left": "x < 0.25", "right": "x^4"}, "state_upper": 0.9},
    ],
)
def test_the_optimisers_steps_hardly_grow_with_those_in_time(keywords):
    few, many = (bar(16, steps=steps, weight=1e-3, **keywords).solve() for steps in (25, 200))
    assert many.iterations <= 1.4 * few.iterations
    assert max(many.inner_iterations) <= 2 * max(few.inner_iterations)


@pytest.mark.serial
def test_radiation_cools_a_body_as_its_exact_solution():
    """C y' = −σ y⁴ has y = (y₀⁻³ + 3σt/C)^(−1/3)."""
    keywords = {"capacity": 4e6, "source": "-5e-6 * state^4", "initial": 1200, "neumann": 0}
    solution = uncontrolled(duration=600, steps=40, time_scheme="sdirk2", **keywords)
    assert mean(solution.state) == pytest.approx((1200**-3 + 1.5e-5 * 600 / 4e6) ** (-1 / 3), 2e-4)


@pytest.mark.serial
def test_radiation_does_not_end_on_its_solution_below_absolute_zero():
    """A long step has that second one, and the outer steps find it at first."""
    solution = OptimalControl(
        meshes.interval(18),
        duration=5000,
        steps=8,
        capacity=5e4,
        diffusion=0.04,
        initial=300,
        neumann="4.5e-8 * (300^4 - state^4)",
        robin={"xmin": {"coefficient": 10, "value": 300}},
        actuators={"a": "x < 1/6", "b": "x > 2/3"},
        target=1500,
        weight=0,
        control_lower=0,
        control_upper=1e9,
        state_upper=1500,
    ).solve()
    assert solution.details()["state"]["min"] == pytest.approx(300)


@pytest.mark.serial
def test_bounds_that_the_outer_steps_keep_missing_are_infeasible():
    """The far end radiates more than a bar under this cap can conduct to it."""
    problem = OptimalControl(
        meshes.interval(18),
        duration=6e6,
        steps=1,
        capacity=2e6,
        diffusion={"state": [100, 700, 3000], "value": [1, 3, 1]},
        initial=300,
        neumann="4.5e-8 * (300^4 - state^4)",
        control_boundary="xmax",
        weight=1,
        control_lower=0,
        state_lower="1380 * (t > 0)",
        state_upper=1740,
    )
    with pytest.raises(InputError, match="infeasible"):
        problem.solve()


@pytest.mark.serial
def test_a_second_solve_sees_what_has_changed():
    problem = bar(source="1 + 3 * t")
    first = problem.solve()
    kept = first.state_at(3).x.array.copy()
    problem.duration, problem.steps = 1, 4
    assert (
        problem.solve().objective == bar(source="1 + 3 * t", duration=1, steps=4).solve().objective
    )
    assert np.array_equal(first.state_at(3).x.array, kept)
    with pytest.raises(IndexError, match="from 0 to 10"):
        first.state_at(11)


STATIONARY = {"duration": None, "steps": None}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        serial({"duration": None}, "steps: needs a duration"),
        serial({**STATIONARY, "initial": 0}, "initial: needs a duration"),
        serial({**STATIONARY, "capacity": 1}, "capacity: needs a duration"),
        serial({**STATIONARY, "final_target": 1}, "final_target: needs a duration"),
        serial({"steps": None}, "steps: is missing"),
        serial({"steps": 2.5}, "steps: must be a whole number"),
        serial({**STATIONARY, "source": "t"}, "source: depends on t"),
        serial({**STATIONARY, "target": lambda t: t}, "target: depends on t"),
        serial({**STATIONARY, "dirichlet": {"t": [0, 1], "value": [0, 1]}}, "dirichlet: depends"),
        serial({**STATIONARY, "actuators": {"a": 1}, "control_upper": "t"}, "upper: depends on t"),
        serial({"control_region": "x < t"}, "control_region: depends on t"),
        serial({"source": "-T^4"}, "source: unknown name 'T'"),
        serial({"capacity": "1 - t"}, "capacity: must be positive"),
        serial({"capacity": "1 + state"}, "capacity: depends on the state"),
        ({"diffusion": "1 - t"}, "diffusion: is not positive definite"),
        serial({"source": "sqrt(1 - t)"}, "source: is NaN or infinite"),
        (
            {"initial": "x", "state_upper": 0.75},
            r"initial: lies above state_upper by 0.25, at \(1\)",
        ),
        serial({"state_lower": 280, "neumann": 0}, "initial: lies below state_lower by 280"),
        ({"dirichlet": "t", "state_upper": 1.1}, "state_upper: is below the Dirichlet.* t = 1.2"),
        ({"neumann": 0, "control_upper": 1, "state_lower": "1.5 * t"}, "misses them by 1$"),
        serial({"source": "6 * state", "neumann": 0}, "steps: are too long"),
        serial({"source": "6 * state", "neumann": 0, "steps": 16}, "rounding then hides"),
        serial({"dirichlet": "t >= 1", "state_lower": "t >= 1"}, "infeasible by 1, at t = 1$"),
        serial({"source": np.cos}, "the time only by a parameter t"),
        serial({"actuators": {"a": 1}, "weight": 0}, "weight: 0 needs both"),
        serial({"actuators": {"a": 1}, "control_upper": "x * t"}, "may depend on t alone"),
        serial({"sensors": [[0.5, 1]]}, "needs rows of t, x and a reading"),
        serial({"sensors": [[1, 0.5, 1], [120, 0.5, 1]]}, "1 of 2 readings lie outside the time"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        bar(**keywords).solve()


@pytest.mark.serial
def test_the_papers_classes_take_no_time():
    domain = irregular(1, 8)
    for target in ("x * t", lambda x, t: t):
        with pytest.raises(InputError, match="target: depends on t"):
            ControlConstrained(domain, target=target, weight=1).solve()
    by_name = [
        ControlConstrained(domain, target=target, weight=1).solve().objective
        for target in (lambda x: np.cos(x[0]), lambda t: np.cos(t[0]))
    ]
    assert by_name[0] == by_name[1]


def two_sensors(readings):
    times = np.linspace(0, 2, 6)
    sound = [[time, 0.2, 300 + 3 * time] for time in times]
    return sound + [[time, 0.7, reading] for time, reading in zip(times, readings, strict=True)]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"source": {"t": [0, 1], "value": [0, 1]}}, "source: its table goes from t = 0 to 1"),
        ({"source": {"t": [0, 0.45, 0.5, 0.55, 2], "value": [0, 0, 9, 0, 0]}}, "miss much of it"),
        ({"sensors": [[0.03, 0.5, 1]]}, "Are the units the same"),
        ({"source": "0.45 < t < 0.55"}, "source: it changes faster than the steps"),
        ({"source": "5 * state", "neumann": 0, "steps": 40}, "duration: the equation is unstable"),
        ({"source": lambda x, t=0: t + np.cos(x[0])}, "source: its parameter t has a default"),
        ({"sensors": two_sensors([0] * 6)}, "'at x=0.7' reads 0 throughout"),
        ({"sensors": two_sensors([301, 302, -9999, -9999, -9999, 303])}, "to -9999 at t = 0.8"),
        ({"sensors": two_sensors([301, 302, 302, 0, 303, 304])}, "first to 0 at t = 1.2"),
    ],
)
def test_doubtful_data_get_a_warning(keywords, message):
    with pytest.warns(AccuracyWarning, match=message):
        bar(**keywords).solve()


@pytest.mark.serial
def test_a_step_of_second_order_that_overshoots_says_by_how_much():
    keywords = {"initial": 300, "reaction": 40, "source": 40 * 350, "neumann": 0, "target": 0}
    with pytest.warns(AccuracyWarning, match="step to t = 0.2 is too long.* about 10\\. "):
        solution = uncontrolled(time_scheme="sdirk2", **keywords)
    assert solution.details()["state"]["max"] == pytest.approx(360, abs=0.5)
    with pytest.raises(InputError, match="infeasible.*'sdirk2' overshoots"):
        uncontrolled(time_scheme="sdirk2", state_upper=355, **keywords)


@pytest.mark.serial
def test_the_final_target_is_read_at_the_very_end():
    assert uncontrolled(target=None, final_target="t >= 2").objective == pytest.approx(0.5)


def test_the_memory_guard_counts_the_steps(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**28 * WORLD.size)
    monkeypatch.setattr(memory, "resident_bytes", lambda: 0)
    assert bar(100).solve().converged
    with pytest.raises(InputError, match="steps: the problem is too large"):
        bar(100, steps=100_000).solve()
    one, ten = (OptimalControl.estimate_memory(2, 1e4, steps=steps) for steps in (100, 1000))
    assert ten / one == pytest.approx(10, rel=0.05)
