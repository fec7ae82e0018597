"""Refinement by bisection that keeps labels, parents and the load balance."""

import numpy as np
import ufl
from dolfinx import cpp, fem, graph, la
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from meshes import bisection
from meshes.distribution import MeshArrays, distribute, imbalance, rebalance, side_labels
from meshes.domain import INTERIOR, Domain
from meshes.geometry import chunks
from meshes.parallel import fetch

#: For the messages that set up an index map.
_TAG = 1


def refine(mesh: Domain | dmesh.Mesh, cells: NDArray | None = None) -> Domain:
    """Halve all edges of the given owned cells, or of all cells, and keep the mesh conforming.

    The result remembers the coarse domain, for multigrid and for `transfer`. It is the same on any
    number of ranks.
    """
    coarse = Domain.from_mesh(mesh)
    is_marked = np.zeros(coarse.num_owned_cells, bool)
    is_marked[slice(None) if cells is None else cells] = True
    if coarse.comm.allreduce(coarse.mesh.topology.index_map(coarse.dim).num_ghosts):
        bare = distribute(coarse.comm, MeshArrays.of(coarse))
        origins = bare.mesh.topology.original_cell_index
        fine = _bisected(bare, fetch(coarse.comm, is_marked, origins))
        assert fine.parents is not None
        fine.coarser, fine.parents = coarse, fetch(coarse.comm, origins, fine.parents)
    else:
        fine = _bisected(coarse, is_marked)
    return rebalance(fine) if imbalance(fine) > _tolerated_imbalance(fine) else fine


def refine_red(coarse: Domain) -> Domain:
    """Cut each triangle into four similar ones. The result has no labels, and no parents."""
    coarse.mesh.topology.create_entities(1)
    mesh = dmesh.uniform_refine(coarse.mesh)
    # DOLFINx gives this mesh three coordinates whatever its dimension, so build it again.
    cells = mesh.topology.index_map(coarse.dim).size_local
    bare = Domain(mesh, coarse.comm, np.zeros(cells, np.int32), coarse.boundary[:0])
    arrays = MeshArrays.of(bare)
    return distribute(coarse.comm, MeshArrays.unlabelled(arrays.points, arrays.cells))


def _tolerated_imbalance(domain: Domain) -> float:
    """Rebalancing costs as much as refining, so be strict while that is cheap."""
    cells_per_rank = domain.num_cells / domain.comm.size
    if cells_per_rank < 250:  # no work to share yet
        return np.inf
    return 1.05 if cells_per_rank < 100_000 else 1.3


