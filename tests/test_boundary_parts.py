"""Parts and data on walls that are curved, slanted, rounded or inside the mesh."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from mpi4py import MPI
from support import WORLD, irregular, norm, wedge

import meshes
from meshes import storage
from meshes.assembling import assemble
from meshes.distribution import MeshArrays, from_root
from meshes.formats.content import Block, Content
from meshes.geometry import facet_points
from paper_problems import (
    AccuracyWarning,
    ControlConstrained,
    FluxControl,
    InputError,
    SourceRecovery,
    StateConstrained,
    Tracking,
)
from paper_problems.output.mesh_info import describe

STEERING = [ControlConstrained, StateConstrained, Tracking, FluxControl]
SLANT = 0.7 * math.sqrt(10)


def area(domain, facets):
    corners = facet_points(domain, facets)
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(domain.dim - 1)
    return WORLD.allreduce(sizes.sum())


def area_where(domain, at_corners):
    facets = domain.facets_in(None)
    return area(domain, facets[at_corners(facet_points(domain, facets).T).all(axis=0)])


def heated_area(domain, neumann):
    """With a reaction of 1 and no control, the state's integral is the inflow's."""
    data = {"lower": 0, "upper": 0, "reaction": 1, "discretisation": "lagrange"}
    solution = ControlConstrained(domain, 0, weight=1, neumann=neumann, **data).solve()
    return solution.details()["state"]["integral"]


def as_part(domain, comparison):
    return heated_area(domain, {comparison: 1, "rest": 0})


@pytest.fixture(scope="module")
def ball():
    return meshes.ball(0.4)


@pytest.fixture(scope="module")
def disc():
    return meshes.disc(0.3)


@pytest.mark.parametrize("refinements", [0, 1])
@pytest.mark.parametrize(
    "wall",
    [
        "x^2 + y^2 + z^2 > 0.99",
        "sqrt(x^2 + y^2 + z^2) == 1",
        lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 >= 1,
        lambda x: np.isclose(np.linalg.norm(x, axis=0), 1),
    ],
    ids=["margin", "equal", "ufl", "numpy"],
)
def test_a_comparison_takes_a_curved_wall_whole(ball, wall, refinements):
    domain = meshes.refine(ball) if refinements else ball
    assert as_part(domain, wall) == pytest.approx(area(ball, ball.facets_in(None)))


def test_half_a_ball(ball):
    found = as_part(ball, "x^2 + y^2 + z^2 > 0.99 and z > 0.01")
    assert found == pytest.approx(area_where(ball, lambda x: x[2] > 0.01))


def test_data_follow_a_curved_wall_also_under_adapt_and_from_a_checkpoint(disc, folder):
    rim, inflow = area(disc, disc.facets_in(None)), "where(hypot(x, y) < 1, 0, 5)"
    assert heated_area(disc, inflow) == pytest.approx(5 * rim)
    data = {"reaction": 1, "regularization": "energy", "weight": 1e9}
    found = Tracking(disc, 0, neumann=inflow, **data).adapt(max_levels=3, theta=0)
    assert found.details()["state"]["integral"] == pytest.approx(5 * rim)
    storage.save(found.domain, folder)
    assert heated_area(storage.load(folder), inflow) == pytest.approx(5 * rim)
    held = Tracking(meshes.refine(disc), 7, dirichlet="7 * (hypot(x, y) >= 1)").solve()
    assert held.objective < 1e-20


@pytest.mark.parametrize(
    "lids", ["abs(z - 0.005) > 0.004", lambda x: np.isclose(np.abs(x[2] - 0.005), 0.005)]
)
def test_the_rim_of_a_plate_of_one_layer_is_not_part_of_its_lids(lids):
    arrays = MeshArrays.of(meshes.disc(0.4, MPI.COMM_SELF))
    count, (a, b, c) = len(arrays.points), np.sort(arrays.cells).T
    points = np.vstack([np.insert(arrays.points, 2, z, axis=1) for z in (0, 0.01)])
    prisms = [
        (a, b, c, c + count),
        (a, b, b + count, c + count),
        (a, a + count, b + count, c + count),
    ]
    cells = np.vstack([np.column_stack(corners) for corners in prisms])
    plate = from_root(WORLD, lambda: MeshArrays.unlabelled(points, cells))
    expected = 2 * area_where(plate, lambda x: x[2] == 0)
    assert as_part(plate, lids) == pytest.approx(expected)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("comparison", "length"),
    [
        ("x / 3 + y >= 1", SLANT),
        ("x + 3 * y - 3 == 0", SLANT),
        ("x / 3 + y < 1", 4.6),
        ("y > 0.7 - 1e-12", 0.9),
        ("y <= 0.7 - 1e-9 and x == 0", 0.7),
    ],
)
def test_equality_on_a_flat_wall_does_not_fall_to_rounding(comparison, length):
    assert as_part(wedge(9), comparison) == pytest.approx(length)
    assert heated_area(wedge(9), f"where({comparison}, 1, 0)") == pytest.approx(length)


@pytest.mark.serial
@pytest.mark.parametrize(
    "inflow",
    [
        "where(x >= 1, 5, 0)",
        "5 * (x == 1)",
        "where(x < 1, 0, 5)",
        "5 * (x > 1 - 1e-15)",
        "5 * (x < 1e-300)",
        lambda x: ufl.conditional(x[0] >= 1, 5, 0),
        lambda x: np.where(x[0].astype(float) >= 1, 5, 0),
    ],
    ids=range(7),
)
def test_data_that_jump_at_a_corner(inflow):
    domain = meshes.refine(meshes.square(3))
    assert heated_area(domain, inflow) == pytest.approx(5)


def test_a_mesh_with_six_digits():
    domain = wedge(9)
    domain.points[:] = (domain.points / 7).round(6) * 7
    assert as_part(domain, "x / 3 + y >= 1") == pytest.approx(SLANT, rel=1e-5)


@pytest.mark.parametrize("comparison", ["x^2 + y^2 + z^2 >= 1", "sqrt(x^2 + y^2 + z^2) == 1"])
def test_a_curved_wall_with_three_digits(comparison):
    domain = meshes.ball(0.4)
    domain.points[:] = domain.points.round(3)
    wall = area(domain, domain.facets_in(None))
    assert as_part(domain, comparison) == pytest.approx(wall)
    assert heated_area(domain, comparison) == pytest.approx(wall)


def test_a_level_set_that_only_touches_a_wall_is_not_taken_for_it():
    domain = meshes.disc(0.05)
    expected = area_where(domain, lambda x: x[0] + x[1] >= 1.41)
    assert as_part(domain, "x + y >= 1.41") == pytest.approx(expected)


def test_a_bound_follows_a_refined_wall(disc):
    data = {"dirichlet": 400, "upper": "where(hypot(x, y) >= 1, 400, 350)"}
    found = Tracking(disc, 400, **data).adapt(max_levels=3, theta=0)
    assert set(np.concatenate(WORLD.allgather(found.state.x.array.round(6)))) == {350, 400}


def test_a_root_that_rounding_makes_negative_has_a_value():
    domain = meshes.square(3)
    domain.points[:] *= 0.1
    found = Tracking(domain, 0, dirichlet="sqrt(0.01 - x^2)").solve().details()
    assert found["state"]["max"] == pytest.approx(0.1)


def test_a_mesh_in_single_precision():
    domain = wedge(9)
    domain.points[:] = domain.points.astype(np.float32)
    assert heated_area(domain, "where(y < 0.7, 0, 1)") == pytest.approx(0.9)
    assert as_part(domain, "x < 1e-12") == pytest.approx(0.7)


@pytest.mark.parametrize("is_part", [True, False])
def test_a_numpy_function_that_rounding_decides_is_refused(is_part):
    def slanted(x):
        return x[0].astype(float) / 3 + x[1] >= 1

    with pytest.raises(InputError, match="neumann: rounding decides .* numpy.isclose"):
        heated_area(wedge(9), {slanted: 1, "rest": 0} if is_part else slanted)


def test_a_bound_by_a_comparison_holds_at_the_vertices_on_its_edge():
    domain = wedge(9)
    bound = "where(x / 3 + y >= 1, 0.5, 9)"
    found = Tracking(domain, 1, upper=bound, reaction=1e-9, neumann=0).solve()
    x = found.state.function_space.tabulate_dof_coordinates().T
    assert (found.state.x.array[np.isclose(x[0] / 3 + x[1], 1)] <= 0.5 + 1e-9).all()


@pytest.mark.parametrize("refinements", [0, 1])
@pytest.mark.parametrize("shape", ["disc", "ball"])
def test_sensors_on_a_curved_wall_are_read_on_it(shape, refinements, request):
    domain = request.getfixturevalue(shape)
    domain = meshes.refine(domain) if refinements else domain
    points = np.random.default_rng(0).normal(size=(40, domain.dim))
    points /= np.linalg.norm(points, axis=1, keepdims=True)

    def misfit(points):
        table = np.column_stack([points, points[:, 0]])
        data = {"dirichlet": "x", "lower": 0, "upper": 0, "weight": 1}
        return math.sqrt(2 * ControlConstrained(domain, sensors=table, **data).solve().objective)

    assert 0 < misfit(points) < 0.4**2 / 8  # the sag of a chord
    with pytest.raises(InputError, match="40 of 40 lie outside"):
        misfit(1.5 * points)


@pytest.mark.serial
def test_the_rest_in_any_spelling_and_for_the_control():
    def objective(**data):
        problem = ControlConstrained(
            irregular(2, 4), "y", weight=1e-2, dirichlet={"xmin": 1}, **data
        )
        solution = problem.solve()
        assert solution.held_at_zero is None
        return solution.objective

    others = ["xmax", "ymin", "ymax"]
    assert objective(control_boundary="REST") == pytest.approx(objective(control_boundary=others))
    assert objective(neumann={"Rest": 2}) == pytest.approx(objective(neumann=2))
    assert objective(neumann={("xmax", "rest"): 2}) == pytest.approx(objective(neumann=2))


def with_sheet(dim, cells=4):
    """The unit box, with ghost cells, whose part 1 is x = 0, 2 is x = 1, and 3 is x = 0.5."""
    create = (dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube)
    mesh = create[dim - 1](WORLD, *[cells] * dim)
    found = [
        dmesh.locate_entities(mesh, dim - 1, lambda x, at=at: np.isclose(x[0], at))
        for at in (0, 1, 0.5)
    ]
    facets, numbers = np.concatenate(found), np.repeat([1, 2, 3], list(map(len, found)))
    order = np.argsort(facets)
    tags = dmesh.meshtags(mesh, dim - 1, facets[order], numbers[order].astype(np.int32))
    return meshes.Domain.from_mesh(mesh, facet_tags=tags)


#: Each makes the state a roof of height 1, with a diffusion of 3: its flux jumps by 12.
ON_THE_SHEET = {
    "dirichlet": 1,
    "neumann": 12,
    "robin": {"coefficient": 4, "value": 4},
}


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.serial), 3])
@pytest.mark.parametrize(
    ("cls", "key"),
    [(cls, key) for cls in STEERING for key in ON_THE_SHEET if key in cls.declared()],
)
def test_conditions_hold_inside_the_mesh(cls, dim, key):
    domain = with_sheet(dim)
    data = {"dirichlet": {(1, 2): 0}, "neumann": {"rest": 0} if dim > 1 else {}}
    data[key] = data.get(key, {}) | {3: ON_THE_SHEET[key]}
    data |= {} if cls is Tracking else {"weight": 1e-2}
    solution = cls(domain, "1 - abs(2 * x - 1)", diffusion=3, **data).solve()
    roof = 1 - abs(2 * ufl.SpatialCoordinate(domain.mesh)[0] - 1)
    assert solution.discretisation == "lagrange"
    assert norm(solution.state - roof, domain) < 1e-9


@pytest.mark.parametrize("rule", ["bisection", "red-green"])
@pytest.mark.parametrize("dim", [2, 3])
def test_inner_facets_follow_refinement_and_checkpoints(dim, rule, folder):
    domain = with_sheet(dim, 2)
    for _ in range(3):
        is_near = np.linalg.norm(domain.points[domain.cell_nodes[:, 0]] - 0.4, axis=1) < 0.4
        domain = meshes.refine(domain, is_near, rule=rule)
    storage.save(domain, folder)
    for found in (domain, storage.load(folder)):
        assert area(found, found.facets_in(3)) == pytest.approx(1)
        assert (facet_points(found, found.facets_in(3))[..., 0] == 0.5).all()
        assert area(found, found.facets_in(None)) == pytest.approx(2 * dim)
    assert f"3: {'length' if dim == 2 else 'area'} 1, inside the mesh" in describe(domain)


def test_a_datum_follows_a_curved_part_inside_the_mesh():
    mesh = dmesh.create_unit_square(WORLD, 8, 8)
    facets = np.sort(dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5)))
    tags = dmesh.meshtags(mesh, 1, facets, 3)
    radius, angle = 1 + mesh.geometry.x[:, 0], 2 * mesh.geometry.x[:, 1]
    mesh.geometry.x[:, :2] = (radius * np.array([np.cos(angle), np.sin(angle)])).T
    domain = meshes.refine(meshes.Domain.from_mesh(mesh, facet_tags=tags))
    found = heated_area(domain, {3: "hypot(x, y) >= 1.5", "rest": 0})
    assert found == pytest.approx(8 * 3 * math.sin(1 / 8))


@pytest.mark.parametrize(("number", "cells"), [(0, 1), (99, 4)])
def test_the_number_of_all_untagged_facets_names_the_boundary_alone(number, cells):
    mesh = dmesh.create_unit_square(WORLD, cells, cells)
    facets = np.sort(dmesh.locate_entities(mesh, 1, lambda x: x[0] > -1))
    tags = dmesh.meshtags(mesh, 1, facets, number)
    assert as_part(meshes.Domain.from_mesh(mesh, facet_tags=tags), number) == pytest.approx(4)


def test_a_control_and_a_measurement_inside_the_mesh():
    """A flux u on the sheet makes a roof of height u/4, whose mean square is u²/48."""
    data = {"dirichlet": {(1, 2): 0}, "neumann": 0, "control_boundary": 3, "weight": 1 / 48}
    found = ControlConstrained(with_sheet(2, 16), "1 - abs(2 * x - 1)", **data).solve()
    assert found.details()["control"]["integral"] == pytest.approx(2)
    # A source u, constant by symmetry only if held so, gives y = u/2 everywhere.
    data = {"boundary": 3, "absorption": 2, "weight": 1, "lower": 4, "upper": 4}
    assert SourceRecovery(with_sheet(2), 5, **data).solve().objective == pytest.approx(4.5 + 8)


@pytest.mark.parametrize(
    ("cls", "name"), [(ControlConstrained, "mixed"), (FluxControl, "cell-boundary")]
)
def test_the_papers_methods_refuse_inner_facets(cls, name):
    with pytest.raises(InputError, match=f"'{name}' does not take dirichlet .*inside the mesh"):
        cls(with_sheet(2), "x", weight=1, dirichlet={3: 0}, discretisation=name).solve()


def test_what_has_no_meaning_inside_the_mesh_is_said(recwarn):
    with pytest.raises(InputError, match="boundary: 4 of its facets lie inside the mesh"):
        SourceRecovery(with_sheet(2), outgoing=1, boundary=3, absorption=1, weight=1).solve()
    Tracking(with_sheet(2), 1, neumann={3: 0}).solve()
    if WORLD.rank == 0:
        assert "0 does not insulate" in str(recwarn.pop(AccuracyWarning).message)


@pytest.mark.parametrize(
    ("members", "length"),
    [
        (lambda x, y: (x == 0) | (y == 0) | (x == 1), 3),
        (lambda x, y: x >= 0, 4),
        (lambda x, y: x == 0.5, 1),
        (lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.25)) == 0.25, 2),
        (lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.25)) <= 0.25, 2),
    ],
    ids=["three sides", "all", "line", "outline of a region", "region"],
)
def test_a_set_of_nodes_stands_for_the_facets_that_it_spans(members, length):
    square = MeshArrays.of(meshes.square(8, MPI.COMM_SELF))
    centres = square.points[square.cells].mean(axis=1)
    heater = np.flatnonzero(np.abs(centres - [0.5, 0.25]).max(axis=1) < 0.25)
    content = Content(square.points, [Block("triangle", square.cells, {"heater": heater})])
    content = replace(content, node_groups={"set": np.flatnonzero(members(*square.points.T))})
    domain = from_root(WORLD, lambda: assemble(content, None))
    assert area(domain, domain.facets_in("set")) == pytest.approx(length)
