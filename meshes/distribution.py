"""Make a distributed mesh from arrays, and even out the cells per rank."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.domain import Domain, points_and_cells, side_labels
from meshes.facets import decoded, facet_rows
from meshes.families import Families
from meshes.names import Names
from meshes.parallel import fetch, on_root
from meshes.partition import partitioned_mesh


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
        """A mesh without regions or boundary parts."""
        regions = np.zeros(len(cells), np.int32)
        sides = np.zeros(cells.shape, np.int32)
        return cls(points.astype(np.float64), cells.astype(np.int64), regions, sides)

    @classmethod
    def of(cls, domain: Domain) -> "MeshArrays":
        """What this rank owns of a domain."""
        points, cells = points_and_cells(domain)
        families = domain.families
        return cls(
            points,
            cells,
            domain.regions,
            side_labels(domain),
            domain.region_names,
            domain.boundary_names,
            eldest=families.eldest + np.int64(domain.first_cell) if families else None,
            family_nodes=families.nodes if families else None,
            arrays=domain.arrays,
        )

    def emptied(self) -> "MeshArrays":
        """The share of a rank that has nothing: the same names and types, and no rows."""
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            regions=self.regions[:0],
            sides=self.sides[:0],
            arrays={name: values[:0] for name, values in self.arrays.items()},
        )


def from_root(comm: MPI.Intracomm, make: Callable[[], MeshArrays]) -> Domain:
    """Distribute the mesh that `make` builds or reads on rank 0."""
    whole_mesh = on_root(comm, make)
    empty_share = comm.bcast(whole_mesh.emptied() if whole_mesh else None)
    return distribute(comm, whole_mesh or empty_share)


def distribute(comm: MPI.Intracomm, arrays: MeshArrays) -> Domain:
    """A mesh without ghost cells, with about the same number of cells on each rank."""
    mesh = partitioned_mesh(comm, arrays.points, arrays.cells, arrays.eldest)
    origins = mesh.topology.original_cell_index

    def moved(by_cell: NDArray) -> NDArray:
        return fetch(comm, by_cell, origins)

    boundary, inner = facet_rows(mesh, comm, decoded(moved(arrays.sides)))
    regions = moved(arrays.regions)
    file_arrays = {name: moved(values) for name, values in arrays.arrays.items()}
    families = None
    if arrays.eldest is not None and arrays.family_nodes is not None:
        families = Families.of(moved(arrays.eldest), moved(arrays.family_nodes))
    return Domain(
        mesh,
        comm,
        regions,
        boundary,
        arrays.region_names,
        arrays.boundary_names,
        families=families,
        arrays=file_arrays,
        inner=inner,
    )


def imbalance(domain: Domain) -> float:
    """The largest number of cells on a rank, over the mean."""
    most = domain.comm.allreduce(domain.num_owned_cells, MPI.MAX)
    return most * domain.comm.size / domain.num_cells


def rebalance(domain: Domain) -> Domain:
    """A refined mesh, spread evenly. It keeps its link to the coarser mesh."""
    assert domain.parents is not None
    balanced = distribute(domain.comm, MeshArrays.of(domain))
    parents = fetch(domain.comm, domain.parents, balanced.mesh.topology.original_cell_index)
    return replace(balanced, coarser=domain.coarser, parents=parents)
