"""Each class and discretisation, with all the conditions that it takes, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from manufactured import Box, mode, orders, state
from support import WORLD, irregular, serial

import meshes
from paper_problems import ControlConstrained, FluxControl, StateConstrained, Tracking
from paper_problems.solvers.assembly import integrate

WEIGHT = 0.1
#: The meshes in 3D are too coarse to show the full order.
SECOND = {2: pytest.approx(2, abs=0.15), 3: pytest.approx(2, abs=0.3)}


def bounded(x):
    return np.clip(-mode(x) / WEIGHT, -7, -2)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("discretisation", ["mixed", "lagrange"])
@pytest.mark.serial  # the gradients below run these conditions in parallel
def test_control_constrained(discretisation, dim):
    box = Box(dim)
    data = box.keywords() | {"weight": WEIGHT, "lower": -7, "upper": -2}
    data["target"] = lambda x: state(x) - box.operator(mode)(x)
    data["source"] = lambda x: box.operator(state)(x) - bounded(x)

    def solve(cells):
        return ControlConstrained(
            irregular(dim, cells), discretisation=discretisation, **data
        ).solve()

    found = orders(solve, dim, state=state, adjoint=mode, control=bounded)
    assert [found["state"], found["adjoint"]] == [SECOND[dim]] * 2
    assert found["control"] > (1.25 if discretisation == "mixed" else 0.9)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.serial
def test_control_through_the_boundary(dim):
    box = Box(dim)
    data = box.keywords() | {"weight": WEIGHT, "lower": -7, "upper": -2}
    data |= {"target": lambda x: state(x) - box.operator(mode)(x), "source": box.operator(state)}
    inflow = data["neumann"]["xmax"]
    data["neumann"]["xmax"] = lambda x: inflow(x) - bounded(x)

    def solve(cells):
        return ControlConstrained(irregular(dim, cells), control_boundary="xmax", **data).solve()

    found = orders(solve, dim, state=state, adjoint=mode)
    assert list(found.values()) == [SECOND[dim]] * 2
    kink = np.arccos(0.7)
    exact = -7 * kink - (np.sin(1) - np.sin(kink)) / WEIGHT
    assert solve(8).details()["control"]["integral"] == pytest.approx(exact, rel=5e-3)


def beyond_a_ball(x):
    return (x[0] - 0.6) ** 2 + (x[1] - 0.5) ** 2 - 0.1


@pytest.mark.parametrize("dim", [2, 3])
def test_state_constrained(dim):
    box = Box(dim)
    data = box.keywords() | {"weight": WEIGHT, "control_target": lambda x: np.cos(x[0])}

    def control(x):
        return np.cos(x[0]) - mode(x) / WEIGHT

    data["source"] = lambda x: box.operator(state)(x) - control(x)
    data["upper"] = lambda x: state(x) + np.maximum(beyond_a_ball(x), 0)
    data["target"] = lambda x: (
        state(x) - box.operator(mode)(x) - 900 * np.minimum(beyond_a_ball(x), 0)
    )

    def solve(cells):
        solution = StateConstrained(irregular(dim, cells), **data).solve()
        assert solution.contact_vertices > 0 and solution.discretisation == "lagrange"
        return solution

    found = orders(solve, dim, state=state, control=control)
    assert found["state"] == SECOND[dim] and found["control"] > 1


def wave(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def test_morley():
    data = {"weight": 1e-2, "upper": lambda x: wave(x) + np.maximum(beyond_a_ball(x), 0)}
    data["target"] = lambda x: (
        (1 + 4e-2 * np.pi**4) * wave(x) - 90 * np.minimum(beyond_a_ball(x), 0)
    )

    def solve(cells):
        return StateConstrained(irregular(2, cells), discretisation="morley", **data).solve()

    found = orders(solve, 2, state=wave, control=lambda x: 2 * np.pi**2 * wave(x))
    assert found["state"] > 1.85 and found["control"] > 0.9


@pytest.mark.parametrize(
    ("regularization", "dim"),
    [("energy", 2), ("energy", 3), ("l2", 2), ("variable", 2), ("variable", 3)],
)
@pytest.mark.serial
def test_tracking(regularization, dim):
    box = Box(dim, plain=regularization == "l2")
    data = box.keywords() | {"source": box.operator(state), "regularization": regularization}
    data["weight"] = None if regularization == "variable" else WEIGHT
    pull = {
        "energy": lambda x: WEIGHT * box.operator(mode)(x),
        "l2": lambda x: WEIGHT * box.EIGENVALUE**2 * mode(x),
        "variable": lambda x: 0,
    }[regularization]

    def exact(x):
        return state(x) + mode(x)

    def solve(cells):
        return Tracking(irregular(dim, cells), lambda x: exact(x) + pull(x), **data).solve()

    order = orders(solve, dim, state=exact)["state"]
    # Where ρ varies from cell to cell, the paper proves the first order, and no more holds.
    assert order > 1 if regularization == "variable" else order == SECOND[dim]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.serial
def test_flux_control_by_lagrange(dim):
    """F′ is 1 at the solution, and the control is an eigenfunction."""
    box = Box(dim, plain=True)

    def control(x):
        return np.sin(np.pi * x[0] / 2) * np.cos(np.pi * x[1])

    def solve(cells):
        domain = irregular(dim, cells)
        exact, rest = (fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 3))) for _ in "ab")
        exact.interpolate(state)
        rest.interpolate(lambda x: control(x) - box.operator(state)(x))
        data = box.keywords()
        return FluxControl(
            domain,
            lambda x: state(x) + WEIGHT * (1 + 1 / (2.5 * np.pi**2)) * control(x),
            weight=WEIGHT,
            diffusion=2,
            dirichlet={"xmin": state},
            neumann=data["neumann"] | {"ymax": box.flux(state, 1)},
            nonlinearity=lambda u: rest + (u**3 - exact**3) / (3 * exact**2),
        ).solve()

    assert list(orders(solve, dim, state=state, control=control).values()) == [SECOND[dim]] * 2
    # −2Δy integrates to this over the box.
    outflow = -2 * (3 + dim) * (np.sin(2) + np.sin(1) - np.sin(3)) / 2
    outflow *= np.cos(0.3) if dim == 2 else np.sin(0.7) + np.sin(0.3)
    assert solve(8).flux() == pytest.approx(outflow, rel=0.01)


def test_flux_control_by_cell_boundary_elements():
    def solve(cells):
        data = {"weight": 0.01, "diffusion": 2, "nonlinearity": lambda u: 3 * u}
        return FluxControl(
            irregular(2, cells), wave, discretisation="cell-boundary", **data
        ).solve()

    share = 1 / (1 + 0.01 * (4 * np.pi**2 + 3) ** 2 / (4 * np.pi**2))
    exact = {
        "state": lambda x: share * wave(x),
        "control": lambda x: share * (4 * np.pi**2 + 3) * wave(x),
    }
    assert list(orders(solve, 2, **exact).values()) == [SECOND[2]] * 2


@pytest.mark.parametrize("discretisation", ["mixed", "lagrange"])
@pytest.mark.serial
def test_a_strip_with_boundary_values_against_its_fourier_series(discretisation):
    m, n = np.ogrid[1:8001, 1:2001:2]
    squares = (
        0.4 * 2 * (np.cos(m * np.pi / 4) - np.cos(m * np.pi)) / (m * np.pi) * 4 / (n * np.pi)
    ) ** 2
    reached = squares / (1 + 0.01 * np.pi**4 * (m**2 / 16 + n**2) ** 2)
    exact = (0.4**2 * 3 - reached.sum()) / 2
    assert exact == pytest.approx(0.158319, abs=1e-6)
    errors = []
    for cells in (32, 64):
        domain = meshes.square(cells)
        domain.points[:, 0] *= 4
        data = {"weight": 0.01, "dirichlet": 1, "discretisation": discretisation}
        errors.append(
            ControlConstrained(domain, "where(x < 1, 1, 0.6)", **data).solve().objective - exact
        )
    assert abs(errors[1]) < min(abs(errors[0]) / 3.5, 1e-6 if discretisation == "mixed" else 3e-4)


def central_difference(problem, step):
    costs = []
    for step.value in (1e-3, -1e-3):
        costs.append(problem.solve().objective)
    step.value = 0
    return (costs[0] - costs[1]) / 2e-3


CHOICES = {
    "mixed": {"discretisation": "mixed", "control_region": "x > 0.3", "target_region": "y < 0.7"},
    "regions": {"control_space": "P1", "control_region": "x > 0.3", "target_region": "y < 0.7"},
    "boundary": {"control_boundary": ["xmax", "ymax"]},
    "sensors": {"control_space": "P1"},
}


@pytest.mark.parametrize(
    ("choice", "dim"),
    [*((choice, 2) for choice in CHOICES), serial("mixed", 3), serial("sensors", 3)],
)
def test_the_adjoint_gives_the_gradient_in_the_control(choice, dim):
    """Equal bounds prescribe the control, so that the objective can be differenced."""
    domain, data = irregular(dim, 7 - dim), Box(dim).keywords() | CHOICES[choice]
    step, direction = fem.Constant(domain.mesh, 0.0), 1 - 2 * ufl.SpatialCoordinate(domain.mesh)[1]
    if choice == "sensors":
        data["sensors"] = np.random.default_rng(0).random((5, dim + 1))
    else:
        data |= {"target": mode, "flux_target": lambda x: np.sin(x[:dim])}
    control = 1 + step * direction
    problem = ControlConstrained(domain, weight=WEIGHT, lower=control, upper=control, **data)
    found = problem.solve()
    gradient = integrate(
        (WEIGHT * found.control + found.adjoint) * direction * found.control_measure
    )
    assert central_difference(problem, step) == pytest.approx(gradient, rel=1e-7)


@pytest.mark.filterwarnings("ignore::paper_problems.errors.AccuracyWarning")
@pytest.mark.parametrize("discretisation", ["morley", "lagrange"])
def test_the_multiplier_gives_the_gradient_in_the_bound(discretisation):
    domain = irregular(2, 8)
    step, data = fem.Constant(domain.mesh, 0.0), {"upper": 0.3, "discretisation": discretisation}
    if discretisation == "lagrange":
        data |= Box(2).keywords() | {"target_region": "y < 0.7", "upper": 3.1}
    data["upper"] += step
    problem = StateConstrained(domain, lambda x: 9 * mode(x), weight=1e-2, **data)
    masses = problem.solve().multiplier.x
    multiplier = WORLD.allreduce(masses.array[: masses.index_map.size_local].sum())
    assert central_difference(problem, step) == pytest.approx(-multiplier, rel=1e-4)
    assert multiplier > 0.1


@pytest.mark.parametrize(
    "data", [serial({}), {"regularization": "energy"}, {"regularization": "l2"}, {"upper": 3.05}]
)
def test_the_misfit_gives_trackings_gradient_in_the_target(data):
    """That holds only at a minimum of the reported objective."""
    domain = irregular(2, 6)
    step, direction = fem.Constant(domain.mesh, 0.0), ufl.SpatialCoordinate(domain.mesh)[0]
    problem = Tracking(domain, 4 + step * direction, tolerance=1e-12, **Box(2).keywords() | data)
    gradient = integrate((4 - problem.solve().state) * direction * ufl.dx)
    assert central_difference(problem, step) == pytest.approx(gradient, rel=1e-6)


@pytest.mark.parametrize(
    ("discretisation", "slack"), [("lagrange", 1e-6), serial("cell-boundary", 3e-3)]
)
@pytest.mark.serial
def test_the_control_gives_flux_controls_gradient_in_a_source(discretisation, slack):
    """The paper discretises the optimality system, and so meets this up to O(h²)."""
    domain = irregular(2, 24)
    step = fem.Constant(domain.mesh, 0.0)
    data = (
        {"dirichlet": {"xmin": state}, "neumann": {"ymax": 1}}
        if discretisation == "lagrange"
        else {}
    )
    data |= {"weight": 0.01, "nonlinearity": lambda u: u**3 + step}
    problem = FluxControl(domain, wave, discretisation=discretisation, **data)
    gradient = 0.01 * integrate(problem.solve().control * ufl.dx)
    assert central_difference(problem, step) == pytest.approx(gradient, rel=slack)
