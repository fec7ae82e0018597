"""Refinement that keeps labels, parents and the load balance."""

from dataclasses import replace

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from meshes.bisection import bisected
from meshes.distribution import MeshArrays, distribute, imbalance, rebalance
from meshes.domain import Domain
from meshes.errors import MeshError
from meshes.parallel import fetch
from meshes.red_green import red_green
from meshes.transfer import refined_arrays

RULES = ("bisection", "red-green")

#: With fewer cells on each rank there is no work to share, and the mesh is never rebalanced.
_FEW_CELLS = 250
#: Rebalancing costs as much as refining, so it is done less often with this many cells per rank.
_MANY_CELLS = 100_000
#: The `imbalance` that is tolerated below that size.
_STRICT_IMBALANCE = 1.05
#: The `imbalance` that is tolerated from that size on.
_LOOSE_IMBALANCE = 1.3


def refine(
    mesh: Domain | dmesh.Mesh, cells: NDArray | None = None, *, rule: str = "bisection"
) -> Domain:
    """Halve all edges of some cells, and keep the mesh conforming. Collective.

    Args:
        mesh: Intervals, triangles or tetrahedra.
        cells: This rank's owned cells to refine, as numbers or as a mask. All by default.
        rule: `bisection` gives nested meshes. `red-green` is red-green-blue refinement on
            triangles. On tetrahedra it adds fewer vertices than bisection, but takes its green
            cells out again at the next refinement, so that those meshes are not nested.

    Returns:
        The same mesh on any number of ranks. It keeps the names and arrays, and remembers the
        coarse domain for multigrid and for `transfer`.

    Raises:
        MeshError: For another rule, or a mesh of other cells.
    """
    if rule not in RULES:
        raise MeshError(f"rule: '{rule}' is not one of {', '.join(RULES)}")
    coarse = Domain.from_mesh(mesh)
    is_marked = np.zeros(coarse.num_owned_cells, bool)
    if cells is None:
        is_marked[:] = True
    else:
        is_marked[cells] = True
    num_ghost_cells = coarse.mesh.topology.index_map(coarse.dim).num_ghosts
    if coarse.comm.allreduce(num_ghost_cells):
        fine = _subdivided_without_ghosts(coarse, is_marked, rule)
    else:
        fine = _subdivided(coarse, is_marked, rule)
    if imbalance(fine) > _tolerated_imbalance(fine):
        fine = rebalance(fine)
    return replace(fine, arrays=refined_arrays(fine))


def _subdivided_without_ghosts(coarse: Domain, is_marked: NDArray, rule: str) -> Domain:
    """The rules cannot handle ghost cells. So refine a copy, and link the result to `coarse`."""
    comm = coarse.comm
    copy = distribute(comm, MeshArrays.of(coarse))
    origins = copy.mesh.topology.original_cell_index
    fine = _subdivided(copy, fetch(comm, is_marked, origins), rule)
    assert fine.parents is not None
    return replace(fine, coarser=coarse, parents=fetch(comm, origins, fine.parents))


def _subdivided(coarse: Domain, is_marked: NDArray, rule: str) -> Domain:
    if rule == "red-green" and coarse.dim == 3:
        return red_green(coarse, is_marked)
    return bisected(coarse, is_marked, red_green_blue=rule == "red-green")


def _tolerated_imbalance(domain: Domain) -> float:
    cells_per_rank = domain.num_cells / domain.comm.size
    if cells_per_rank < _FEW_CELLS:
        return np.inf
    return _STRICT_IMBALANCE if cells_per_rank < _MANY_CELLS else _LOOSE_IMBALANCE
