from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from support import WORLD, centres, irregular, norm

import meshes
from meshes import storage
from meshes.distribution import imbalance, rebalance
from meshes.geometry import midpoints, volumes
from paper_problems.output.mesh_info import describe
from paper_problems.solvers.assembly import integrate


def near_origin(domain, radius):
    return np.flatnonzero(np.linalg.norm(midpoints(domain), axis=1) < radius)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_labels_survive_refinement_and_rebalancing(dim):
    domain = irregular(dim, 4)
    domain.regions[near_origin(domain, 0.6)] = 7
    domain.region_names = {"corner": (7,)}
    size = WORLD.allreduce(volumes(domain)[domain.cells_in("corner")].sum())
    for _ in range(2):
        domain = rebalance(meshes.refine(domain, near_origin(domain, 0.5)))

    assert WORLD.allreduce(volumes(domain)[domain.cells_in("corner")].sum()) == pytest.approx(size)
    found = meshes.Domain.from_mesh(domain.mesh).facets_in(None)
    assert sorted(map(tuple, domain.facets_in(None))) == sorted(map(tuple, found))
    ds = ufl.Measure("ds", domain.mesh, subdomain_data=[(1, domain.facets_in("xmax").ravel())])
    assert integrate(ufl.SpatialCoordinate(domain.mesh)[0] * ds(1)) == pytest.approx(1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_refinement_is_that_of_dolfinx(dim):
    """On a mesh without equally long edges, which the two treat differently."""
    coarse = irregular(dim, 4)
    coarse.points[:] += 0.02 * np.sin(
        coarse.points[:, ::-1] * 7 + coarse.points**2 + np.arange(dim)
    )
    marked = near_origin(coarse, 0.6).astype(np.int32)
    ours = meshes.refine(coarse, marked)
    edges = dmesh.compute_incident_entities(coarse.mesh.topology, marked, dim, 1)
    theirs = meshes.Domain.from_mesh(dmesh.refine(coarse.mesh, edges)[0])
    assert centres(ours) == pytest.approx(centres(theirs))
    if dim > 1:  # in 1D, DOLFINx's own ds is wrong on any mesh without ghost cells
        assert integrate(1 * ufl.ds(ours.mesh)) == pytest.approx(integrate(1 * ufl.ds(theirs.mesh)))


@pytest.mark.parametrize(
    "make", [lambda comm: meshes.cube(3, comm), lambda comm: dmesh.create_unit_cube(comm, 3, 3, 3)]
)
def test_refinement_does_not_depend_on_the_ranks(make):
    found = []
    for comm in (MPI.COMM_SELF, WORLD):
        domain = meshes.Domain.from_mesh(make(comm))
        for radius in (0.8, 0.5, 0.3):
            domain = meshes.refine(domain, near_origin(domain, radius))
        found.append(centres(domain))
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 3), ("DG", 2, (2,))])
def test_transfer_is_exact(element):
    coarse = irregular(2, 5)
    function = fem.Function(fem.functionspace(coarse.mesh, element))
    function.interpolate(lambda x: np.sin(5 * x[:2] + x[1])[: function.function_space.value_size])
    fine = rebalance(meshes.refine(meshes.refine(coarse, near_origin(coarse, 0.7))))
    moved = meshes.transfer(function, fine)

    def moment(u, domain):
        return norm(u * (1 + ufl.SpatialCoordinate(domain.mesh)[0]), domain)

    assert moment(moved, fine) == pytest.approx(moment(function, coarse), rel=1e-12)


def test_refining_one_corner_stays_balanced():
    domain = meshes.square(16)
    while domain.num_cells < 100_000:
        domain = meshes.refine(domain, near_origin(domain, 0.3))
        assert imbalance(domain) <= 1.5


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_dolfinx_tags_become_names(precision):
    mesh = dmesh.create_unit_square(WORLD, 4, 4, dtype=precision)
    cells = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.26)
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    cell_tags = dmesh.meshtags(mesh, 2, cells, 12)
    facet_tags = dmesh.meshtags(mesh, 1, facets, 5)
    domain = meshes.refine(meshes.Domain.from_mesh(mesh, cell_tags, facet_tags))
    assert domain.coarser.points.dtype == np.float64
    assert WORLD.allreduce(volumes(domain)[domain.cells_in(12)].sum()) == pytest.approx(0.25)
    assert WORLD.allreduce(len(domain.facets_in(5))) == 8


@pytest.mark.parametrize(
    ("make", "volume"),
    [
        (lambda: meshes.l_shape(4), 0.75),
        (lambda: meshes.square(3, pattern="criss-cross", extent=(-2, 2)), 16),
        (lambda: meshes.disc(0.2), np.pi),
        (lambda: meshes.ball(0.2), 4 / 3 * np.pi),
    ],
)
def test_shapes_have_their_volume(make, volume):
    assert WORLD.allreduce(volumes(make()).sum()) == pytest.approx(volume, rel=0.02)


