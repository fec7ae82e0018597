"""Boundary conditions, regions, sensors and bounds: how they are given, kept and refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from mpi4py import MPI
from support import WORLD, irregular, norm, solve_text

import meshes
from meshes.distribution import MeshArrays, from_root
from meshes.parallel import extrema, on_root
from paper_problems import (
    ControlConstrained,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
)

pytestmark = pytest.mark.usefixtures("no_pictures")
STEERING = [ControlConstrained, StateConstrained, Tracking, FluxControl]


def make(cls, domain, target=1, **keywords):
    return cls(domain, target, **({} if cls is Tracking else {"weight": 1e-2}) | keywords)


def line(domain):
    return 1 + 2 * ufl.SpatialCoordinate(domain.mesh)[0]


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.serial), 3])
@pytest.mark.parametrize("cls", STEERING)
def test_a_state_that_needs_no_control_is_found(cls, dim):
    domain = irregular(dim, 4)
    data = {"diffusion": 3, "dirichlet": {"xmin": 1}, "neumann": {"xmax": 6, None: 0}}
    if dim == 1:
        del data["neumann"][None]
    solution = make(cls, domain, "1 + 2 * x", **data).solve()
    assert norm(solution.state - line(domain), domain) < 1e-9
    assert abs(solution.objective) < 1e-16


@pytest.mark.parametrize("kind", ["formula", "numpy", "ufl", "function", "regions", "constant"])
def test_every_kind_of_boundary_datum_follows_the_refinement(kind):
    domain = meshes.Domain.from_mesh(create_unit_square(WORLD, 3, 3))  # no names; ghost cells
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + 2 * x[0])
    domain.regions[::2], domain.region_names = 1, {"a": (0,), "b": (1,)}
    two = fem.Constant(domain.mesh, 2.0)
    datum = {
        "formula": "1 + 2 * x",
        "numpy": lambda x: np.add(1.0, 2 * x[0].astype(float)),
        "ufl": line(domain),
        "function": function,
        "regions": {"a": function, "b": "1 + 2 * x"},
        "constant": lambda x: 1 + two * x[0],
    }[kind]
    data = {"dirichlet": {"x < 0.01": datum}, "neumann": {lambda x: x[0] == 1: 2}}
    data["robin"] = {"coefficient": datum, "value": datum}
    solution = Tracking(domain, "1 + 2 * x", **data).adapt(max_levels=3, theta=0)
    assert norm(solution.state - line(solution.domain), solution.domain) < 1e-9


def test_a_comparison_keeps_its_facets_under_refinement():
    data = {"dirichlet": {"x < 0.1": 1}, "neumann": {"ymin": 0}}
    solution = Tracking(meshes.square(4), 0, **data).adapt(max_levels=4, theta=0)
    assert WORLD.allreduce(len(solution.domain.facets_in("x < 0.1"))) == 32


def test_comparisons_that_share_out_a_facet_leave_no_gap():
    x = ufl.SpatialCoordinate((domain := irregular(2, 5)).mesh)
    data = {"dirichlet": {"x + y < 0.73": 1, x[0] + x[1] >= 0.73: 1}}
    assert make(ControlConstrained, domain, **data).solve().objective < 1e-20


def test_multigrid_follows_the_conditions():
    domain = meshes.refine(meshes.refine(irregular(3, 3)))
    data = {
        "diffusion": "1 + 1e4 * (x > 0.5)",
        "dirichlet": {"x < 0.01 and y < 0.6": "y"},
        "neumann": 0,
    }
    direct, iterative = (Tracking(domain, "z", method=m, **data).solve() for m in ("direct", None))
    assert iterative.method == "minres" and iterative.iterations < 200
    assert iterative.objective == pytest.approx(direct.objective, rel=1e-6)


def test_a_case_with_conditions_resumes(folder):
    on_root(WORLD, lambda: (folder / "edge.csv").write_text("x,y,value\n0,0,0\n0,0.5,1\n0,1,0\n"))
    text = """problem = "state-constrained"
    mesh = { shape = "square", cells = 4 }
    [data]
    target = "2 * x"
    weight = 1e-4
    upper = 1.2
    dirichlet = { "x < 0.2" = { file = "edge.csv" } }
    neumann = { xmax = "y" }
    robin = { coefficient = 2, value = "x" }
    [adapt]
    """
    whole = solve_text(folder, text + "max_levels = 5")
    solve_text(folder, text + "max_levels = 4")
    resumed = solve_text(folder, text + "max_levels = 5", resume=True)
    assert (resumed["cells"], resumed["objective"]) == (
        whole["cells"],
        pytest.approx(whole["objective"]),
    )


@pytest.mark.parametrize("discretisation", ["mixed", "lagrange"])
def test_regions_and_all_conditions_against_an_independent_solver(discretisation):
    """Its values are from P1 on 128 × 128 squares, converged to 0.1%."""
    data = {"diffusion": "1 + x", "reaction": 0.5, "source": 1, "dirichlet": {"xmin": "1 + y"}}
    data |= {"neumann": {"xmax": 0.5, "ymin": 0}, "robin": {"ymax": {"coefficient": 3, "value": 2}}}
    data |= {"target_region": "y < 0.75", "control_region": "x > 0.5", "lower": -5, "upper": 0.5}
    problem = ControlConstrained(
        meshes.square(48), "2 - x + 2*y*(1 - y)", weight=1e-3, discretisation=discretisation, **data
    )
    found = problem.solve().details()
    assert found["objective"] == pytest.approx(0.0819667, rel=5e-3)
    assert found["state"]["integral"] == pytest.approx(1.71589, rel=1e-3)
    assert found["control"]["integral"] == pytest.approx(-0.203026, rel=0.02)


def test_the_controls_range_is_taken_where_it_acts():
    found = make(ControlConstrained, irregular(2, 6), control_region="x > 0.5", lower=1).solve()
    assert found.details()["control"]["min"] == 1


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_sensors_read_the_state_also_beside_fixed_vertices(dim):
    table = np.random.default_rng(1).random((20, dim + 1))
    table[0, :dim], table[1, :dim] = 1, 0
    data = {"sensors": table, "dirichlet": "1 + 2 * x", "lower": 0, "upper": 0}
    found = ControlConstrained(irregular(dim, 3), weight=1, **data).solve()
    assert found.objective == pytest.approx(np.mean((1 + 2 * table[:, 0] - table[:, -1]) ** 2) / 2)


@pytest.mark.parametrize(
    ("cls", "dim", "keywords", "name", "why"),
    [
        (ControlConstrained, 2, {"neumann": {"xmin": 0}}, "mixed", "the paper's"),
        (ControlConstrained, 1, {}, "lagrange", "'mixed' needs triangles"),
        (ControlConstrained, 2, {"control_boundary": "xmin"}, "lagrange", "control_boundary"),
        (StateConstrained, 2, {}, "morley", "the paper's"),
        (StateConstrained, 2, {"method": "lagrange"}, "lagrange", "asked for"),
        (StateConstrained, 2, {"reaction": 1}, "lagrange", "'morley' does not take reaction"),
        (FluxControl, 2, {}, "cell-boundary", "the paper's"),
        (FluxControl, 3, {}, "lagrange", "needs triangles"),
        (FluxControl, 2, {"dirichlet": 1}, "lagrange", "does not take dirichlet"),
        (Tracking, 2, {"upper": 0.5}, "lagrange", "one-field system is not"),
    ],
)
def test_the_result_says_which_discretisation_ran_and_why(cls, dim, keywords, name, why):
    found = (
        make(
            cls,
            irregular(dim, 16 if dim == 2 else 3),
            "x * (1 - x) * y" if dim == 2 else 1,
            **keywords,
        )
        .solve()
        .details()
    )
    assert found["discretisation"] == name and why in found["reason"]


@pytest.mark.parametrize(
    ("dim", "most"), [pytest.param(2, 12_000, marks=pytest.mark.serial), (3, 8000)]
)
def test_tracking_under_a_bound_keeps_its_rate(dim, most):
    """The target passes a bound at both ends of the box, and the state cannot."""
    box = " and ".join(f"abs({axis} - 0.5) < 0.25" for axis in "xyz"[:dim])
    domain, target = (meshes.square, meshes.cube)[dim - 2](4), f"(6 * x - 2) * ({box})"
    solution = Tracking(domain, target, lower=0, upper=1).adapt(max_dofs=most)
    free = Tracking(domain, f"max(0, min(1, {target}))", method="one-field").adapt(max_dofs=most)
    constants = [found.error * found.dofs ** (1 / (2 * dim - 2)) for found in (solution, free)]
    assert constants[0] < 1.2 * constants[1]
    assert max(level.iterations for level in solution.history) <= 8
    assert extrema(WORLD, solution.state.x.array) == pytest.approx((0, 1), abs=1e-12)
    assert extrema(WORLD, solution.contact.x.array) == (-1, 1)
    assert solution.objective > 0.5**dim * 0.1875  # half the squared excess of the target


def two_squares():
    square = MeshArrays.of(meshes.square(2, MPI.COMM_SELF))
    points = np.vstack([square.points, square.points + [1, 1]])
    cells = np.vstack([square.cells, square.cells + len(square.points)])
    points, joined = np.unique(points, axis=0, return_inverse=True)  # at one corner
    return from_root(WORLD, lambda: MeshArrays.unlabelled(points, joined.ravel()[cells]))


@pytest.mark.parametrize("cls", STEERING)
def test_each_piece_needs_its_own_hold(cls):
    with pytest.raises(InputError, match=r"no unique solution on a separate piece.* \(1\.1"):
        make(cls, two_squares(), dirichlet={"x < 0.01": 1}, neumann=0).solve()
    assert (
        make(cls, two_squares(), dirichlet={"x < 0.01 or x > 1.99": 1}, neumann=0).solve().objective
        < 1e-16
    )


def test_a_source_needs_absorption_on_each_piece():
    with pytest.raises(InputError, match="reaction: is zero everywhere on a separate piece"):
        SourceRecovery(two_squares(), 1, weight=1, reaction="x < 0.5").solve()


@pytest.mark.parametrize(
    ("cls", "keywords", "message"),
    [
        (
            Tracking,
            {"dirichlet": {"xmin": 1}, "neumann": {"x < 0.01": 0}},
            "neumann: 'x < 0.01' shares 4 facets with dirichlet 'xmin'",
        ),
        (Tracking, {"dirichlet": 1, "neumann": 0}, "both hold on all unnamed parts"),
        (Tracking, {"neumann": {"xmn": 0}}, "neumann: .*no boundary 'xmn'.*Did you mean 'xmin'"),
        (Tracking, {"neumann": {"x > 2": 0}}, "neumann: 'x > 2' holds no whole facet"),
        (Tracking, {"neumann": 0}, "no unique solution on this mesh"),
        (Tracking, {"robin": {"coefficient": 0, "value": 1}}, "no unique solution"),
        (
            Tracking,
            {"robin": {"xmin": {"coefficient": "y - 0.5", "value": 1}}},
            "robin: .*negative",
        ),
        (Tracking, {"robin": {"xmin": 3}}, "robin: each part needs a 'coefficient'"),
        (Tracking, {"dirichlet": "1 / x"}, "dirichlet: is NaN or infinite"),
        (
            Tracking,
            {"dirichlet": "y", "upper": 0.9},
            r"upper: is below the Dirichlet data .* \(0, 1\)",
        ),
        (Tracking, {"upper": 1, "method": "minres"}, "upper: needs the method 'one-field'"),
        (
            Tracking,
            {"sensors": []},
            "sensors: Tracking does not take.* for OptimalControl, ControlConstrained",
        ),
        (
            StateConstrained,
            {"dirichlet": {"xmax": -1}, "lower": 0},
            "lower: is above the Dirichlet",
        ),
        (StateConstrained, {"source": 1, "method": "morley"}, "'morley' does not take source"),
        (FluxControl, {"robin": {}}, "robin: FluxControl does not take"),
        (FluxControl, {"neumann": {"xmin": 0}, "discretisation": "cell-boundary"}, "take neumann"),
        (
            ControlConstrained,
            {"target": None, "sensors": [[0.5, 0.5, 1], [1.01, 0.5, 1]]},
            r"sensors: 1 of 2 lie outside.*\(1.01, 0.5\)",
        ),
        (ControlConstrained, {"sensors": [[0.5, 0.5, 1]]}, "either this or sensors"),
        (
            ControlConstrained,
            {"control_boundary": "xmin", "dirichlet": {"xmin": 0}},
            "control_boundary: shares",
        ),
        (
            ControlConstrained,
            {"control_boundary": "xmin", "discretisation": "mixed"},
            "not take control_boundary",
        ),
        (ControlConstrained, {"target_region": "x > 2"}, "target_region: holds no cell"),
    ],
    ids=range(21),
)
def test_bad_input_names_its_cause(cls, keywords, message):
    with pytest.raises(InputError, match=message):
        make(cls, meshes.square(4), **keywords).solve()


def test_the_rest_of_the_boundary_has_a_name_and_is_reported_if_left_out():
    def solve(neumann):
        return Tracking(irregular(2, 4), "x", dirichlet={"xmin": 1}, neumann=neumann).solve()

    rest, listed = solve({"xmax": 3, "rest": 0}), solve({"xmax": 3, "ymin": 0, "ymax": 0})
    assert rest.objective == pytest.approx(listed.objective, rel=1e-12)
    assert rest.held_at_zero is None and listed.held_at_zero is None
    assert "held at zero: 8 of 16 boundary facets" in str(solve({"xmax": 3}))
