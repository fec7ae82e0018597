"""Samples and field files as functions: past their hull, in their cells, and on boundaries."""

import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import create_box
from mpi4py import MPI

import meshes
from meshes import Domain, formats
from meshes.location import Simplices
from paper_problems.cases import datafiles, interpolation, thin_walls
from paper_problems.cases.building import build_mesh, keywords_for, problem_class
from paper_problems.cases.casefile import read_case
from paper_problems.cases.tables import Samples
from paper_problems.output.paraview import write_fields

serial = pytest.mark.serial
STEP = 0.2
KINDS = ["grid", "cut grid", "scattered"]


def lattice(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def cloud(kind, dim):
    """Samples that are about STEP apart, and fill the unit ball or its box."""
    points = lattice(*[np.linspace(-1, 1, 11)] * dim)
    if kind == "scattered":
        points += np.random.default_rng(0).uniform(-0.05, 0.05, points.shape)
    return points if kind == "grid" else points[np.linalg.norm(points, axis=1) <= 1]


def sphere(dim, radius):
    directions = np.random.default_rng(1).standard_normal((300, dim))
    return radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)


@serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_linear_data_continue_past_the_hull_and_level_off(kind, dim):
    points, slope = cloud(kind, dim), np.array([20, -10, 5])[:dim]
    value = interpolation.in_volume(Samples(points, 300 + points @ slope))
    near = np.vstack([sphere(dim, 1), sphere(dim, 1 + STEP / 2)])
    assert value(near) == pytest.approx(300 + near @ slope, abs=1e-9)
    assert np.abs(value(sphere(dim, 1000)) - 300).max() < 3 * np.linalg.norm(slope)


@serial
@pytest.mark.parametrize("kind", KINDS)
def test_the_extension_has_no_jump(kind):
    """On a path that crosses the hull, the largest changes shrink with the step."""
    points = cloud(kind, 2)
    value = interpolation.in_volume(Samples(points, np.sin(points @ [3, 2])))
    angles = np.linspace(0, 2 * np.pi, 6000)
    radii = 1.2 + 0.4 * np.sin(7 * angles)
    path = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    changes = np.abs(np.diff(value(path)))
    largest = np.argsort(changes)[-10:]
    finer = np.linspace(path[largest], path[largest + 1], 500)
    finer_changes = np.abs(np.diff(value(finer.reshape(-1, 2)).reshape(500, -1), axis=0))
    assert (finer_changes < changes[largest] / 10).all()


@serial
def test_long_facets_of_the_hull_do_not_spoil_the_values_on_a_wall():
    points = np.random.default_rng(0).random((2000, 2))
    wall = lattice(np.linspace(0, 1, 200), [1])
    found = interpolation.in_volume(Samples(points, np.sin(5 * points.sum(axis=1))))(wall)
    error = found - np.sin(5 * wall.sum(axis=1))
    assert np.sqrt(np.mean(error**2)) < 5 / np.sqrt(len(points))  # the slope times a spacing


@serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_jumps_and_signs_survive_the_extension(kind, dim):
    points = cloud(kind, dim)
    x = np.vstack([sphere(dim, radius) for radius in (1, 1.2, 5)])
    found = interpolation.in_volume(Samples(points, 1.0 * (points[:, 0] > 0.7)))(x)
    assert found.min() == 0 and found.max() == 1
    for positive in (np.exp(8 * points[:, 0]), 1.001 + points[:, 0]):
        assert interpolation.in_volume(Samples(points, positive))(x).min() > 0


@serial
def test_the_spline_keeps_to_its_samples_range():
    angles = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    values = 300 + 50.0 * (rim[::10, 1] > 0.1)
    found = interpolation.on_surface(Samples(rim[::10], values))(rim)
    assert found.min() >= 300 and found.max() <= 350 and found[::10] == pytest.approx(values)


@pytest.fixture
def field(monkeypatch):
    """Reads a field without the time of a child's start."""
    monkeypatch.setattr(formats, "limit_memory", lambda: None)
    monkeypatch.setattr(datafiles, "parse", lambda p: formats.parse(p, formats.identify(p).module))
    return lambda path, dim: interpolation.interpolant(datafiles.read_datafile(path, dim), False)


