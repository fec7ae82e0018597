"""Refinement that keeps labels, parents and the load balance."""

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
    is_marked[slice(None) if cells is None else cells] = True
    if coarse.comm.allreduce(coarse.mesh.topology.index_map(coarse.dim).num_ghosts):
        bare = distribute(coarse.comm, MeshArrays.of(coarse))
        origins = bare.mesh.topology.original_cell_index
        fine = _subdivided(bare, fetch(coarse.comm, is_marked, origins), rule)
        assert fine.parents is not None
        fine.coarser, fine.parents = coarse, fetch(coarse.comm, origins, fine.parents)
    else:
        fine = _subdivided(coarse, is_marked, rule)
    fine = rebalance(fine) if imbalance(fine) > _tolerated_imbalance(fine) else fine
    fine.arrays = refined_arrays(fine)
    return fine


def _subdivided(coarse: Domain, is_marked: NDArray, rule: str) -> Domain:
    if rule == "red-green" and coarse.dim == 3:
        return red_green(coarse, is_marked)
    return bisected(coarse, is_marked, red_green_blue=rule == "red-green")


def _tolerated_imbalance(domain: Domain) -> float:
    """Rebalancing costs as much as refining, so be strict while that is cheap."""
    cells_per_rank = domain.num_cells / domain.comm.size
    if cells_per_rank < 250:  # no work to share yet
        return np.inf
    return 1.05 if cells_per_rank < 100_000 else 1.3
