"""Make a distributed mesh from arrays, and even out the cells per rank."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as dmesh
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.domain import INTERIOR, Domain, Families, Names, facet_rows
from meshes.parallel import fetch, on_root

_SAMPLES_PER_RANK = 4000


@dataclass
class MeshArrays:
    """One rank's share of a mesh, in any split.

    Attributes:
        points: Coordinates. Their global numbers run on from rank to rank.
        cells: Global point numbers.
        regions: A label per cell.
        sides: Per cell and corner, the opposite facet's label, or its code from `side_labels`.
        eldest, family_nodes: The arrays of `Families`, if there are any, with global cell numbers.
        arrays: As in `Domain`.
    """

    points: NDArray[np.float64]
    cells: NDArray[np.int64]
    regions: NDArray[np.int32]
    sides: NDArray[np.int32]
    region_names: Names = field(default_factory=dict)
    boundary_names: Names = field(default_factory=dict)
    eldest: NDArray[np.int64] | None = None
    family_nodes: NDArray[np.int8] | None = None
    arrays: Mapping[str, NDArray] = field(default_factory=dict)

    @classmethod
    def unlabelled(cls, points: NDArray, cells: NDArray) -> "MeshArrays":
        labels = np.zeros(len(cells), np.int32), np.zeros(cells.shape, np.int32)
        return cls(points.astype(np.float64), cells.astype(np.int64), *labels)

    @classmethod
    def of(cls, domain: Domain) -> "MeshArrays":
        nodes = domain.mesh.geometry.index_map()
        numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
        arrays = cls(
            domain.points[: nodes.size_local],
            numbers[domain.cell_nodes],
            domain.regions,
            side_labels(domain),
            domain.region_names,
            domain.boundary_names,
            arrays=domain.arrays,
        )
        if domain.families:
            arrays.eldest = domain.families.eldest + np.int64(domain.first_cell)
            arrays.family_nodes = domain.families.nodes
        return arrays

    def emptied(self) -> "MeshArrays":
        arrays = ("points", "cells", "regions", "sides")
        empty = {name: getattr(self, name)[:0] for name in arrays}
        return replace(self, **empty, arrays={name: a[:0] for name, a in self.arrays.items()})


def side_labels(domain: Domain) -> NDArray[np.int32]:
    """Per cell and corner, the opposite facet's label. Inside the mesh it is `INTERIOR` − label."""
    sides = np.full(domain.cell_nodes.shape, INTERIOR, np.int32)
    cells, corners, labels = domain.boundary.T
    sides[cells, corners] = labels
    cells, corners, labels = domain.inner.T
    sides[cells, corners] -= labels
    return sides


def from_root(comm: MPI.Intracomm, make: Callable[[], MeshArrays]) -> Domain:
    """Distribute the mesh that `make` builds or reads on rank 0."""
    arrays = on_root(comm, make)
    nothing = comm.bcast(arrays.emptied() if arrays else None)
    return distribute(comm, arrays or nothing)


def distribute(comm: MPI.Intracomm, arrays: MeshArrays) -> Domain:
    """A mesh without ghost cells, with about the same number of cells on each rank."""
    dim = arrays.points.shape[1]
    midpoints = sum(fetch(comm, arrays.points, corner) for corner in arrays.cells.T) / (dim + 1)
    owners = _partition(comm, midpoints)
    if arrays.eldest is not None:
        owners = fetch(comm, owners, arrays.eldest)
    ranks = graph.adjacencylist(owners[:, None])._cpp_object
    shape = ("interval", "triangle", "tetrahedron")[dim - 1]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    mesh = dmesh.create_mesh(comm, arrays.cells, geometry, arrays.points, lambda *_: ranks)

    origins = mesh.topology.original_cell_index
    codes = fetch(comm, arrays.sides, origins)
    boundary, inner = facet_rows(mesh, comm, np.where(codes < 0, INTERIOR - codes, codes))
    regions = fetch(comm, arrays.regions, origins)
    names = arrays.region_names, arrays.boundary_names
    domain = Domain(mesh, comm, regions, boundary, *names, inner=inner)
    domain.arrays = {name: fetch(comm, values, origins) for name, values in arrays.arrays.items()}
    if arrays.eldest is not None and arrays.family_nodes is not None:
        eldest, nodes = (
            fetch(comm, arrays.eldest, origins),
            fetch(comm, arrays.family_nodes, origins),
        )
        domain.families = Families.of(eldest, nodes)
    return domain


def imbalance(domain: Domain) -> float:
    """The largest number of cells on a rank, over the mean."""
    most = domain.comm.allreduce(domain.num_owned_cells, MPI.MAX)
    return most * domain.comm.size / domain.num_cells


def rebalance(domain: Domain) -> Domain:
    """The same mesh, spread evenly. It keeps its link to the coarser mesh."""
    even = distribute(domain.comm, MeshArrays.of(domain))
    if domain.parents is not None:
        even.coarser = domain.coarser
        even.parents = fetch(domain.comm, domain.parents, even.mesh.topology.original_cell_index)
    return even


def _partition(comm: MPI.Intracomm, midpoints: NDArray) -> NDArray[np.int32]:
    """A rank for each cell, by recursive coordinate bisection of a sample.

    It needs two collectives where a graph partitioner needs thousands, and copes with ranks
    that get no cell.
    """
    share = _SAMPLES_PER_RANK * comm.size / max(comm.allreduce(len(midpoints)), 1)
    chosen = np.random.default_rng(comm.rank).random(len(midpoints)) < share
    sample = np.concatenate(comm.allgather(midpoints[chosen]))
    dim = midpoints.shape[1]
    ranks = np.zeros(len(midpoints), np.int32)

    def bisect(sample: NDArray, cells: NDArray, first: int, count: int) -> None:
        if count == 1 or len(sample) < 2:
            ranks[cells] = first
            return
        # A slight tilt separates the cells of one layer of a structured mesh.
        normal = np.eye(dim)[np.argmax(sample.std(axis=0))] + 1e-4 * np.sqrt([2, 3, 5][:dim])
        lower = count // 2
        cut = np.quantile(sample @ normal, lower / count)
        sample_below, below = sample @ normal <= cut, midpoints[cells] @ normal <= cut
        bisect(sample[sample_below], cells[below], first, lower)
        bisect(sample[~sample_below], cells[~below], first + lower, count - lower)

    bisect(sample, np.arange(len(midpoints)), 0, comm.size)
    return ranks