def _bisected(coarse: Domain, is_marked: NDArray) -> Domain:
    """The children stay on their parent's rank and in its order, which keeps neighbours close."""
    topology, dim = coarse.mesh.topology, coarse.dim
    topology.create_entities(1)
    topology.create_connectivity(dim, 1)
    cell_vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    cell_edges = topology.connectivity(dim, 1).array.reshape(-1, dim * (dim + 1) // 2)
    ends = topology.connectivity(1, 0).array.reshape(-1, 2)
    vertex_map, edge_map = topology.index_map(0), topology.index_map(1)
    vertices = vertex_map.size_local + vertex_map.num_ghosts
    nodes = np.zeros(vertices, np.int32)
    nodes[cell_vertices] = coarse.cell_nodes
    points = coarse.points[nodes]

    numbers = np.concatenate([np.arange(*edge_map.local_range), edge_map.ghosts])
    vectors = points[ends[:, 1]] - points[ends[:, 0]]
    places = bisection.priorities(vectors, numbers)
    is_regular = dim == 2 and bisection.is_regular(vectors, cell_edges)
    is_halved = bisection.closure(edge_map, cell_edges, places, cell_edges[is_marked])
    children = bisection.bisect(dim, np.where(is_halved, places, -1)[cell_edges], is_regular)

    # Vertices and halved edges become the new vertices, and keep their owners.
    new_map, old_to_new, edge_to_new = _merged_map(coarse, vertex_map, edge_map, is_halved)
    new_points = np.empty((new_map.size_local + new_map.num_ghosts, dim))
    new_points[old_to_new] = points
    first, second = ends[is_halved].T
    new_points[edge_to_new[is_halved]] = (points[first] + points[second]) / 2
    candidates = np.hstack([old_to_new[cell_vertices], edge_to_new[cell_edges]])
    cells = np.empty(children.nodes.shape, np.int32)
    for part in chunks(len(cells)):
        cells[part] = candidates[children.parents[part, None], children.nodes[part]]

    return Domain(
        _assembled(coarse, new_map, cells, new_points),
        coarse.comm,
        coarse.regions[children.parents],
        _inherited_boundary(coarse, children),
        coarse.region_names,
        coarse.boundary_names,
        coarser=coarse,
        parents=children.parents + np.int64(topology.index_map(dim).local_range[0]),
    )


def _merged_map(
    coarse: Domain, vertex_map: IndexMap, edge_map: IndexMap, is_halved: NDArray
) -> tuple[IndexMap, NDArray, NDArray]:
    """The new vertices' map, and the new local number of each old vertex and halved edge."""
    all_vertices = np.ones(vertex_map.size_local + vertex_map.num_ghosts, bool)
    kinds = [(vertex_map, all_vertices), (edge_map, is_halved)]
    owned = vertex_map.size_local + int(is_halved[: edge_map.size_local].sum())
    first = coarse.comm.exscan(owned) or 0
    next_owned, next_ghost, ghosts, owners, local_numbers = 0, owned, [], [], []
    for index_map, is_kept in kinds:
        size, local = index_map.size_local, np.full(len(is_kept), -1, np.int32)
        own, foreign = np.flatnonzero(is_kept[:size]), np.flatnonzero(is_kept[size:])
        local[own] = next_owned + np.arange(len(own))
        local[size + foreign] = next_ghost + np.arange(len(foreign))
        next_owned, next_ghost = next_owned + len(own), next_ghost + len(foreign)
        numbers = la.vector(index_map, dtype=np.int64)
        numbers.array[:] = local + np.int64(first)
        numbers.scatter_forward()
        ghosts.append(numbers.array[size + foreign])
        owners.append(index_map.owners[foreign])
        local_numbers.append(local)
    merged = IndexMap(coarse.comm, owned, np.concatenate(ghosts), np.concatenate(owners), _TAG)
    return merged, local_numbers[0], local_numbers[1]


def _assembled(coarse: Domain, vertex_map: IndexMap, cells: NDArray, points: NDArray) -> dmesh.Mesh:
    """A mesh from parts that are already numbered and distributed, as `create_mesh` ends."""
    cell_map, like = IndexMap(coarse.comm, len(cells)), coarse.mesh
    connectivity = graph.adjacencylist(cells)._cpp_object
    topology = cpp.mesh.Topology(
        like.topology.cell_type,
        vertex_map,
        cell_map,
        connectivity,
        np.arange(*cell_map.local_range),
    )
    element = like.ufl_domain().ufl_coordinate_element()
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
    geometry = dmesh.create_geometry(
        vertex_map, cells, fem.coordinate_element(element.basix_element), points, numbers
    )
    return dmesh.Mesh(
        cpp.mesh.Mesh_float64(coarse.comm, topology, geometry._cpp_object), ufl.Mesh(element)
    )


def _inherited_boundary(coarse: Domain, children: bisection.Children) -> NDArray:
    """The children's facets that lie in a boundary facet of their parent."""
    at_boundary = np.zeros(coarse.num_owned_cells, bool)
    at_boundary[coarse.boundary[:, 0]] = True
    cells = np.flatnonzero(at_boundary[children.parents])
    sides = children.sides[cells]
    labels = side_labels(coarse)[children.parents[cells, None], sides]
    cell, corner = np.nonzero((sides >= 0) & (labels != INTERIOR))
    return np.column_stack([cells[cell], corner, labels[cell, corner]]).astype(np.int32)
