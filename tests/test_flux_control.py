import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy.integrate import solve_bvp
from support import WORLD, irregular, norm, serial, sines

import meshes
from paper_problems import AccuracyWarning, ConvergenceError, FluxControl, InputError
from paper_problems.jeon2013.example import example
from paper_problems.jeon2013.inferred import Inferred
from paper_problems.jeon2013.literal import literal_errors
from paper_problems.jeon2013.solution import boundary_flux
from paper_problems.solvers.assembly import integrate

# These tests ask for the paper's method on coarse meshes. test_defaults.py has its warnings.
pytestmark = pytest.mark.filterwarnings("ignore::paper_problems.errors.AccuracyWarning")

#: L2, H1, p and flux from an independent implementation, by weight, cells and c.
LITERAL = {
    (1e-4, 4, 0): (3.52895e-02, 5.01065e-01, 9.87744e-01, 6.94579e-03),
    (1e-4, 8, 0): (9.01722e-03, 2.51086e-01, 2.60849e-01, 7.46452e-03),
    (1e-4, 16, 0): (2.26679e-03, 1.25611e-01, 6.37108e-02, 7.65676e-03),
    (1e-4, 32, 0): (5.67529e-04, 6.28228e-02, 1.52831e-02, 7.75543e-03),
    (1e-6, 4, 0): (3.53760e-02, 5.02184e-01, 9.96835e-01, 6.99647e-05),
    (1e-6, 8, 0): (9.04015e-03, 2.51674e-01, 2.69405e-01, 7.53746e-05),
    (1e-6, 16, 0): (2.27243e-03, 1.25893e-01, 6.92502e-02, 7.73993e-05),
    (1e-6, 32, 0): (5.68886e-04, 6.29532e-02, 1.74347e-02, 7.82218e-05),
    (1e-4, 4, 10): (3.50728e-02, 4.99281e-01, 1.36029e00, 1.32442e-02),
    (1e-4, 8, 10): (8.93709e-03, 2.49559e-01, 3.54174e-01, 1.42031e-02),
    (1e-4, 16, 10): (2.22283e-03, 1.23527e-01, 8.72920e-02, 1.44747e-02),
    (1e-4, 32, 10): (5.32160e-04, 5.90697e-02, 2.06667e-02, 1.45890e-02),
    (1e-6, 4, 10): (3.53417e-02, 5.01709e-01, 1.37772e00, 1.33362e-04),
    (1e-6, 8, 10): (9.00767e-03, 2.50780e-01, 3.62124e-01, 1.42966e-04),
    (1e-6, 16, 10): (2.24029e-03, 1.24123e-01, 9.10407e-02, 1.45445e-04),
    (1e-6, 32, 10): (5.36171e-04, 5.93483e-02, 2.17690e-02, 1.46077e-04),
}


@pytest.mark.parametrize("weight", [1e-4, pytest.param(1e-6, marks=pytest.mark.serial)])
@pytest.mark.parametrize("c", [0, serial(10)])
def test_literal_errors_agree_with_an_independent_implementation(weight, c):
    reference = example(96, weight, c).solve() if c else None
    for cells in (4, 8, 16, 32):
        errors = literal_errors(example(cells, weight, c).solve(), cells, weight, reference)
        assert list(errors.values()) == pytest.approx(LITERAL[weight, cells, c], rel=1e-3)


@pytest.mark.serial
def test_table_4_measures_the_control_against_the_targets():
    found = [Inferred(cells, 1e-6, 10).errors()["p"] for cells in (4, 8, 16, 32)]
    assert found == pytest.approx([2.4431, 0.67969, 0.17601, 0.044924], rel=1e-4)  # as printed


def layered(x):
    return ufl.conditional(x[0] < 0.5, 1000.0, 1.0) * ufl.as_matrix([[2, 0.5], [0.5, 1]])


def test_the_flux_of_w_is_conservative():
    domain = irregular(2, 8)
    solution = FluxControl(
        domain, "(x - 0.5)^2", weight=1e-3, diffusion=layered, discretisation="cell-boundary"
    ).solve()
    flux = solution.diffusion * ufl.grad(solution.potential)
    assert norm(ufl.div(flux) + solution.source, domain) < 1e-10 * norm(solution.source, domain)
    # The flux out of several cells is their source only if it is continuous between them.
    inside = fem.Function(solution.source.function_space)
    inside.interpolate(lambda x: (x[0] < 0.37) & (x[1] > 0.25))
    total = integrate(inside * solution.source * ufl.dx)
    assert boundary_flux(domain, flux, inside) == pytest.approx(-total, rel=1e-10)


def test_w_tends_to_a_target_whose_flux_jumps():
    errors = []
    for cells in (8, 16):
        domain = irregular(2, cells)
        jump = lambda x: ufl.conditional(x[0] < 0.25, 10.0, 1.0)  # noqa: E731
        problem = FluxControl(
            domain, sines, weight=1e-3, diffusion=jump, discretisation="cell-boundary"
        )
        potential = problem.solve().potential
        errors.append(norm(potential - sines(ufl.SpatialCoordinate(domain.mesh)), domain))
    assert 1.7 < np.log2(errors[0] / errors[1]) < 2.3


