"""`OptimalControl` against manufactured optima, on irregular meshes.

Each starts from a state y and an adjoint p. The control follows from p, and then the source and the
target from the two equations.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import irregular, sines
from ufl import div, dot, grad

import meshes
from meshes.parallel import extrema
from paper_problems import OptimalControl
from paper_problems.solvers.assembly import norm

pytestmark = pytest.mark.usefixtures("no_estimate")

WEIGHT = 0.05


def orders(manufacture, sizes=(16, 64), mesh=lambda cells: irregular(2, cells), solutions=None):
    """Those of the state's and the control's L² errors. A list `solutions` gets those."""
    errors = []
    for cells in sizes:
        domain = mesh(cells)
        keywords, state, control = manufacture(domain, ufl.SpatialCoordinate(domain.mesh))
        solution = OptimalControl(domain, weight=WEIGHT, **keywords).solve()
        if solutions is not None:
            solutions.append(solution)
        in_state = norm(solution.state - state, ufl.dx(domain.mesh, degree=6))
        in_control = norm(solution.control - control, solution.control_measure(degree=6))
        errors.append([in_state, in_control])
    return np.log(np.divide(errors[0], errors[-1])) / np.log(sizes[-1] / sizes[0])


def smooth_state(x):
    return ufl.sin(2 * x[0] + x[1]) + x[0] * x[1]


def clipped(value, lower, upper):
    return ufl.max_value(lower, ufl.min_value(upper, value))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("diffusion", "element", "least"),
    [(1, "P0", [1.9, 0.95]), (1, "P1", [1.9, 1.9]), (1e-6, "P0", [1.8, 0.95])],
)
def test_convection(diffusion, element, least):
    def manufacture(domain, x):
        D = fem.Constant(domain.mesh, float(diffusion))
        b = ufl.as_vector([2 + x[1], 1 - x[0] * x[1] / 2])
        y = smooth_state(x)
        p = sines(x) ** 2 / 10
        u = -p / WEIGHT
        source = -D * div(grad(y)) + dot(b, grad(y)) - u
        target = y + D * div(grad(p)) + div(b * p)
        keywords = {"diffusion": diffusion, "convection": b, "control_space": element}
        keywords["dirichlet"] = y
        keywords["neumann"] = {"xmax": D * y.dx(0), "ymax": D * y.dx(1)}  # where the flow leaves
        return keywords | {"source": source, "target": target}, y, u

    assert (orders(manufacture) > least).all()


@pytest.mark.serial
def test_sparsity():
    def manufacture(_, x):
        y = smooth_state(x)
        p = sines(x) * ufl.cos(4 * x[0]) / 3
        u = clipped(-(p - clipped(p, -0.05, 0.05)) / WEIGHT, -0.5, 2)
        keywords = {"source": -div(grad(y)) - u, "target": y + div(grad(p)), "dirichlet": y}
        return keywords | {"sparsity": 0.05, "control_lower": -0.5, "control_upper": 2}, y, u

    assert (orders(manufacture) > [1.9, 0.95]).all()


@pytest.mark.serial
def test_dirichlet_control():
    """On x = 1, the optimum has weight (u − control_target) = ∂p/∂n."""

    def manufacture(_, x):
        y = smooth_state(x)
        p = sines(x) / 10
        keywords = {"source": -div(grad(y)), "target": y + div(grad(p)), "dirichlet": y}
        wanted = y - p.dx(0) / WEIGHT
        return keywords | {"control_dirichlet": "xmax", "control_target": wanted}, y, y

    assert (orders(manufacture, (16, 32), meshes.square) > 1.95).all()
    # Where no vertex has symmetric neighbours, ∂p/∂n has the order 1, and the state 3/2.
    assert (orders(manufacture, (64, 128)) > [1.4, 0.9]).all()


@pytest.mark.serial
def test_both_bounds():
    """The state rests on its bound in a disc, where the multiplier has a density."""

    def manufacture(_, x):
        y = smooth_state(x)
        p = -sines(x) / 5
        u = clipped(-p / WEIGHT, 0.5, 3.9)
        inside = 0.02 - (x[0] - 0.3) ** 2 - (x[1] - 0.65) ** 2
        target = y + div(grad(p)) + 500 * ufl.max_value(inside, 0)
        keywords = {"source": -div(grad(y)) - u, "target": target, "dirichlet": y}
        bounds = {"control_lower": 0.5, "control_upper": 3.9}
        return keywords | bounds | {"state_upper": y + ufl.max_value(-inside, 0)}, y, u

    assert (orders(manufacture) > [1.9, 0.95]).all()


@pytest.mark.serial
def test_a_nonlinear_equation():
    """It has the diffusion 1 + y², the sink y³, and radiation from x = 1."""

    def manufacture(_, x):
        y = smooth_state(x)
        p = sines(x) ** 2 / 10
        u = clipped(-p / WEIGHT, -1.5, 0)
        D = 1 + y**2
        source = -div(D * grad(y)) + y**3 - u
        inflow = D * y.dx(0) + y**4
        keywords = {
            "diffusion": lambda state: 1 + state**2,
            "source": lambda state: source - state**3,
            "neumann": {"xmax": lambda state: inflow - state**4},
            "dirichlet": y,
            "target": y + D * div(grad(p)) - 3 * y**2 * p,
            "control_lower": -1.5,
        }
        return keywords, y, u

    solutions = []
    assert (orders(manufacture, solutions=solutions) > [1.9, 0.95]).all()
    coarse, fine = solutions
    assert fine.outer_steps <= coarse.outer_steps
    *_, before, last = (step.change for step in fine.outer_history)
    assert last < before**1.5


def uncontrolled(domain, **keywords):
    problem = OptimalControl(domain, 0, weight=1, control_lower=0, control_upper=0, **keywords)
    return problem.solve()


@pytest.mark.parametrize("diffusion", [1, 0.02, 1e-7])
def test_convection_is_exact_at_the_vertices_of_an_interval(diffusion):
    domain = irregular(1, 12)
    ends = {"xmin": 1, "xmax": 0}
    solution = uncontrolled(domain, diffusion=diffusion, convection=2, dirichlet=ends)
    x = solution.state.function_space.tabulate_dof_coordinates()[:, 0]
    exact = np.expm1(2 * (x - 1) / diffusion) / np.expm1(-2 / diffusion)
    assert solution.state.x.array == pytest.approx(exact, abs=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(("diffusion", "highest"), [(1e-6, 1.005), (5e-3, 1.12)])
def test_an_outflow_layer_hardly_overshoots(diffusion, highest):
    """Plain streamline upwinding reaches 1.2 and 1.4 on these two meshes."""
    for domain, values in (
        (irregular(2, 40), {"dirichlet": {"xmin": 1, "xmax": 0}, "neumann": 0}),
        (meshes.disc(0.05), {"dirichlet": lambda x: np.less(x[0], 0.3)}),
    ):
        solution = uncontrolled(domain, diffusion=diffusion, convection=[1, 0], **values)
        low, high = extrema(domain.comm, solution.state.x.array)
        assert low > -0.005 and high < highest
