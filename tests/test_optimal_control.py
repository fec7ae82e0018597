"""`OptimalControl`: known answers, its likeness to the papers' classes, and what it reports."""

import json
import math
import re

import meshio
import numpy as np
import pytest
from random_problems import least_violation
from support import ROOT, WORLD, as_if_large, centres, irregular, solve_text, wedge

import meshes
from meshes.parallel import extrema
from paper_problems import (
    AccuracyWarning,
    ControlConstrained,
    ConvergenceError,
    FluxControl,
    InputError,
    OptimalControl,
    StateConstrained,
)
from paper_problems.cases.casefile import read_case
from paper_problems.optimise import thresholds
from paper_problems.solvers import memory

pytestmark = pytest.mark.usefixtures("no_estimate")

EQUATION = {
    "diffusion": [[1.5, 0.3], [0.3, 0.7]],
    "reaction": 0.5,
    "source": 2,
    "dirichlet": {"xmin": 0.1},
    "robin": {"rest": {"coefficient": 3, "value": 0.2}},
}
SENSORS = [(0.3, 0.4, 1.0), (0.7, 0.2, -0.5), (0.55, 0.6, 0.4)]


def wave(x):
    return 1 + np.sin(4 * x[0] - x[1])


def bump(a, b):
    return lambda x: np.exp(-40 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))


def distance(one, other):
    return extrema(WORLD, abs(one.x.array - other.x.array))[1]


# Answers from elsewhere

BOX = ["xmin", "xmax", "ymin", "ymax"]
MITTELMANN = {
    "source": 20,
    "control_dirichlet": BOX,
    "target": lambda x: 3 + 5 * np.prod(x[:2] * (x[:2] - 1), axis=0),
}


def checkerboard(x):
    return np.prod(np.sin(8 * np.pi * x[:2]), axis=0)


def hill(x):
    return np.prod(np.sin(np.pi * x[:2]), axis=0)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("keywords", "objective"),
    [
        # Maurer and Mittelmann's problems 1 and 4, by lumped P1 and Ipopt on 96 × 96 squares.
        (MITTELMANN | {"weight": 0.01, "state_upper": 3.5, "control_lower": 0}, 0.2051),
        (
            MITTELMANN
            | {"weight": 0, "state_upper": 3.2, "control_lower": 1.6, "control_upper": 2.3},
            0.2628,
        ),
        # Tröltzsch's bang-bang example, exactly.
        (
            {
                "source": lambda x: 2 * np.pi**2 * hill(x) - np.sign(checkerboard(x)),
                "target": lambda x: hill(x) + checkerboard(x),
                "weight": 0,
                "control_lower": -1,
                "control_upper": 1,
            },
            1 / 8,
        ),
        # Without diffusion y' = u, which gives a hyperbolic tangent.
        (
            {
                "diffusion": 1e-5,
                "convection": [1, 0],
                "dirichlet": {"xmin": 0, "xmax": 0},
                "neumann": 0,
                "target": 1,
                "target_region": "x < 0.875",
                "weight": 0.01,
            },
            0.05 * math.tanh(8.75),
        ),
    ],
)
def test_known_costs(keywords, objective):
    solution = OptimalControl(meshes.square(48), **keywords).solve()
    assert solution.objective == pytest.approx(objective, rel=5e-3)


@pytest.mark.parametrize("method", [None, "interior-point"])
@pytest.mark.parametrize(
    "keywords",
    [
        pytest.param({"target": wave, "control_region": "x < 0.6"}, marks=pytest.mark.serial),
        pytest.param(
            {"target": wave, "flux_target": [1, 0], "control_space": "P1"}, marks=pytest.mark.serial
        ),
        {"sensors": SENSORS, "control_boundary": "ymin"},
    ],
)
def test_it_agrees_with_control_constrained(keywords, method):
    domain = irregular(2, 10)
    shared = EQUATION | keywords | {"weight": 1e-3}
    own = ControlConstrained(domain, lower=-1, upper=4, discretisation="lagrange", **shared).solve()
    general = OptimalControl(domain, control_lower=-1, control_upper=4, method=method, **shared)
    solution = general.solve()
    assert solution.objective == pytest.approx(own.objective, rel=1e-9)
    assert distance(solution.control, own.control) < 1e-6
    extent = solution.details()["control"]
    assert extent["min"] == -1 or extent["max"] == 4


