"""SourceRecovery and ControlConstrained, and the solver that they share."""

import tomllib
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry
from mpi4py import MPI
from support import ROOT, WORLD, irregular, norm

import meshes
from meshes.parallel import extrema
from paper_problems import ControlConstrained, ConvergenceError, InputError, SourceRecovery
from paper_problems.gong2008.example import discs, example_5_1
from paper_problems.gong2008.studies import STUDIES
from paper_problems.hou2014.example import exact, example
from paper_problems.output.paper_files import published
from paper_problems.report.study import Sheet
from paper_problems.report.verdicts import Printed
from paper_problems.solvers import memory, policy
from paper_problems.solvers.assembly import assemble_array, integrate

# These tests ask for the mixed method on coarse meshes. test_defaults.py has its warnings.
pytestmark = pytest.mark.filterwarnings("ignore::paper_problems.errors.AccuracyWarning")

GONG = ROOT / "tests/fixtures/gong2008-reference.toml"

#: The smallest takes the same steps as the others, only many more of them.
WEIGHTS = [1, 1e-4, pytest.param(1e-8, marks=pytest.mark.serial)]


def tissue(domain, **changes):
    """Nonsymmetric, varying diffusion."""
    x, dim = ufl.SpatialCoordinate(domain.mesh), domain.dim
    diffusion = np.array([[1 + x[0], 0.6, 0], [-0.2 * x[1], 0.8, 0.3], [0, 0, 1]], object)
    data = {
        "measured": 1 + ufl.sin(3 * x[0]) * x[1],
        "flux": 0.3 * x[0],
        "diffusion": diffusion[:dim, :dim].tolist(),
        "absorption": 0.5 + x[1],
        "weight": 1e-2,
        "lower": 0,
    }
    return SourceRecovery(domain, **data | changes)


def heater(domain, **changes):
    x, dim = ufl.SpatialCoordinate(domain.mesh), domain.dim
    diffusion = np.array([[1 + x[0], 0.3, 0], [0.3, 0.8, 0.1], [0, 0.1, 1]], object)
    data = {
        "target": ufl.sin(7 * x[0]) * x[1],
        "diffusion": diffusion[:dim, :dim].tolist(),
        "reaction": 1 + x[1],
        "source": x[0],
        "weight": 1e-2,
        "lower": -1 - x[0],
        "upper": 0.5,
        "discretisation": None if "control_space" in changes else "mixed",
    }
    return ControlConstrained(domain, **data | changes)


def gradient(solution, weight, space):
    """(ν u + z, w) for the basis functions w of the owned dofs."""
    form = (weight * solution.control + solution.adjoint) * ufl.TestFunction(space) * ufl.dx
    return assemble_array(form)[: space.dofmap.index_map.size_local]


def assert_complementary(solution, weight, lower, upper):
    space = solution.control.function_space
    slope = gradient(solution, fem.Constant(space.mesh, float(weight)), space)
    control = solution.control.x.array[: len(slope)]
    size = extrema(WORLD, np.abs(gradient(solution, fem.Constant(space.mesh, 0.0), space)))[1]
    assert np.all((control >= lower) & (control <= upper))
    assert np.all(slope[control > lower + 1e-7] < 1e-6 * size)
    assert np.all(slope[control < upper - 1e-7] > -1e-6 * size)
    assert solution.optimality < 1e-7


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("space", ["P0", "P1"])
def test_source_is_complementary(space, weight):
    solution = tissue(irregular(2, 12), weight=weight, control_space=space).solve()
    assert_complementary(solution, weight, 0, np.inf)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_heater_is_complementary(weight):
    solution = heater(irregular(2, 8), weight=weight, lower=-30, upper=20).solve()
    assert_complementary(solution, weight, -30, 20)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_clipped_scheme_reaches_its_fixed_point(weight):
    domain = irregular(2, 8)
    solution = heater(domain, weight=weight, lower=-30, upper=20, scheme="clipped").solve()
    clipped = np.clip(-solution.adjoint.x.array / weight, -30, 20)
    assert solution.control.x.array == pytest.approx(clipped, abs=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("make", [tissue, heater])
def test_adjoint_gives_the_gradient(make, dim):
    """Equal bounds prescribe the control, so the objective can be differenced."""
    domain = irregular(dim, 6 if dim == 2 else 3)
    x, step = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 0.0)
    direction = 1 + x[0] - 2 * x[1]
    control = x[1] + step * direction
    extra = (
        {"control_space": "P1"} if make is tissue else {"flux_target": ufl.as_vector([x[1]] * dim)}
    )
    problem = make(domain, lower=control, upper=control, **extra)
    solution = problem.solve()
    derivative = integrate((1e-2 * solution.control + solution.adjoint) * direction * ufl.dx)
    costs = []
    for step.value in (0.1, -0.1):
        costs.append(problem.solve().objective)
    assert (costs[0] - costs[1]) / 0.2 == pytest.approx(derivative, rel=1e-8)


