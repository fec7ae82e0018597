"""Red-green refinement. The counts and errors are those that Langer et al. print."""

from itertools import combinations, permutations

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from support import WORLD, centres, irregular, norm, solve_text

import meshes
from meshes import storage
from meshes.distribution import MeshArrays, distribute, imbalance, rebalance
from meshes.geometry import midpoints, volumes
from meshes.green_patterns import green_cells
from meshes.parallel import extrema
from meshes.subdivision import spans
from paper_problems.langer2023.example import example
from paper_problems.solvers.assembly import integrate


def refine(domain, cells=None):
    return meshes.refine(domain, cells, rule="red-green")


def smallest_angle(domain):
    """Between two facets of a cell, in degrees."""
    corners = domain.points[domain.cell_nodes]
    normals = np.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    normals = np.concatenate([-normals.sum(axis=1, keepdims=True), normals], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    pairs = combinations(range(domain.dim + 1), 2)
    cosines = np.array([-np.sum(normals[:, i] * normals[:, j], axis=1) for i, j in pairs])
    return np.degrees(np.arccos(extrema(domain.comm, cosines)[1]))


def measures(domain):
    ds = ufl.ds(domain.mesh, subdomain_data=[(1, domain.facets_in("xmax").ravel())])
    sizes = volumes(domain)
    inside = [domain.comm.allreduce(sizes[domain.cells_in(name)].sum()) for name in (None, "part")]
    return [*inside, integrate((1 + ufl.SpatialCoordinate(domain.mesh)[1]) * ds(1))]


@pytest.mark.parametrize("dim", [2, 3])
@settings(max_examples=4 if WORLD.size == 1 else 2)  # each takes longer in parallel
@given(seed=st.integers(0, 2**32))
def test_ten_levels_conform_and_keep_volumes_names_and_angles(dim, seed):
    random, domain = np.random.default_rng(seed), irregular(dim, 3)
    domain.regions[midpoints(domain) @ random.random(dim) < 0.4] = 5
    domain.region_names = {"part": (5,)}
    expected, angles = measures(domain), [smallest_angle(domain)]
    focus = np.append(1, random.random(dim - 1))
    for level in range(10):
        x = midpoints(domain)
        is_marked = np.linalg.norm(x - focus, axis=1) < 0.6 * 2.0**-level
        is_marked |= np.sin(1e4 * x @ random.random(dim)) > np.cos(20 / domain.num_cells)
        domain = refine(domain, is_marked)
        domain = rebalance(domain) if level % 3 == 1 else domain
        # At a hanging node, DOLFINx would find facets with one cell that we have no label for.
        found = meshes.Domain.from_mesh(domain.mesh).facets_in(None)
        assert sorted(map(tuple, found)) == sorted(map(tuple, domain.facets_in(None)))
        assert measures(domain) == pytest.approx(expected, rel=1e-12)
        angles.append(smallest_angle(domain))
    assert extrema(WORLD, volumes(domain))[0] < 2.0 ** (-9 * dim)
    # Longest-edge bisection at worst halves a triangle's angles. In space, a green cell is up to
    # three bisections of a red one.
    assert min(angles) >= angles[0] / (2 if dim == 2 else 8)


@pytest.mark.serial
def test_every_green_pattern_fills_its_cell_on_the_given_nodes():
    nodes = np.array([np.eye(4)[list(span)].mean(axis=0) for span in spans(3)])
    for order in (order for count in range(6) for order in permutations(range(6), count)):
        code = sum((order.index(edge) if edge in order else 6) * 7**edge for edge in range(6))
        cells = np.array(green_cells(code))
        assert set(cells.ravel()) == {0, 1, 2, 3, *(4 + edge for edge in order)}
        sizes = np.abs(np.linalg.det(nodes[cells]))
        assert sizes.sum() == pytest.approx(1) and sizes.min() > 0.12


def graded(domain):
    for radius in (0.9, 0.6, 0.5):
        domain = refine(domain, np.linalg.norm(midpoints(domain), axis=1) < radius)
    return domain


@pytest.mark.parametrize(
    "make",
    [
        lambda comm: meshes.square(3, comm),
        lambda comm: meshes.cube(3, comm),
        lambda comm: meshes.Domain.from_mesh(dmesh.create_unit_cube(comm, 2, 2, 3)),
    ],
)
def test_the_mesh_does_not_depend_on_the_ranks(make):
    serial, parallel = (graded(make(comm)) for comm in (MPI.COMM_SELF, WORLD))
    assert centres(parallel) == pytest.approx(centres(serial))
    assert parallel.dim == 2 or imbalance(parallel) < 1.1


def test_a_stored_mesh_refines_as_the_original_does(folder):
    domain = graded(irregular(3, 2))
    storage.save(domain, folder)
    loaded = storage.load(folder, MPI.COMM_SELF if WORLD.size > 1 else WORLD)
    expected = centres(refine(domain, midpoints(domain)[:, 0] > 0.7))
    for again in (loaded, storage.load(folder)):
        assert centres(refine(again, midpoints(again)[:, 0] > 0.7)) == pytest.approx(expected)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0), ("DG", 2)])