@pytest.mark.parametrize("extent", [(0, 1e5), (0, 1e-12), (-3e6, 1)])
def test_a_square_of_any_size_has_its_named_sides(extent):
    domain = meshes.square(7, extent=extent)
    for name in ("xmin", "xmax", "ymin", "ymax"):
        assert WORLD.allreduce(len(domain.facets_in(name))) == 7


def test_unusable_meshes_and_names_are_refused():
    with pytest.raises(meshes.MeshError, match="triangles"):
        meshes.Domain.from_mesh(dmesh.create_unit_square(WORLD, 3, 3, dmesh.CellType.quadrilateral))
    with pytest.raises(meshes.MeshError, match="Did you mean 'xmin'"):
        meshes.square(2).facets_in("xmni")


def with_arrays(**values):
    """The unit square in two cells, with arrays that have these values on both."""
    arrays = {name: np.ravel(value) * np.ones((2, 1, 1)) for name, value in values.items()}
    return replace(meshes.square(1), arrays=arrays)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ([1, 2, 3], [1, 2]),
        ([[1, 2, 3], [4, 5, 6], [7, 8, 9]], [[1, 2], [4, 5]]),
        ([1, 2, 3, 4], [[1, 2], [3, 4]]),
    ],
)
def test_an_array_of_vectors_or_matrices_gets_the_meshs_dimension(stored, expected):
    domain = with_arrays(k=stored)
    function = domain.array("k")
    assert function.x.array.reshape(2, *function.ufl_shape).tolist() == [expected, expected]
    size = np.size(stored)
    assert f"k: on the cells, {size} components, from 1 to {size}" in describe(domain)


@pytest.mark.serial
def test_names_that_differ_only_in_case_stay_apart():
    domain = with_arrays(T=300, t=5)
    assert [domain.array(name).x.array[0] for name in "Tt"] == [300, 5]


@pytest.mark.serial
def test_a_domain_prints_its_first_names():
    domain = with_arrays(**dict.fromkeys("abcdefghijklmnopqrstuvwxyz", 0))
    domain = replace(domain, region_names={"1": (0,), "2": (1,)})
    start = "<2 triangles; regions 1, 2; boundary parts xmin, xmax, ymin, ymax; arrays a, b, c"
    assert repr(domain).startswith(start)
    assert repr(domain).endswith(", ...>")


@pytest.mark.serial
def test_info_says_why_a_tag_on_all_inner_facets_is_empty():
    mesh = dmesh.create_unit_square(WORLD, 4, 4)
    mesh.topology.create_connectivity(1, 2)
    inner = np.setdiff1d(np.arange(56, dtype=np.int32), dmesh.exterior_facet_indices(mesh.topology))
    domain = meshes.Domain.from_mesh(mesh, facet_tags=dmesh.meshtags(mesh, 1, inner, 9))
    assert "9: length 0, since its facets lie inside the mesh" in describe(domain)


@pytest.mark.serial
def test_a_refined_interval_is_stored_and_loaded(tmp_path):
    storage.save(meshes.refine(meshes.interval(2)), tmp_path)
    assert centres(storage.load(tmp_path)).ravel().tolist() == [0.125, 0.375, 0.625, 0.875]


def moved_to_a_finer_square(element, is_its_refinement):
    coarse = meshes.square(1)
    fine = meshes.refine(coarse) if is_its_refinement else meshes.square(2)
    return meshes.transfer(fem.Function(fem.functionspace(coarse.mesh, element)), fine)


def triangle_in_space():
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return dmesh.create_mesh(WORLD, np.array([[0, 1, 2]]), element, np.eye(3))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: meshes.square(0), "at least 1, not 0"),
        (lambda: meshes.disc(0), "size must be positive, not 0"),
        (lambda: meshes.refine("a.msh"), "got str. Use meshes.read for a file"),
        (lambda: meshes.refine(meshes.square(1), rule="red"), "'red' is not one of bisection"),
        (lambda: meshes.Domain.from_mesh(triangle_in_space()), "2D cells in 3D space"),
        (lambda: moved_to_a_finer_square(("Lagrange", 1), False), "not one that this mesh was"),
        (lambda: moved_to_a_finer_square(("RT", 1), True), "only Lagrange functions"),
    ],
)
def test_a_wrong_argument_gets_its_cause(call, message):
    with pytest.raises(meshes.MeshError, match=message):
        call()


@pytest.mark.serial
def test_a_gmsh_without_its_system_libraries_names_them(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: not found')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with pytest.raises(meshes.MeshError, match="Gmsh cannot start .libGLU.*apt install libglu1"):
        meshes.disc(0.5)


def test_a_mesh_may_live_on_some_of_the_ranks():
    """The domain's communicator must outlast the mesh's own."""
    pair = WORLD.Split(WORLD.rank // 2)
    fine = meshes.refine(dmesh.create_unit_square(pair, 3, 3))
    assert fine.comm.size == pair.size
    assert fine.comm.allreduce(volumes(fine).sum()) == pytest.approx(1)
