"""The shared core with a nonsymmetric operator. A term of five lines is all that it takes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from support import as_if_large, irregular, solvers_that_run

import meshes
from forms.jit import compile_form
from paper_problems import (
    ControlConstrained,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
)
from paper_problems.discrete.discretisation import discretise
from paper_problems.discrete.state import StateEquation
from paper_problems.hou2014.projected_gradient import solve_by_projected_gradient
from paper_problems.jeon2013.description import describe as describe_flux
from paper_problems.liu2009.discretisations import MorleyMethod
from paper_problems.model.bounds import Bounds
from paper_problems.model.control import Control, FreeControl
from paper_problems.model.description import Description
from paper_problems.model.equation import Equation
from paper_problems.model.observation import Readings, Target
from paper_problems.model.terms import TERMS, Term
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.dual_step import DualProblem, DualStep, transposed_rows
from paper_problems.optimise.obstacle import Obstacle
from paper_problems.optimise.optimality_system import OptimalitySystem
from paper_problems.optimise.step_choice import StepChoice
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.symmetry import is_marked_symmetric

WEIGHT = 1e-3
SENSORS = np.array([[0.3, 0.4, 1.0], [0.7, 0.2, -0.5], [0.55, 0.8, 0.4]])
KEYWORDS = {
    "diffusion": 0.7,
    "reaction": 0.5,
    "source": 2,
    "dirichlet": {("xmin",): 0.3},
    "robin": {None: {"coefficient": 3, "value": 0.1}},
}


class Convection(Term):
    """Without upwinding, so that plain forms can serve as the reference."""

    keyword = "convection"

    def bilinear(self, space, factor=1):
        gradient = ufl.grad(ufl.TrialFunction(space))
        return [factor * ufl.dot(self.coefficient, gradient) * ufl.TestFunction(space) * self.dx]


def velocity(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return ufl.as_vector([4 + 3 * x[1], 2 - 5 * x[0]])


def convection_on(domain):
    return Convection(velocity(domain), ufl.dx(domain.mesh))


def with_convection(equation):
    return replace(equation, terms=(*equation.terms, convection_on(equation.domain)))


def wanted(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return 1 + x[0] ** 2 - x[0] * x[1]


def describe(domain, control, **more):
    """With three kinds of observation, and Dirichlet values that are not zero."""
    equation = with_convection(Equation.of(domain, KEYWORDS, 2))
    dx = ufl.dx(domain.mesh)
    flux = fem.Constant(domain.mesh, [0.1, -0.2])
    observations = (
        Target(wanted(domain), dx),
        Target(flux, dx, seen=lambda state: equation.flux(state) / 10),
        Readings.of_sensors(domain, SENSORS),
    )
    return Description(equation, observations, control, **more)


def bounded(domain):
    return Control("P0", domain.cells_in(None), Bounds(-3, 8))


def cost(p1, control):
    """From the integrals themselves, so neither Q, q nor an adjoint has a part in it."""
    problem = p1.problem
    misfit = p1.squared_misfit(problem.state(control))
    return (misfit + WEIGHT * problem.controls.square(control)) / 2


def difference(p1, control, direction):
    """The cost is quadratic, so a central difference of any length is its exact derivative."""
    return (cost(p1, control + direction) - cost(p1, control - direction)) / 2


def random_like(vector, seed):
    random = np.random.default_rng([seed, vector.comm.rank])
    return like(vector, random.uniform(0, 2, vector.local_size))


@pytest.fixture(scope="module", params=["factors", "geometric", "algebraic"])
def mesh_and_solver(request):
    if request.param == "geometric":
        return meshes.refine(meshes.refine(irregular(2, 5))), request.param
    return irregular(2, 20), request.param


@pytest.fixture
def domain(mesh_and_solver, monkeypatch):
    """A mesh, with the limits that make the state's solver the one that is wanted."""
    domain, solver = mesh_and_solver
    if solver != "factors":
        as_if_large(monkeypatch)
    with solvers_that_run() as solvers:
        yield domain
    # Without symmetry, only the cycle for state and adjoint together uses the coarser meshes.
    assert ("gamg" in solvers) == (solver != "factors")
    assert "lu" in solvers or solver != "factors"


def test_symmetry_is_measured():
    domain = irregular(2, 4)
    equation = Equation.of(domain, KEYWORDS, 2)
    for tried, expected in ((equation, True), (with_convection(equation), False)):
        assert is_marked_symmetric(StateEquation(tried).matrix) == expected