def test_it_agrees_with_state_constrained():
    domain = irregular(2, 12)
    shared = EQUATION | {"target": wave, "control_target": 1, "weight": 1e-3}
    own = StateConstrained(domain, upper=1.2, **shared).solve()
    solution = OptimalControl(domain, state_upper=1.2, control_space="P1", **shared).solve()
    assert solution.objective == pytest.approx(own.objective, rel=1e-7)
    assert distance(solution.state, own.state) < 1e-7
    assert distance(solution.contact, own.contact) == 0 < solution.contact_vertices
    assert distance(solution.multiplier, own.multiplier) < 1e-7


# Bounds and sparsity


@pytest.mark.serial
def test_the_multiplier_is_the_price_of_the_bound():
    problem = OptimalControl(wedge(10), wave, weight=1e-3, control_upper=9, state_upper=0.5)
    price = problem.solve().multiplier.x.array.sum()
    costs = []
    for cap in (0.5 - 1e-5, 0.5 + 1e-5):
        problem.state_upper = cap
        costs.append(problem.solve().objective)
    assert price == pytest.approx((costs[0] - costs[1]) / 2e-5, rel=1e-4)


@pytest.mark.serial
def test_bounds_that_are_far_away_or_infinite_change_nothing():
    problem = OptimalControl(irregular(2, 8), wave, weight=1e-4, **EQUATION)
    free = problem.solve()
    problem.control_lower = -1e20
    problem.control_upper = math.inf
    problem.state_upper = 1e9
    solution = problem.solve()
    assert distance(solution.state, free.state) < 1e-8 and solution.contact_vertices == 0


@pytest.mark.serial
def test_the_cheapest_control_that_keeps_a_bound_needs_no_target():
    """A uniform amplitude a gives y = a x (1 − x) / 2, which is a / 8 in the middle."""
    floor = lambda x: np.where(np.abs(x[0] - 0.5) < 0.01, 1, -np.inf)  # noqa: E731
    for costs in ({"weight": 2}, {"weight": 0, "sparsity": 8}):
        problem = OptimalControl(meshes.interval(8), actuators={"a": 1}, state_lower=floor, **costs)
        solution = problem.solve()
        assert (solution.amplitudes["a"], solution.objective) == pytest.approx((8, 64), rel=1e-8)


@pytest.mark.serial
def test_bounds_without_an_interior_are_kept():
    """Only u = 0 keeps both."""
    problem = OptimalControl(irregular(2, 8), 1, weight=1e-3, control_lower=0, state_upper=0)
    solution = problem.solve()
    assert solution.objective == pytest.approx(0.5) and abs(solution.state.x.array).max() < 1e-9