@pytest.mark.parametrize("make", [tissue, heater])
def test_all_and_no_bounds_active(make):
    domain = irregular(2, 6)
    free = make(domain, lower=None, upper=None).solve()
    assert free.iterations == 1
    assert make(domain, lower=-1e6, upper=1e6).solve().objective == pytest.approx(free.objective)
    assert norm(make(domain, lower=1e3, upper=2e3).solve().control - 1e3, domain) < 1e-9


@pytest.mark.parametrize("make", [tissue, heater])
def test_methods_and_rank_counts_agree(make):
    serial = make(irregular(2, 7, MPI.COMM_SELF), method="direct").solve()
    for method in ("fieldsplit", "direct"):
        solution = make(irregular(2, 7), method=method).solve()
        assert solution.objective == pytest.approx(serial.objective, rel=1e-10)


@pytest.mark.parametrize("make", [tissue, heater])
def test_the_default_turns_to_direct_only_if_that_fits(make, monkeypatch):
    monkeypatch.setitem(policy.MAX_CG_ITERATIONS, "direct", 1)
    make = partial(make, control_space="P1")
    roomy = make(irregular(2, 7)).solve()
    monkeypatch.setattr(memory, "available_bytes", lambda: 0)
    monkeypatch.setattr(memory, "resident_bytes", lambda: 0)
    tight = make(irregular(2, 7)).solve()
    assert (roomy.method, tight.method) == ("direct", "fieldsplit")
    assert tight.objective == pytest.approx(roomy.objective, rel=1e-10)


@pytest.mark.parametrize("make", [tissue, heater])
def test_more_ranks_than_cells(make):
    serial, parallel = (make(meshes.square(1, comm)).solve() for comm in (MPI.COMM_SELF, WORLD))
    assert parallel.objective == pytest.approx(serial.objective)


@pytest.mark.parametrize(
    ("scheme", "weight"), [("variational", 1), ("variational", 2e-4), ("clipped", 1e-2)]
)
def test_projected_gradient_agrees_with_newton(scheme, weight):
    domain = irregular(2, 5)
    newton, slow = (
        heater(domain, scheme=scheme, weight=weight, method=m).solve()
        for m in (None, "projected-gradient")
    )
    assert norm(newton.control - slow.control, domain) < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_each_cell_conserves(dim):
    domain = irregular(dim, 6 if dim == 2 else 3)
    solution, x = heater(domain).solve(), ufl.SpatialCoordinate(domain.mesh)
    balance = ufl.div(solution.flux) + (1 + x[1]) * solution.state - x[0] - solution.control
    cells = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0)))
    assert extrema(WORLD, np.abs(assemble_array(balance * cells * ufl.dx)))[1] < 1e-13