def test_gradient_and_hessian_are_the_differences_of_the_cost(domain):
    p1 = discretise(describe(domain, bounded(domain)), "")
    problem = p1.problem
    control = random_like(problem.controls.lumped, 0)
    direction = random_like(control, 1)
    costs = WEIGHT * product(problem.controls.mass, control)
    gradient = problem.gradient(control) + costs
    assert gradient.dot(direction) == pytest.approx(difference(p1, control, direction), rel=1e-8)

    curvature = direction.dot(problem.hessian_action(direction))
    curvature += WEIGHT * problem.controls.square(direction)
    around = [cost(p1, control + step * direction) for step in (-1, 0, 1)]
    assert curvature == pytest.approx(np.diff(around, 2)[0], rel=1e-7)


def assert_optimal(p1, control):
    """The differences vanish among the inactive dofs, and point outward at either bound."""
    sides = p1.problem.controls.sides(control)
    direction = random_like(control, 2)
    scale = abs(difference(p1, 0 * control, direction))
    below, between, above = (
        difference(p1, control, direction * like(sides, sides.array_r == side)) / scale
        for side in (-1, 0, 1)
    )
    assert abs(between) < 1e-7
    assert below > 1e-5 and above < -1e-5


@pytest.mark.parametrize("method", ["fieldsplit", "direct", "multigrid", "projected-gradient"])
def test_the_differences_vanish_at_each_methods_optimum(domain, method):
    p1 = discretise(describe(domain, bounded(domain)), "")
    problem = p1.problem
    if method == "projected-gradient":
        optimum = solve_by_projected_gradient(problem, WEIGHT, 1e-7, "")
    else:
        optimum = Newton(problem, StepChoice(problem, method, "", True), "").solve(WEIGHT, 1e-8)
    assert (optimum.method, optimum.failure) == (method, None)
    assert_optimal(p1, optimum.control)


def test_the_differences_vanish_at_the_dual_methods_optimum(domain):
    description = describe(domain, bounded(domain))
    p1 = discretise(replace(description, observations=description.observations[-1:]), "")
    (sensors,) = p1.misfits
    identity = np.eye(len(SENSORS))[sensors.held]
    rows = transposed_rows(p1.states.operator, sensors.reader, p1.problem.coupling, identity)
    problem = DualProblem(**vars(p1.problem), transposed=rows, scales=np.ones(len(SENSORS)))
    optimum = Newton(problem, DualStep(problem), "").solve(WEIGHT, 1e-8)
    assert (optimum.method, optimum.failure) == ("dual", None)
    assert_optimal(p1, optimum.control)


def test_under_a_bound_on_the_state_the_differences_are_the_multipliers(domain):
    p1 = discretise(describe(domain, FreeControl(), state_bounds=Bounds(upper=0.8)), "")
    problem = p1.problem
    system = OptimalitySystem(problem, WEIGHT)
    obstacle = Obstacle.of(system, 0 * system.load(), 2, domain.num_vertices)
    solver, outcome = obstacle.solve(1e-11, "", has_guess=False)
    expected = "multigrid" if problem.operator.is_iterative else "newton"
    assert (solver, outcome.failure) == (expected, None)

    state, control = system.state_and_control(obstacle.inequality.unknowns)
    assert (problem.state(control) - state).norm() < 1e-8 * state.norm()
    multiplier, _ = system.halves(obstacle.inequality.multiplier())
    assert state.max()[1] == pytest.approx(0.8)
    assert multiplier.min()[1] > -1e-6 * multiplier.max()[1]
    assert abs(multiplier.dot(state - 0.8)) < 1e-7 * multiplier.sum()
    direction = random_like(control, 3)
    push = multiplier.dot(problem.response(direction))
    assert difference(p1, control, direction) == pytest.approx(-push, rel=1e-6)


def test_an_optimiser_refuses_bounds_that_it_would_ignore():
    domain = irregular(2, 4)
    problem = discretise(
        describe(domain, bounded(domain), state_bounds=Bounds(upper=1)), ""
    ).problem
    with pytest.raises(ValueError, match="no bounds on the state"):
        Newton(problem, StepChoice(problem, None, "", True), "")
    with pytest.raises(ValueError, match="no bounds on the state"):
        solve_by_projected_gradient(problem, WEIGHT, 1e-8, "")
    with pytest.raises(ValueError, match="free control"):
        OptimalitySystem(problem, WEIGHT)


def test_what_needs_a_mass_matrix_or_one_target_refuses_others():
    domain = irregular(2, 4)
    description = describe(domain, FreeControl(product=Equation.of(domain, {}, 2).bilinear))
    with pytest.raises(ValueError, match="measured in L²"):
        solve_by_projected_gradient(discretise(description, "").problem, WEIGHT, 1e-8, "")
    with pytest.raises(InputError, match="'morley' takes one target"):
        MorleyMethod(replace(description, equation=Equation.of(domain, {}, 2)), WEIGHT, None)