@pytest.mark.serial
@pytest.mark.parametrize("width", [0, 1e-9, 1e-6])
def test_a_fixed_amplitude_is_a_source(width):
    domain = irregular(2, 8)
    shared = {"target": 1, "weight": 1e-3, "control_upper": 100, "control_lower": 0}
    given = OptimalControl(domain, source=3, actuators={"b": bump(0.6, 0.5)}, **shared).solve()
    shared |= {"control_lower": {"a": 3, "b": 0}, "control_upper": {"a": 3 + width, "b": 100}}
    solution = OptimalControl(domain, actuators={"a": 1, "b": bump(0.6, 0.5)}, **shared).solve()
    assert solution.amplitudes == pytest.approx({"a": 3, **given.amplitudes}, rel=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("more", [{"actuators": {"a": 1}}, {"state_upper": 300}, {}])
def test_a_body_that_is_at_its_target_in_kelvin_is_left_alone(more):
    keywords = {"dirichlet": 300, "weight": 1e-3, "control_lower": 0}
    solution = OptimalControl(irregular(2, 8), 300, **keywords, **more).solve()
    assert abs(solution.control.x.array).max() < 1e-9


@pytest.mark.serial
def test_rounding_in_kelvin_makes_no_bound_infeasible():
    keywords = {"dirichlet": 300, "weight": 1e-3, "control_lower": 0, "state_upper": 300}
    assert OptimalControl(irregular(2, 8), 310, **keywords).solve().objective == pytest.approx(50)


@pytest.mark.serial
def test_a_search_for_infeasibility_finds_none_where_there_is_none(monkeypatch):
    """Every step counts as short here, which starts the search."""
    monkeypatch.setattr(thresholds, "TRIAL_STEPS", 1)
    monkeypatch.setattr(thresholds, "SHORT_STEP", 2)
    problem = OptimalControl(irregular(2, 8), 320, weight=1e-3, dirichlet=300, state_upper=310)
    for source in (0, 135.8, 1e4):  # without a control the cap holds, nearly holds, and is far off
        problem.source = source
        assert problem.solve().state.x.array.max() == pytest.approx(310, abs=1e-6)


def copper_rod(cells):
    """It is 10 mm long, and loses heat to still air at both ends."""
    domain = meshes.interval(cells)
    domain.points[:] *= 0.01
    return {"mesh": domain, "diffusion": 400, "robin": {"coefficient": 10, "value": 293.15}}


@pytest.mark.serial
@pytest.mark.parametrize("cells", [200, 1000])
def test_a_nearly_insulated_body_in_kelvin(cells):
    """Its equation loses ten digits. One kelvin above the air takes 20 W/m² over 10 mm."""
    problem = OptimalControl(**copper_rod(cells), weight=1, actuators={"a": 1}, state_lower=294.15)
    assert problem.solve().amplitudes["a"] == pytest.approx(2000, rel=1e-3)


@pytest.mark.serial
def test_what_the_cost_hardly_decides_gets_a_warning():
    keywords = {"target": 350, "state_upper": 349, "control_lower": 0}
    twins = {"a": 1, "b": "x < 0.005"}
    with pytest.warns(AccuracyWarning, match="can hardly tell the actuators apart"):
        OptimalControl(**copper_rod(20), weight=0, actuators=twins, **keywords).solve()
    keywords["target"] = 1e6
    with pytest.warns(AccuracyWarning, match="acts like 0"):
        OptimalControl(**copper_rod(20), weight=1e-13, **keywords).solve()


@pytest.mark.serial
def test_a_tighter_tolerance_keeps_the_zeros():
    keywords = {"dirichlet": 300, "weight": 1e-5, "state_upper": 321, "control_lower": 0}
    problem = OptimalControl(irregular(2, 12), 320, **keywords)
    zeros = problem.solve().control.x.array == 0
    problem.tolerance = 1e-14
    assert zeros.any() and (zeros == (problem.solve().control.x.array == 0)).all()


@pytest.mark.serial
def test_an_offset_in_a_dirichlet_control_changes_nothing():
    def solve(offset):
        return OptimalControl(
            irregular(2, 8),
            lambda x: offset + 1e-4 * np.asarray(x[1]),
            control_dirichlet="xmin",
            neumann=0,
            control_target=offset,
            weight=1e-3,
            control_lower=offset - 1,
            control_upper=offset + 1.2e-4,
            method="interior-point",
        ).solve()

    assert solve(300).state.x.array - 300 == pytest.approx(solve(0).state.x.array, abs=1e-8)


@pytest.mark.serial
def test_a_heater_in_a_very_good_conductor_is_found_and_is_not_infeasible():
    problem = OptimalControl(
        meshes.square(12),
        hill,
        weight=0,
        diffusion=lambda x: 1 + 1e8 * np.greater(x[0], 0.5),
        actuators={"left": "x < 0.25", "right": "x > 0.75"},
    )
    solution = problem.solve()
    amplitudes = np.array(list(solution.amplitudes.values()))
    assert abs(problem.gradient(amplitudes) * amplitudes).max() < 1e-9 and amplitudes[1] > 1e9
    problem.target = None
    problem.weight = 1
    problem.control_lower = 0
    problem.state_lower = "0.1 * (hypot(x - 0.75, y - 0.5) < 0.1)"
    problem.state_upper = 1
    assert problem.solve().amplitudes["right"] > 1e8


@pytest.mark.serial
@pytest.mark.parametrize("method", ["active-set", "interior-point"])
def test_an_unstable_multigrid_cycle_gives_no_wrong_answer(method, monkeypatch):
    """The control lies upstream of the target, and the cycle magnifies loads by many orders."""
    problem = OptimalControl(
        meshes.cube(10),
        320,
        weight=1e-7,
        diffusion=1e-3,
        convection=[1, 0, 0],
        dirichlet={"xmin": 300},
        neumann=0,
        control_region="0.2 < x < 0.4",
        target_region="x > 0.5",
        method=method,
    )
    by_factors = problem.solve()
    as_if_large(monkeypatch, may_factorise=True)
    assert problem.solve().objective == pytest.approx(by_factors.objective, rel=1e-7)


@pytest.mark.serial
def test_no_weight_with_a_control_that_the_cost_hardly_determines():
    keywords = {"target_region": "x > 0.5", "control_lower": -1e3, "control_upper": 1e3}
    problem = OptimalControl(irregular(2, 24), wave, weight=0, **keywords)
    without_weight = problem.solve().objective
    problem.weight = 1e-13
    solution = problem.solve()
    assert without_weight < solution.costs["target"]
    assert solution.objective < without_weight + 1e-13 * 1e3**2 / 2


@pytest.mark.serial
def test_sparsity_is_soft_thresholding_of_the_adjoint():
    domain = irregular(2, 16)
    problem = OptimalControl(domain, lambda x: wave(x) - 1.2, weight=1e-4, sparsity=2e-3)
    solution = problem.solve()
    control = solution.control.x.array[domain.cell_dofs(solution.control.function_space)[:, 0]]
    adjoint = solution.adjoint.x.array[domain.cell_dofs(solution.adjoint.function_space)].mean(1)
    expected = (np.clip(adjoint, -2e-3, 2e-3) - adjoint) / 1e-4
    assert control == pytest.approx(expected, abs=1e-6)
    assert ((control == 0) == (expected == 0)).all() and 0.2 < (control == 0).mean() < 0.8
    problem.sparsity = 1
    assert not problem.solve().control.x.array.any()


def test_the_state_equals_a_dirichlet_control_and_a_given_value_wins():
    domain = irregular(2, 8)
    keywords = {"control_dirichlet": "ymax", "dirichlet": {"xmin": -1}, "neumann": 0}
    solution = OptimalControl(domain, 3, weight=1e-3, state_upper=2.5, **keywords).solve()
    x, y, _ = solution.state.function_space.tabulate_dof_coordinates().T
    state = solution.state.x.array
    assert state[y > 1 - 1e-9] == pytest.approx(solution.control.x.array[y > 1 - 1e-9], abs=1e-12)
    assert (state[x < 1e-9] == -1).all()
    assert solution.details()["control"]["max"] == pytest.approx(2.5, abs=1e-8)
    assert solution.contact_vertices > 0 and solution.held_at_zero is None


@pytest.mark.serial
def test_multigrid_takes_both_bounds_without_any_factorisation(monkeypatch):
    problem = OptimalControl(irregular(2, 24), wave, weight=1e-3, control_upper=18, state_upper=0.7)
    by_factors = problem.solve()
    as_if_large(monkeypatch)
    solution = problem.solve()
    assert solution.solver == "interior-point (multigrid)"
    assert distance(solution.state, by_factors.state) < 1e-7


@pytest.mark.serial
def test_interior_points_take_over_where_active_sets_fail():
    options = {"optimal_control_snes_max_it": 1}
    problem = OptimalControl(irregular(2, 8), 1, weight=1e-3, control_upper=9)
    expected = problem.solve()
    problem.petsc_options = options
    solution = problem.solve()
    assert solution.method == "interior-point" and distance(solution.state, expected.state) < 1e-8
    problem.method = "active-set"
    with pytest.raises(ConvergenceError, match="DIVERGED_MAX_IT"):
        problem.solve()


# Actuators and sensors


def test_amplitudes_come_back_from_their_own_state_whatever_their_units():
    domain = irregular(2, 10)
    shapes = {"faint": lambda x: 1e-7 * bump(0.3, 0.3)(x), "strong": lambda x: 1e5 * wave(x)}
    truth = {"faint": 4e8, "strong": -2e-5}
    problem = OptimalControl(domain, 0, weight=0, actuators=shapes, **EQUATION)
    problem.control_lower = truth
    problem.control_upper = truth
    problem.target = problem.solve().state
    problem.control_lower = {"faint": 0}
    problem.control_upper = None
    solution = problem.solve()
    assert solution.amplitudes == pytest.approx(truth, rel=1e-6)
    assert sum(each.power for each in solution.actuators) == pytest.approx(
        solution.balance["control"]
    )
    assert list(problem.gradient(truth)) == ["faint", "strong"]


@pytest.mark.serial
def test_an_actuator_on_each_cell_is_a_control_in_p0():
    domain = meshes.square(10)

    def in_cell(centre):
        def shape(x):
            is_in_square = (np.floor(10 * x[:2].T) == np.floor(10 * centre)).all(axis=1)
            return is_in_square & (is_above(x) == is_above(centre))

        return shape

    def is_above(x):
        return 10 * x[1] % 1 > 10 * x[0] % 1

    shapes = {str(number): in_cell(centre) for number, centre in enumerate(centres(domain))}
    shared = {"target": wave, "control_upper": 15, "state_upper": 0.6}
    field = OptimalControl(domain, weight=1e-3, sparsity=1e-2, **shared).solve()
    problem = OptimalControl(
        domain, weight=1e-3 / 200, sparsity=1e-2 / 200, actuators=shapes, **shared
    )
    solution = problem.solve()
    assert solution.objective == pytest.approx(field.objective, rel=1e-9)
    assert distance(solution.control, field.control) < 1e-5


@pytest.mark.serial
def test_amplitudes_that_are_not_unique_get_a_warning():
    shapes = {"a": wave, "b": wave}
    problem = OptimalControl(irregular(2, 6), 1, weight=0, actuators=shapes, control_lower=0)
    with pytest.warns(AccuracyWarning, match="other amplitudes are as good"):
        twins = problem.solve()
    problem.actuators = {"a": wave}
    assert sum(twins.amplitudes.values()) == pytest.approx(problem.solve().amplitudes["a"])


@pytest.mark.serial
def test_a_heater_and_a_cooler_of_one_shape_are_one_actuator():
    domain = irregular(2, 8)
    pair = {"actuators": {"heat": wave, "cool": lambda x: -wave(x)}, "control_lower": 0}
    readings = [(0.3, 0.4, -1.0), (0.4, 0.6, -1.1)]
    fit = {"sensors": readings, "weight": "auto", "noise": 0.2, "state_lower": -2}
    two = OptimalControl(domain, **pair, **fit).solve()
    assert two.weight_rule == "discrepancy"
    one = OptimalControl(
        domain, sensors=readings, weight=two.weight, actuators={"both": wave}
    ).solve()
    assert two.amplitudes == pytest.approx({"heat": 0, "cool": -one.amplitudes["both"]})
    pair["control_upper"] = {"heat": 1}
    floor = lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, 1, -np.inf)  # noqa: E731
    problem = OptimalControl(domain, weight=1, state_lower=floor, **pair)
    with pytest.raises(InputError, match=f"infeasible.* by {least_violation(problem):.3g}"):
        problem.solve()