@serial
@pytest.mark.parametrize(
    ("dim", "element"), [(1, ("DG", 0)), (3, ("DG", 0)), (3, ("DG", 1)), (2, ("Lagrange", 2))]
)
def test_a_written_field_reads_back_as_it_was(tmp_path, field, dim, element):
    domain = (meshes.interval, meshes.square, meshes.cube)[dim - 1](3)
    function = fem.Function(fem.functionspace(domain.mesh, element))
    random = np.random.default_rng(0)
    function.x.array[:] = random.random(len(function.x.array))
    write_fields(domain, {"u": function}, tmp_path)
    cells = random.integers(domain.num_cells, size=200, dtype=np.int32)
    weights = random.dirichlet(np.ones(dim + 1), len(cells))
    x = np.einsum("pc,pca->pa", weights, domain.mesh.geometry.x[domain.cell_nodes[cells]])
    expected = function.eval(x, cells)[:, 0]
    assert field(tmp_path / "u.pvd", dim)(x[:, :dim]) == pytest.approx(expected)


@serial
@pytest.mark.parametrize(
    ("shape", "first"), [("quad", [0, 1, 4, 3]), ("hexahedron", [0, 1, 4, 3, 6, 7, 10, 9])]
)
def test_values_by_cell_fill_boxes_and_are_samples_elsewhere(tmp_path, field, shape, first):
    points = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1, 3.0)])
    cells = [(shape, np.array([first, np.add(first, 1)]))]
    dim = 2 if shape == "quad" else 3
    path = tmp_path / "a.vtu"
    meshio.write_points_cells(path, points[: 6 * (dim - 1)], cells, cell_data={"k": [[5.0, 7.0]]})
    x = np.random.default_rng(0).random((200, dim)) * [3, 1, 1][:dim]
    value = field(path, dim)
    assert (value(x) == np.where(x[:, 0] < 1, 5, 7)).all()
    assert value(np.full((1, dim), 1.25)) == pytest.approx(6)  # halfway between the centres


@serial
def test_points_are_found_in_long_cells_of_many_sizes():
    domain = meshes.square(12)
    corners = domain.points[domain.cell_nodes] ** [4, 1] * [1, 1e-3]
    x = np.random.default_rng(0).random((500, 2)) * [1.2, 1e-3]
    held, cells, weights = Simplices(corners).containing(x)
    assert held.tolist() == np.flatnonzero(x[:, 0] <= 1).tolist() and weights.min() >= 0
    assert np.einsum("pc,pca->pa", weights, corners[cells]) == pytest.approx(x[held])


@pytest.mark.parametrize(
    ("thickness", "difference", "is_mixed"),
    [(0.001, 50, True), (0.001, 0, False), (0.1, 50, False)],
)
def test_samples_of_both_faces_of_a_plate(thickness, difference, is_mixed):
    plate = create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.2, 0.1, thickness]], [4, 2, 1])
    top = lattice(np.linspace(0, 0.2, 11), np.linspace(0, 0.1, 6), [thickness])
    bottom = lattice(np.linspace(0.01, 0.19, 10), np.linspace(0.01, 0.09, 5), [0])
    points = np.vstack([top, bottom])
    values = 300 + 100 * points[:, 0] + difference * (points[:, 2] == 0)
    assert thin_walls.are_mixed(Samples(points, values), Domain.from_mesh(plate)) == is_mixed


@serial
def test_a_case_warns_of_samples_that_mix(tmp_path, caplog):
    corners = [[0, 0, 0], [1, 0, 0], [1, 0.01, 0], [0, 0.01, 0]]
    meshio.write_points_cells(tmp_path / "a.vtu", corners, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    rows = "".join(f"{n / 10},{n % 2 / 100},{n % 2}\n" for n in range(11))
    (tmp_path / "a.csv").write_text(f"x,y,T\n{rows}")
    text = 'problem = "tracking"\nmesh.file = "a.vtu"\ndata.target = 0\n'
    (tmp_path / "a.toml").write_text(f'{text}data.dirichlet.file = "a.csv"')
    case = read_case(tmp_path / "a.toml")
    keywords_for(problem_class(case), case, build_mesh(case))
    assert "both faces of a thin wall" in caplog.text
