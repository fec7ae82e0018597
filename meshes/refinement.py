"""Refinement by bisection that keeps labels, parents and the load balance."""

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from meshes.distribution import MeshArrays, distribute, imbalance, rebalance, side_labels
from meshes.domain import INTERIOR, Domain
from meshes.geometry import barycentric


def refine(mesh: Domain | dmesh.Mesh, cells: NDArray | None = None) -> Domain:
    """Halve all edges of the given owned cells, or of all cells, and keep the mesh conforming.

    The result remembers the coarse domain, for multigrid and for `transfer`.
    """
    coarse = Domain.from_mesh(mesh)
    topology, dim = coarse.mesh.topology, coarse.dim
    topology.create_entities(1)
    edges = None
    if cells is not None:
        topology.create_connectivity(dim, 1)
        cell_edges = topology.connectivity(dim, 1).array.reshape(-1, dim * (dim + 1) // 2)
        edges = np.flatnonzero(np.bincount(cell_edges[cells].ravel())).astype(np.int32)
    refined, parents, _ = dmesh.refine(coarse.mesh, edges, partitioner=None)

    # DOLFINx lists the parents in the order that the cells had before it renumbered them.
    first_child = refined.topology.index_map(dim).local_range[0]
    parents = parents[refined.topology.original_cell_index - first_child]
    fine = Domain(
        refined,
        coarse.comm,
        coarse.regions[parents],
        _inherited_boundary(coarse, refined, parents),
        coarse.region_names,
        coarse.boundary_names,
        coarser=coarse,
        parents=parents + np.int64(topology.index_map(dim).local_range[0]),
    )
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


def _inherited_boundary(coarse: Domain, refined: dmesh.Mesh, parents: NDArray) -> NDArray:
    """The children's facets that lie in a boundary facet of their parent."""
    at_boundary = np.zeros(len(coarse.regions), bool)
    at_boundary[coarse.boundary[:, 0]] = True
    children = np.flatnonzero(at_boundary[parents])
    corners = refined.geometry.x[refined.geometry.dofmaps[0][children], : coarse.dim]
    # Each coordinate is 0, 1/2 or 1. Axes: child, its corner, the parent's side.
    in_side = barycentric(coarse.points[coarse.cell_nodes[parents[children]]], corners) < 0.25
    labels = side_labels(coarse)[parents[children]]
    child, side = np.nonzero((in_side.sum(axis=1) == coarse.dim) & (labels != INTERIOR))
    corner = np.argmin(in_side[child, :, side], axis=1)
    return np.column_stack([children[child], corner, labels[child, side]]).astype(np.int32)