@pytest.mark.serial
def test_a_weight_that_is_lost_beside_the_misfit_gets_a_warning():
    problem = OptimalControl(irregular(2, 8), sensors=SENSORS, weight=1e-18, state_upper=9)
    with pytest.warns(AccuracyWarning, match="weight: is so small .* that it acts like 0"):
        assert problem.solve().misfit < 1e-7


@pytest.mark.serial
@pytest.mark.parametrize("more", [{"control_lower": 0}, {"sparsity": 1e-7, "state_upper": 5}])
def test_the_automatic_weight_is_the_largest_that_fits_the_noise(more):
    random = np.random.default_rng(1)
    positions = random.uniform(0.1, 0.9, (30, 2))
    readings = hill(positions.T) * (1 + 0.03 * random.standard_normal(30))
    sensors = np.column_stack([positions, readings])
    problem = OptimalControl(irregular(2, 12), sensors=sensors, weight="auto", noise=0.03, **more)
    solution = problem.solve()
    assert solution.weight_rule == "discrepancy" and solution.misfit <= 1.1 * 0.03
    mean_square = solution.misfit**2 * np.mean(readings**2)
    assert solution.costs["sensors"] == pytest.approx(mean_square / 2)
    assert "weight" in solution.figures() and "discrepancy rule" in str(solution)
    with pytest.raises(InputError, match="weight: the cost needs a number"):
        problem.objective(0)
    problem.weight = 1.16 * solution.weight
    problem.noise = None
    assert problem.solve().misfit > 1.1 * 0.03


