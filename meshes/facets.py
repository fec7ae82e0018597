"""The labels of a DOLFINx mesh's facets, in their two layouts.

A cell's *side* is the facet opposite one of its corners. A `Domain` keeps a row (cell, corner,
label) for each side that is on the boundary or in a named part. While cells are cut or moved, each
side has a *code* instead: its label on the boundary, and `INTERIOR` − label inside the mesh.
"""

import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.parallel import combined, multiplicity

#: The code of a side that is inside the mesh and has no label.
INTERIOR = -1


def opposite(dim: int, index: NDArray) -> NDArray:
    """The local facet opposite a corner, or the reverse. Their numbers differ only in 1D."""
    return 1 - index if dim == 1 else index


def cell_facets(mesh: dmesh.Mesh) -> NDArray[np.int32]:
    """The facet numbers of each owned cell. Collective."""
    topology = mesh.topology
    dim = topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    sides = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return sides[: topology.index_map(dim).size_local]


def opposite_facets(mesh: dmesh.Mesh) -> NDArray[np.int32]:
    """For each owned cell and corner, the number of the opposite facet. Collective."""
    facets = cell_facets(mesh)
    return facets[:, ::-1] if mesh.topology.dim == 1 else facets


def decoded(codes: NDArray) -> NDArray:
    """The labels of sides with these codes."""
    return np.where(codes < 0, INTERIOR - codes, codes)


def facet_rows(mesh: dmesh.Mesh, comm: MPI.Intracomm, labels: NDArray) -> tuple[NDArray, NDArray]:
    """`Domain.boundary` and `Domain.inner`, from a label per owned cell and corner. Collective."""
    sides = opposite_facets(mesh)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    is_outer = multiplicity(index_map, sides)[sides] == 1
    inner = labelled_rows(~is_outer & (labels > 0), labels)
    if comm.allreduce(len(inner)):
        # The cell that came first in the input lists a facet, whatever the number of ranks.
        facets = sides[inner[:, 0], inner[:, 1]]
        input_cells = mesh.topology.original_cell_index[inner[:, 0]]
        first_cells = combined(comm, index_map, facets, input_cells, np.minimum, np.inf)
        inner = inner[input_cells == first_cells[facets]]
    return labelled_rows(is_outer, labels), inner


def labelled_rows(is_listed: NDArray, labels: NDArray) -> NDArray[np.int32]:
    """Rows (cell, corner, label), from two arrays (cell, corner)."""
    cells, corners = np.nonzero(is_listed)
    return np.column_stack([cells, corners, labels[cells, corners]]).astype(np.int32)