def test_functions_on_the_start_mesh_stay_what_they_are(element):
    coarse = irregular(3, 2)
    function = fem.Function(fem.functionspace(coarse.mesh, element))
    function.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1] * x[2]))
    fine = graded(coarse)
    moments = [
        norm(u * (1 + ufl.SpatialCoordinate(domain.mesh)[0]), domain)
        for u, domain in ((function, coarse), (meshes.transfer(function, fine), fine))
    ]
    assert moments[1] == pytest.approx(moments[0], rel=1e-10)


def test_a_function_on_green_cells_keeps_its_values_at_their_vertices():
    coarse = graded(irregular(3, 2))
    function = fem.Function(fem.functionspace(coarse.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: np.sin(40 * x.sum(axis=0)))
    moved = meshes.transfer(function, refine(coarse))
    x = moved.function_space.tabulate_dof_coordinates()
    is_kept = np.abs(moved.x.array - np.sin(40 * x.sum(axis=1))) < 1e-9
    assert WORLD.allreduce(is_kept[: moved.x.index_map.size_local].sum()) >= coarse.num_vertices
    assert extrema(WORLD, moved.x.array) == pytest.approx(extrema(WORLD, function.x.array))


def test_the_papers_mesh_in_the_plane():
    solution = example(2).adapt(max_levels=7, rule="red-green")
    assert solution.domain.num_cells == 4972
    assert solution.error == pytest.approx(0.0410852, rel=1e-5)  # an independent implementation's


def test_the_papers_meshes_in_space():
    levels = (
        example(3, method="minres", tolerance=1e-6).adapt(max_levels=4, rule="red-green").history
    )
    assert [level.dofs for level in levels] == [125, 223, 1059, pytest.approx(4728, rel=5e-3)]
    errors = [level.error for level in levels]
    assert errors == pytest.approx([0.301923, 0.255302, 0.179986, 0.126353], rel=1e-3)
    assert levels[-1].iterations < 75  # multigrid works on meshes that are not nested


@pytest.mark.parametrize(("theta", "error"), [(0.5, 0.255302), (0, 0.226348)])
def test_the_papers_diagonals_give_all_digits_of_level_2(theta, error):
    solution = example(3).adapt(max_levels=2, theta=theta, rule="red-green")
    assert solution.error == pytest.approx(error, abs=5e-7)


@pytest.mark.serial
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1], [3, 1, 2, 0]])
def test_a_skew_cell_is_cut_along_its_shortest_diagonal(order):
    corners = np.array([[0, 0, 0], [1, 0.1, 0], [0.8, 1, 0.1], [0.3, 0.4, 2]])
    fine = refine(distribute(WORLD, MeshArrays.unlabelled(corners, np.array([order]))))
    assert volumes(fine) == pytest.approx(abs(np.linalg.det(corners[1:])) / 48)
    cells = fine.points[fine.cell_nodes]

    def cells_on(first, second):
        ends = corners[first].mean(axis=0), corners[second].mean(axis=0)
        has = [np.isclose(cells, end).all(axis=2).any(axis=1) for end in ends]
        return np.logical_and(*has).sum()

    # The diagonals are 1.24, 1.01 and 1.26 long.
    found = [cells_on([0, 1], [2, 3]), cells_on([0, 2], [1, 3]), cells_on([0, 3], [1, 2])]
    assert found == [0, 4, 0]


def test_a_case_resumes_with_its_green_cells(folder, no_pictures):
    def sizes(levels, resume=False):
        text = f"""problem = "tracking"
            mesh = {{ shape = "cube", cells = 2 }}
            data.target = "x + y * z < 0.4"
            adapt = {{ max_levels = {levels}, rule = "red-green" }}"""
        return [level["cells"] for level in solve_text(folder, text, resume)["levels"]]

    whole = sizes(3)
    sizes(2)
    assert sizes(3, resume=True) == whole