# Flows


@pytest.mark.parametrize("speed", [0, pytest.param(5, marks=pytest.mark.serial), 5000])
def test_the_flows_of_a_linear_state_are_exact(speed):
    """y = 1 + 2x − y, whose flux is (−2.7, 0.1). In two corners, Dirichlet parts meet."""
    domain = irregular(2, 6)
    solution = OptimalControl(
        domain,
        0,
        weight=1,
        diffusion=EQUATION["diffusion"],
        convection=[speed, 0],
        source=2 * speed - 3,
        control_lower=3,
        control_upper=3,
        dirichlet=lambda x: 1 + 2 * x[0] - np.asarray(x[1]),
        neumann={"ymax": -0.1},
    ).solve()
    inflow = {"xmin": -2.7, "xmax": 2.7, "ymin": 0.1, "ymax": -0.1}
    assert solution.inflow == pytest.approx(inflow, abs=1e-8)
    carried = {"xmin": 0.5 * speed, "xmax": -2.5 * speed, "ymin": 0, "ymax": 0}
    assert solution.carried == pytest.approx(carried, abs=1e-8)
    balance = {"boundary": 0, "convection": -2 * speed, "source": 2 * speed - 3, "control": 3}
    assert solution.balance == pytest.approx(balance | {"sum": 0}, abs=1e-8)


