"""Move functions from a mesh to its refinement, wherever the cells have gone."""

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.errors import MeshError
from meshes.geometry import barycentric, chunks, mapped_points
from meshes.parallel import fetch

#: A dof's point is moved this share of the way to its cell's centre, to see which cell holds it.
_INWARD_STEP = 1e-6
#: Smaller weights are zeros with rounding errors, and would only fill the matrices of multigrid.
_NEGLIGIBLE_WEIGHT = 1e-7


def transfer(function: fem.Function, fine: Domain) -> fem.Function:
    """Move a function to a refinement of its mesh. Collective.

    Args:
        function: A Lagrange function, continuous or not.
        fine: What one or more calls of `refine` have made of its mesh.

    Returns:
        The same function on `fine`. Where red-green refinement has taken green cells out, it is
        interpolated.

    Raises:
        MeshError: For another element, or a mesh that `fine` was not refined from.
    """
    coarse = fine.coarser
    if coarse is None:
        raise MeshError("the function's mesh is not one that this mesh was refined from")
    if function.function_space.mesh is not coarse.mesh:
        function = transfer(function, coarse)
    element = function.function_space.ufl_element()
    if element.is_quadrature or element.is_mixed or element.element_family != basix.ElementFamily.P:
        raise MeshError(f"only Lagrange functions can follow a refinement, not {element}")

    space = fem.functionspace(fine.mesh, element)
    by_dof = function.x.array.reshape(-1, space.dofmap.bs)
    coarse_values = by_dof[coarse.cell_dofs(function.function_space)]
    weights, parents = interpolation_weights(space, fine)
    result = fem.Function(space, name=function.name)
    values = np.einsum("dj,djb->db", weights, fetch(fine.comm, coarse_values, parents))
    result.x.array[: values.size] = values.ravel()
    result.x.scatter_forward()
    return result


def refined_arrays(fine: Domain) -> dict[str, NDArray]:
    """The arrays of the domain that this one was refined from, on its own cells."""
    assert fine.coarser is not None
    arrays = fine.coarser.arrays
    on_nodes = {name: values for name, values in arrays.items() if values.shape[1] > 1}
    on_cells = {name: values for name, values in arrays.items() if name not in on_nodes}
    refined = _transferred_together(on_nodes, fine) | _transferred_together(on_cells, fine)
    return {name: refined[name] for name in arrays}


def _transferred_together(arrays: dict[str, NDArray], fine: Domain) -> dict[str, NDArray]:
    """Move arrays as the components of one function, since finding the weights costs most."""
    if not arrays:
        return {}
    assert fine.coarser is not None
    stacked = np.concatenate(list(arrays.values()), axis=2)
    moved = transfer(fine.coarser.function(stacked), fine)
    by_dof = moved.x.array.reshape(-1, stacked.shape[2])
    by_cell = by_dof[fine.cell_dofs(moved.function_space)]
    ends = np.cumsum([values.shape[2] for values in arrays.values()])
    return dict(zip(arrays, np.split(by_cell, ends[:-1], axis=2), strict=True))


def interpolation_weights(space: fem.FunctionSpace, fine: Domain) -> tuple[NDArray, NDArray]:
    """For each owned dof: the basis of a coarse cell at its point, and that cell's number."""
    assert fine.coarser is not None and fine.parents is not None
    coarse = fine.coarser
    element = space.element.basix_element
    cells, local_dofs = _cell_of_each_dof(space, fine)

    points = np.empty((len(cells), fine.dim))
    for part in chunks(len(cells)):
        mapped = mapped_points(fine, cells[part], element.points)
        points[part] = mapped[np.arange(len(mapped)), local_dofs[part], : fine.dim]
    holders = fine.parents[cells]
    if coarse.families:
        # From just inside its own cell, so that a jump between two green cells is kept.
        centres = fine.points[fine.cell_nodes[cells]].mean(axis=1)
        holders = _holding_siblings(coarse, holders, points + _INWARD_STEP * (centres - points))

    corners = fetch(fine.comm, coarse.points[coarse.cell_nodes], holders)
    weights = np.empty((len(cells), element.dim))
    for part in chunks(len(cells)):
        reference = barycentric(corners[part], points[part, None])[:, 0, 1:]
        weights[part] = element.tabulate(0, reference)[0, :, :, 0]
    weights[np.abs(weights) < _NEGLIGIBLE_WEIGHT] = 0
    return weights, holders


def _cell_of_each_dof(space: fem.FunctionSpace, domain: Domain) -> tuple[NDArray, NDArray]:
    """For each owned dof, one of the cells that have it, and its local number there."""
    dofs = domain.cell_dofs(space)
    index_map = space.dofmap.index_map
    places = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
    places[dofs.ravel()] = np.arange(dofs.size)
    return np.divmod(places[: index_map.size_local], dofs.shape[1])


def _holding_siblings(coarse: Domain, eldest: NDArray, points: NDArray) -> NDArray:
    """For each point, the cell of a family in which it lies deepest.

    A point's depth in a cell is its least barycentric coordinate, which is negative outside.
    """
    assert coarse.families is not None
    comm = coarse.comm
    corners = coarse.points[coarse.cell_nodes]
    next_sibling = coarse.families.next_siblings() + coarse.first_cell
    holders = eldest.copy()
    best_depths = np.full(len(eldest), -np.inf)
    pending = np.arange(len(eldest))
    tried = eldest
    while comm.allreduce(len(pending)):
        depths = barycentric(fetch(comm, corners, tried), points[pending, None])[:, 0].min(axis=1)
        is_deeper = depths > best_depths[pending]
        holders[pending[is_deeper]] = tried[is_deeper]
        best_depths[pending[is_deeper]] = depths[is_deeper]

        siblings = fetch(comm, next_sibling, tried)
        is_unfinished = (depths < 0) & (siblings != tried)
        pending = pending[is_unfinished]
        tried = siblings[is_unfinished]
    return holders