@pytest.mark.serial
def test_a_harmonic_part_of_the_target_changes_nothing():
    domain = irregular(2, 6)
    plain, lifted = (
        FluxControl(domain, target, weight=0.01).solve()
        for target in (sines, lambda x: sines(x) + 1 + x[0] * x[1])
    )
    assert norm(plain.state - lifted.state, domain) < 1e-10


def test_methods_and_rank_counts_agree():
    data = {"target": sines, "weight": 0.01, "nonlinearity": ufl.exp}
    serial = FluxControl(irregular(2, 6, MPI.COMM_SELF), method="sweep", **data).solve()
    parallel = FluxControl(irregular(2, 6, WORLD), method="newton", **data).solve()
    assert parallel.objective == pytest.approx(serial.objective, rel=1e-8)


def test_newton_takes_over_where_the_sweep_fails():
    with pytest.raises(ConvergenceError, match="sweep"):
        example(16, 0.05, 40, method="sweep").solve()
    assert example(16, 0.05, 40).solve().method == "newton"


def test_the_papers_method_needs_triangles():
    with pytest.raises(InputError, match="triangles"):
        FluxControl(irregular(3, 2), 1, weight=1, discretisation="cell-boundary").solve()


#: The formula, F and F′ for SciPy, the value at x = 0, the target's slope, and the weight.
LAWS = {
    "sqrt(u)": (np.sqrt, lambda u: 0.5 / np.sqrt(u), 300, 20, 1e-3),
    "1e6 * exp(-3000 / u)": (
        lambda u: 1e6 * np.exp(-3000 / u),
        lambda u: 3e9 * np.exp(-3000 / u) / u**2,
        300,
        20,
        1e-3,
    ),
    # The first full step from u = 1 ends below zero.
    "30 * (log(u) + 3)": (lambda u: 30 * (np.log(u) + 3), lambda u: 30 / u, 1, 0, 1e-2),
}


@pytest.mark.parametrize("formula", [*list(LAWS)[:1], *map(serial, list(LAWS)[1:])])
@pytest.mark.serial
def test_a_nonlinearity_without_a_value_at_zero(formula):
    law, derivative, value, slope, weight = LAWS[formula]

    def equations(_, unknowns):
        """u″ = F(u) − p, and (u + δp)″ = δ F′(u) p."""
        u, du, p, dp = unknowns
        u = np.maximum(u, 1e-3)
        bend = law(u) - p
        return [du, bend, dp, derivative(u) * p - bend / weight]

    def conditions(left, right):
        return [left[0] - value, left[2], right[1], weight * right[3] - slope]

    x = np.linspace(0, 1, 401)
    guess = np.outer([value, 0, 0, 0], np.ones_like(x))
    reference = solve_bvp(equations, conditions, x, guess, tol=1e-5, max_nodes=20_000)
    assert reference.success
    data = {"dirichlet": {"xmin": value}, "neumann": 0, "nonlinearity": formula}
    found = FluxControl(meshes.interval(400), f"{slope} * x", weight=weight, **data).solve()
    expected = reference.sol(found.state.function_space.tabulate_dof_coordinates()[:, 0])[0]
    assert found.state.x.array == pytest.approx(expected, abs=1e-3 * np.ptp(reference.y[0]))


@pytest.mark.filterwarnings("error:nonlinearity")
def test_a_logarithm_between_boundary_values_of_zero():
    """With a tiny weight the state is the target, whose flux is −8."""
    found = FluxControl(meshes.square(32), sines, weight=1e-6, nonlinearity="log(u)").solve()
    assert found.details()["state"]["max"] == pytest.approx(1, abs=0.005)
    assert found.flux() == pytest.approx(-8, rel=0.1)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("data", "words"),
    [({}, "no finite value at any first state"), ({"dirichlet": 0.1}, "at the edge of the states")],
)
def test_an_optimum_outside_the_domain_of_the_nonlinearity_is_named(data, words):
    with pytest.raises(ConvergenceError, match=words):
        FluxControl(meshes.square(8), "x^2", weight=1e-3, nonlinearity="sqrt(u)", **data).solve()


def test_a_vertex_outside_the_domain_of_the_nonlinearity_is_named():
    """The target falls to −1, and drags the last vertex below zero, but no quadrature point."""
    data = {"dirichlet": {"xmin": 1}, "neumann": 0, "nonlinearity": "30 * (log(u) + 3)"}
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = FluxControl(meshes.interval(8), "1 - 2 * x", weight=1e-7, **data).solve()
    assert found.details()["state"]["min"] < 0
    said = [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
    assert len(said) == (WORLD.rank == 0)
    assert all("no value for the computed state at the vertex (1)" in words for words in said)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("nonlinearity", "cause"),
    [(None, "no unique solution on this mesh"), ("u - 293", "needs a Dirichlet part on this mesh")],
)
def test_an_insulated_body_is_refused_with_its_cause(nonlinearity, cause):
    with pytest.raises(InputError, match=f"{cause}.*keyword dirichlet") as refusal:
        FluxControl(meshes.square(2), "x", weight=1, neumann=0, nonlinearity=nonlinearity).solve()
    assert "Robin" not in str(refusal.value)
    assert ("unique" in str(refusal.value)) == (nonlinearity is None)