def test_an_unresolved_layer_conducts_out_what_the_flow_brings():
    domain = irregular(2, 6)
    keywords = {"diffusion": 1e-8, "convection": [2, 0], "neumann": 0, "source": 3}
    fixed = {"control_lower": 0, "control_upper": 0, "dirichlet": {"xmin": 1, "xmax": 0}}
    solution = OptimalControl(domain, 0, weight=1, **keywords, **fixed).solve()
    assert solution.inflow == pytest.approx({"xmin": 0, "xmax": -5, "ymin": 0, "ymax": 0}, abs=1e-6)


@pytest.mark.serial
def test_a_flow_that_enters_where_nothing_holds_the_state_is_not_trusted():
    keywords = {"convection": [1, 0], "dirichlet": {"xmax": 0}, "neumann": 0, "weight": 1}
    with pytest.warns(AccuracyWarning, match="magnifies a source 2.6e.03 times"):
        OptimalControl(irregular(2, 12), 1, diffusion=0.1, **keywords).solve()
    with pytest.raises(InputError, match="convection: .* nearly singular"):
        OptimalControl(irregular(2, 12), 1, diffusion=1e-3, **keywords).solve()


# Case files, and what is written

CASE = """
problem = "optimal-control"
mesh = { file = "%s" }

[data]
diffusion = { regions = { plaster = 0.3, copper = 40, brick = 1 } }
dirichlet = { room = 20 }
robin = { outside = { coefficient = 8, value = -5 } }
neumann = 0
actuators = { pipe = "Copper", layer = "plaster", idle = -1 }
boundary_target = { outside = 5 }
weight = 0
sparsity = 1e-4
control_lower = 0
control_upper = { pipe = 10, layer = inf }
"""