def test_the_flux_observation_has_the_forms_of_its_misfit():
    domain = irregular(2, 6)
    keywords = FluxControl(domain, wanted(domain), weight=1, dirichlet=0.3, diffusion=2)
    p1 = discretise(describe_flux(domain, keywords).linear_part, "")
    state = random_like(p1.problem.load, 4)
    change = p1.problem.squared_observation(state) - 2 * p1.problem.misfit_vector.dot(state)
    assert p1.squared_misfit(state) - p1.squared_misfit(0 * state) == pytest.approx(change)


# The five classes, with the term added to each one's equation.


@pytest.fixture
def convection_everywhere(monkeypatch):
    """No class has a keyword for it, so the keyword `weight` stands in."""
    monkeypatch.setitem(TERMS, "weight", lambda _, domain, __: convection_on(domain))


@cache
def dense_objective(kind):
    """The optimum by dense linear algebra, for a P1 state and a P1 control."""
    domain = irregular(2, 8, MPI.COMM_SELF)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, target = ufl.TrialFunction(space), ufl.TestFunction(space), wanted(domain)
    dx, ds = ufl.dx(domain.mesh), ufl.ds(domain.mesh)

    def seen(a, b):
        if kind == "flux":
            return ufl.dot(ufl.grad(a), ufl.grad(b)) * dx
        return a * b * (ds if kind == "boundary" else dx)

    x = space.tabulate_dof_coordinates()[:, :2]
    is_free = (np.abs(x - 0.5) < 0.5 - 1e-9).all(axis=1) | (kind == "boundary")

    def matrix(form):
        return fem.assemble_matrix(compile_form(form)).to_dense()[np.ix_(is_free, is_free)]

    mass = matrix(y * v * dx)
    flow = ufl.dot(ufl.grad(y), ufl.grad(v)) + ufl.dot(velocity(domain), ufl.grad(y)) * v
    A = matrix(flow * dx) + (mass if kind == "boundary" else 0)
    Q = matrix(seen(y, v))
    q = fem.assemble_vector(compile_form(seen(target, v))).array[is_free]
    norm = (A + A.T) / 2 if kind == "energy" else mass
    # The load z = A y costs weight/2 times zᵀ norm⁻¹ z.
    state = np.linalg.solve(Q + WEIGHT * A.T @ np.linalg.solve(norm, A), q)
    return (fem.assemble_scalar(compile_form(seen(target, target))) - q @ state) / 2


P1 = {"discretisation": "lagrange"}
ENERGY = {"regularization": "energy"}
PAPERS_METHODS = ["direct", "schur-lumped", "gmres", "minres", "bramble-pasciak"]


@pytest.mark.parametrize(
    ("cls", "keywords", "kind"),
    [
        (ControlConstrained, P1 | {"control_space": "P1"}, "l2"),
        (StateConstrained, P1, "l2"),
        (Tracking, {"regularization": "l2"}, "l2"),
        (Tracking, {"regularization": "l2", "method": "multigrid"}, "l2"),
        *((Tracking, ENERGY | {"method": method}, "energy") for method in PAPERS_METHODS),
        (FluxControl, P1, "flux"),
        (FluxControl, P1 | {"method": "newton"}, "flux"),
        (SourceRecovery, {"absorption": 1, "control_space": "P1"}, "boundary"),
    ],
)
def test_each_class_finds_the_optimum_with_a_new_term(cls, keywords, kind, convection_everywhere):
    domain = irregular(2, 8)
    solution = cls(domain, wanted(domain), weight=WEIGHT, **keywords).solve()
    assert solution.objective == pytest.approx(dense_objective(kind), rel=1e-6)


@pytest.mark.filterwarnings("ignore::paper_problems.AccuracyWarning")
@pytest.mark.parametrize(
    ("cls", "keywords"),
    [
        (ControlConstrained, {"discretisation": "mixed"}),
        (StateConstrained, {"discretisation": "morley"}),
        (FluxControl, {"discretisation": "cell-boundary"}),
        (Tracking, ENERGY | {"method": "one-field"}),
    ],
)
def test_a_papers_own_method_refuses_a_new_term(cls, keywords, convection_everywhere):
    domain = irregular(2, 8)
    with pytest.raises(InputError, match="convection: .* does not take this term"):
        cls(domain, wanted(domain), weight=WEIGHT, **keywords).solve()