@pytest.mark.serial
def test_hou_agrees_with_an_independent_implementation_on_all_meshes():
    references = {8: None, 16: 4.57466e-3, 32: 1.83543e-3, 64: 6.48800e-4}
    solutions = {cells: example(meshes.square(cells)).solve() for cells in references}
    for cells in (16, 32, 64):
        solution = solutions[cells]
        error = solution.control - exact(solution.domain)["control"]
        assert integrate(error**2 * ufl.dx(degree=19)) ** 0.5 == pytest.approx(
            references[cells], rel=1e-3
        )
    assert_mesh_independent(list(solutions.values()))


@pytest.mark.serial
@pytest.mark.parametrize("space", ["P0", "P1"])
def test_gong_steps_do_not_grow(space):
    examples = [example_5_1(d, 1e-3, space, scheme="variational") for d in discs(4, on_circle=True)]
    assert_mesh_independent([example.problem.solve() for example in examples])


@pytest.mark.serial  # test_command_line.py runs these studies on two ranks
@pytest.mark.parametrize("name", ["table-5.1", "table-5.2", "table-5.3"])
def test_gongs_tables_agree_with_an_independent_implementation(name):
    sheet = Sheet("standard", Printed(published("gong2008"), name))
    STUDIES[name](sheet)
    for row, expected in tomllib.loads(GONG.read_text("utf-8"))[name].items():
        assert [sheet.numbers[row, key] for key in "uy"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("method", ["fieldsplit", "direct"])
def test_a_clipped_source_is_the_adjoint_cut_off_at_the_nodes(method):
    options = {"control_space": "P1", "scheme": "clipped", "upper": 1.5, "method": method}
    solution = tissue(irregular(2, 8), weight=1e-4, **options).solve()
    clipped = np.clip(-solution.adjoint.x.array / 1e-4, 0, 1.5)
    assert solution.control.x.array == pytest.approx(clipped, abs=1e-6)
    assert extrema(WORLD, clipped) == (0, 1.5)


def test_a_start_from_coarser_meshes_saves_steps_and_changes_nothing():
    domain = meshes.refine(irregular(2, 32))
    nested = tissue(domain, weight=1e-3).solve()
    domain.forget_coarser()
    cold = tissue(domain, weight=1e-3).solve()
    assert nested.iterations < cold.iterations
    assert norm(nested.control - cold.control, domain) < 1e-7 * norm(cold.control, domain)


def assert_mesh_independent(solutions):
    first = solutions[0]
    assert max(s.iterations for s in solutions) <= first.iterations + 3
    assert max(max(s.inner_iterations) for s in solutions) <= 1.5 * max(first.inner_iterations)


@pytest.mark.parametrize("space", ["P0", "P1"])
def test_source_stays_in_its_region(space):
    domain = irregular(2, 8)
    midpoints = domain.points[domain.cell_nodes].mean(axis=1)
    domain.regions[midpoints[:, 0] > 0.5] = 1
    domain.region_names = {"muscle": (0,), "lung": (1,)}
    absorption = {"muscle": 0.1, "lung": lambda x: np.exp(x[0])}
    named, by_formula = (
        tissue(domain, region=region, absorption=absorption, control_space=space).solve()
        for region in ("lung", lambda x: x[0] > 0.5)
    )
    control = named.control
    assert not control.x.array[control.function_space.dofmap.list[domain.cells_in("muscle")]].any()
    assert norm(control, domain) > 0.1
    assert named.objective == pytest.approx(by_formula.objective)


def test_outgoing_flux_on_part_of_the_boundary():
    """y = 1 + x solves the equation with u = 0, and fits all data. P1 holds it exactly."""
    domain = irregular(2, 5)
    y, normal = 1 + ufl.SpatialCoordinate(domain.mesh)[0], ufl.FacetNormal(domain.mesh)
    data = {"outgoing": -0.5 * normal[0], "incoming": y + normal[0], "diffusion": 0.5}
    solution = SourceRecovery(domain, boundary=["xmax", "ymin"], weight=1e-3, **data).solve()
    assert norm(solution.state - y, domain) < 1e-9
    assert norm(solution.control, domain) < 1e-7


def test_a_solver_that_gives_up_says_so():
    with pytest.raises(ConvergenceError, match="DIVERGED_MAX_IT") as failure:
        tissue(
            irregular(2, 8), weight=1e-3, petsc_options={"source_recovery_snes_max_it": 1}
        ).solve()
    assert failure.value.solution.optimality > 1e-6


@pytest.mark.parametrize(
    ("make", "changes", "message"),
    [
        (tissue, {"absorption": 0}, "absorption: is zero everywhere"),
        (tissue, {"absorption": -1}, "absorption: is negative"),
        (tissue, {"diffusion": [[1, 3], [0, 1]]}, "not positive definite"),
        (tissue, {"outgoing": 1}, "either measured"),
        (tissue, {"region": lambda x: x[0] > 2}, "region: holds no cell"),
        (tissue, {"measured": lambda x: np.full(x.shape[1], np.nan)}, "measured: is NaN"),
        (heater, {"diffusion": [[1, 0.5], [0, 1]]}, "must be symmetric"),
        (heater, {"lower": 1}, "exceeds upper"),
        (heater, {"flux_target": 1}, r"expected shape \(2,\)"),
    ],
)
def test_bad_input_names_its_cause(make, changes, message):
    with pytest.raises(InputError, match=message):
        make(meshes.square(3), **changes).solve()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_detectors_read_the_outgoing_flux_at_the_nearest_surface_point(dim):
    """The source is prescribed, so the state does not depend on the readings."""
    domain, random = irregular(dim, 4), np.random.default_rng(3)
    points = random.random((9, dim))
    points[:, 0] = 1
    table = np.column_stack([points + 0.01 * np.eye(dim)[0], random.random(9)])
    data = {
        "absorption": 0.5,
        "weight": 1e-2,
        "lower": lambda x: 1 + x[0],
        "upper": lambda x: 1 + x[0],
    }
    solution = SourceRecovery(domain, detectors=table, reduced_scattering=1.5, **data).solve()

    serial = irregular(dim, 4, MPI.COMM_SELF)
    state = SourceRecovery(serial, detectors=table, diffusion=1 / 6, **data).solve().state
    points = np.pad(points, ((0, 0), (0, 3 - dim)))
    near = geometry.compute_collisions_points(
        geometry.bb_tree(serial.mesh, dim, padding=1e-9), points
    )
    cells = geometry.compute_colliding_cells(serial.mesh, near, points)
    expected = state.eval(points, cells.array[cells.offsets[:-1]])[:, 0] / 2
    assert solution.fitted == pytest.approx(expected)
    # What the source gives is absorbed or leaves.
    y, ds = (
        solution.state,
        ufl.ds(domain.mesh, subdomain_data=[(1, domain.facets_in(None).ravel())]),
    )
    assert integrate(0.5 * y * ufl.dx + y / 2 * ds(1)) == pytest.approx(1.5) == solution.power


@pytest.mark.parametrize("noise", [0.03, pytest.param(None, marks=pytest.mark.serial)])
def test_the_automatic_weight_fits_down_to_the_noise(noise):
    domain, angles = meshes.disc(0.15), np.linspace(0, 6, 80)
    table = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    data = {"absorption": 0.5, "diffusion": 0.3}

    def spot(x):
        return ufl.exp(-10 * ((x[0] - 0.6) ** 2 + x[1] ** 2))

    true = SourceRecovery(domain, detectors=table, weight=1, lower=spot, upper=spot, **data).solve()
    table[:, 2] = true.fitted * (1 + 0.03 * np.random.default_rng(0).standard_normal(80))
    found = SourceRecovery(
        domain, detectors=table, weight="auto", noise=noise, lower=0, **data
    ).solve()
    assert found.weight_rule == ("discrepancy" if noise else "L-curve")
    assert 0.015 < found.misfit < 0.045
    assert found.power == pytest.approx(true.power, rel=0.1)