def test_a_case_with_actuators_by_region(folder, capsys, no_pictures):
    summary = solve_text(folder, CASE % (ROOT / "examples/data/wall.msh"))
    rows = {row["name"]: row for row in summary["actuators"]}
    assert summary["amplitudes"] == {name: row["amplitude"] for name, row in rows.items()}
    assert (rows["pipe"]["amplitude"], rows["pipe"]["bound"]) == (10, "upper")
    assert (rows["idle"]["amplitude"], rows["idle"]["bound"]) == (0, "lower")
    assert summary["objective"] == pytest.approx(sum(summary["costs"].values()))
    assert list(summary["costs"]) == ["boundary_target", "sparsity"]
    power = sum(row["power"] for row in rows.values())
    assert summary["inflow"]["room"] + summary["inflow"]["outside"] == pytest.approx(-power)
    statement = " ".join(summary["statement"])
    assert all(part in statement for part in ("y_b", r"\sum_j |u_j|", "on room", "on outside"))
    assert not any(part in statement for part in ("y_d", r"\nu", "b \\cdot", "c y", "y_{"))
    if WORLD.rank == 0:
        assert re.search(r"\npipe +10 +[\d.]+ +upper\n", capsys.readouterr().out)
        page = (folder / "out/summary.html").read_text()
        assert "<td>pipe</td>" in page and "<math" in page and "$" not in page


@pytest.mark.serial
def test_a_numbered_region_as_a_shape_is_written_as_a_list():
    domain = meshes.read(ROOT / "examples/data/wall.msh")
    names = domain.region_names
    number = next(name for name in names if name.isdigit() and names[name] == names["copper"])
    problem = OptimalControl(domain, 1, weight=0, actuators={"a": "copper"})
    expected = problem.solve().amplitudes
    problem.actuators = {"a": [int(number)]}
    assert problem.solve().amplitudes == expected
    problem.actuators = {"a": number}
    with pytest.raises(InputError, match=rf"'a': write \[{number}\] for that region"):
        problem.solve()


@pytest.mark.serial
def test_a_boundary_target_on_given_values_gets_a_warning(square):
    with pytest.warns(AccuracyWarning, match="boundary_target: has no effect on 'xmax'"):
        OptimalControl(square, boundary_target={"xmax": 1}, weight=1).solve()


@pytest.mark.serial
def test_the_velocity_may_be_an_array_of_the_mesh_file(tmp_path, no_pictures):
    square = meshes.square(8)
    x, y = square.points.T
    arrays = {"U": np.column_stack([1 + y, x, 0 * x])}
    points = np.column_stack([x, y, 0 * x])
    meshio.write_points_cells(
        tmp_path / "flow.vtu", points, [("triangle", square.cell_nodes)], arrays
    )
    case = (
        'problem = "optimal-control"\nmesh.file = "flow.vtu"\n[data]\ntarget = 1\nweight = 1e-2\n'
    )
    summary = solve_text(tmp_path, case + 'diffusion = 0.02\nconvection = { array = "U" }')
    flow = lambda x: np.array([1 + x[1], x[0]])  # noqa: E731
    expected = OptimalControl(square, 1, weight=1e-2, diffusion=0.02, convection=flow).solve()
    assert summary["objective"] == pytest.approx(expected.objective, rel=1e-9)
    assert list(summary["carried"]) == ["rest"]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("keywords", "said", "unsaid"),
    [
        ({}, ["= u$", "$y = 0$ on the boundary"], ["\\le", "u_d"]),
        ({"control_dirichlet": BOX, "source": 1}, ["= f$", "$y = u$ on xmin"], ["rest", "y = 0"]),
        (
            {"control_boundary": "xmax", "neumann": 0, "reaction": 1, "state_lower": -1},
            ["c y = 0$", "n = 0$ on", "$u$ adds", "y_{\\min} \\le y$"],
            ["$y = 0$", "u_{"],
        ),
    ],
)
def test_the_statement_has_only_what_was_given(keywords, said, unsaid):
    solution = OptimalControl(irregular(2, 4), 1, weight=1, **keywords).solve()
    statement = " ".join(json.loads(json.dumps(solution.details()))["statement"])
    assert [part for part in said if part not in statement] == []
    assert [part for part in unsaid if part in statement] == []


# Bad input

