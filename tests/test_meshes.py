import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from support import WORLD, centres, irregular, norm

import meshes
from meshes.distribution import imbalance, rebalance
from meshes.geometry import midpoints, volumes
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