HEATER = {"actuators": {"left": 1}}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"target": None}, "target: is missing"),
        ({"weight": -1}, "weight: must be a number that is not negative"),
        ({"weight": 0, "control_lower": 0}, "weight: 0 needs both control_lower and control_upper"),
        ({"weight": 0, "target": None, "state_upper": 1}, "weight: 0 leaves no cost"),
        ({"weight": "auto"}, "weight: 'auto' needs sensors"),
        (
            {"weight": "auto", "target": None, "sensors": [(0, 0, 1)], "noise": 0.1},
            "no sensor feels",
        ),
        ({"noise": 0.1}, "noise: needs weight = 'auto'"),
        ({"sparsity": -1}, "sparsity: must be"),
        ({"upper": 1}, "upper: .* Did you mean 'control_upper' or 'state_upper'"),
        ({"state_lower": 2, "state_upper": 1}, "state_lower: 2 exceeds state_upper"),
        ({"control_lower": wave, "control_upper": 1}, "control_lower: exceeds control_upper at"),
        ({"state_upper": -0.25}, "state_upper: is below zero .* infeasible by 0.25"),
        ({"neumann": 0}, "neumann: the equation has no unique solution"),
        ({"convection": 1}, "convection: must be a vector with 2 components"),
        ({"target": None, "sensors": SENSORS, "target_region": "x < 1"}, "target_region: needs"),
        ({"control_dirichlet": "xmin", **HEATER}, "actuators: does not go with control_dirichlet"),
        ({"control_dirichlet": "xmin", "neumann": {"xmin": 0}}, "facets with control_dirichlet"),
        ({"control_dirichlet": "xmin", "control_space": "P0"}, "control_space: .* is P1"),
        ({"control_dirichlet": "left"}, "control_dirichlet: the mesh has no boundary 'left'"),
        ({"control_dirichlet": "(x < 0.01) * (y < 0.3)"}, "all its vertices have given values"),
        ({"control_dirichlet": []}, "control_dirichlet: names no part"),
        (
            {"boundary_target": {"xmin": 1, "x < 0.1": 2}, "neumann": {"xmin": 0}},
            "a facet takes one target",
        ),
        ({"actuators": {}}, "actuators: must give each a name and a shape"),
        ({"actuators": {"far": "x > 2"}}, "actuators: 'far' is zero on this mesh"),
        ({"actuators": {"a": "log(x - 0.5)"}}, "actuators: 'a': is NaN or infinite"),
        ({"actuators": {"a": "heater"}}, "actuators: 'a': .*heater"),
        ({**HEATER, "control_space": "P1"}, "control_space: does not go with actuators"),
        ({**HEATER, "control_upper": {"lft": 1}}, "no actuator 'lft'. Did you mean 'left'"),
        ({**HEATER, "control_upper": "x"}, "control_upper: with actuators, must be one number"),
        ({**HEATER, "control_upper": -math.inf}, "control_upper: is NaN or infinite"),
        ({**HEATER, "control_lower": [2], "control_upper": 1}, "exceeds control_upper for 'left'"),
        ({**HEATER, "method": "active-set"}, "method: 'active-set' does not take actuators"),
    ],
)
def test_bad_input_names_its_key_and_cause(square, keywords, message):
    with pytest.raises(InputError, match=message):
        OptimalControl(square, **{"target": 1, "weight": 1} | keywords).solve()


@pytest.fixture(scope="module")
def square():
    return meshes.square(4)


def test_a_design_must_have_all_amplitudes(square):
    problem = OptimalControl(square, 1, weight=1, actuators={"a": 1, "b": wave})
    with pytest.raises(InputError, match="control: has no amplitude for 'b'"):
        problem.objective({"a": 1})


def test_the_memory_guard_counts_the_actuators(square, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e6)
    monkeypatch.setattr(memory, "resident_bytes", lambda: 0)
    OptimalControl(square, 1, weight=1, **HEATER).solve()
    with pytest.raises(InputError, match="actuators: the problem is too large"):
        OptimalControl(square, 1, weight=1, actuators=dict.fromkeys(range(300), 1)).solve()


@pytest.mark.serial
def test_the_other_classes_point_here(square, tmp_path):
    with pytest.raises(InputError, match="sparsity: ControlConstrained .* for OptimalControl"):
        ControlConstrained(square, 1, weight=1, sparsity=1)
    with pytest.raises(InputError, match="OptimalControl takes 'control_upper' or 'state_upper'"):
        FluxControl(square, 1, weight=1, upper=1)
    (tmp_path / "case.toml").write_text('problem = "state-constrained"\ndata.convection = [1, 0]')
    with pytest.raises(InputError, match="data.convection: .* problem = 'optimal-control'"):
        read_case(tmp_path / "case.toml")
