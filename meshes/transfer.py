"""Move functions from a mesh to its refinement, wherever the cells have gone."""

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.errors import MeshError
from meshes.geometry import barycentric, chunks, mapped_points
from meshes.parallel import fetch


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
    assert fine.coarser is not None and fine.parents is not None
    coarse, found = fine.coarser.arrays, dict[str, NDArray]()
    on_nodes = [name for name in coarse if coarse[name].shape[1] > 1]
    for names in (on_nodes, [name for name in coarse if name not in on_nodes]):
        if names:  # all at once, since finding the weights costs most
            stacked = np.concatenate([coarse[name] for name in names], axis=2)
            moved = transfer(fine.coarser.function(stacked), fine)
            values = moved.x.array.reshape(-1, stacked.shape[2])[
                fine.cell_dofs(moved.function_space)
            ]
            ends = np.cumsum([coarse[name].shape[2] for name in names])
            found |= dict(zip(names, np.split(values, ends[:-1], axis=2), strict=True))
    return {name: found[name] for name in coarse}


def interpolation_weights(space: fem.FunctionSpace, fine: Domain) -> tuple[NDArray, NDArray]:
    """For each owned dof: the basis of a coarse cell at its point, and that cell's number."""
    assert fine.coarser is not None and fine.parents is not None
    coarse, element = fine.coarser, space.element.basix_element
    dofs = fine.cell_dofs(space)
    index_map = space.dofmap.index_map
    place = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    cells, local = np.divmod(place[: index_map.size_local], dofs.shape[1])

    points = np.empty((len(cells), fine.dim))
    for part in chunks(len(cells)):
        mapped = mapped_points(fine, cells[part], element.points)
        points[part] = mapped[np.arange(len(mapped)), local[part], : fine.dim]
    holders = fine.parents[cells]
    if coarse.families:
        # From just inside its own cell, so that a jump between two green cells is kept.
        centres = fine.points[fine.cell_nodes[cells]].mean(axis=1)
        holders = _holding_siblings(coarse, holders, points + 1e-6 * (centres - points))

    corners = fetch(fine.comm, coarse.points[coarse.cell_nodes], holders)
    weights = np.empty((len(cells), dofs.shape[1]))
    for part in chunks(len(cells)):
        reference = barycentric(corners[part], points[part, None])[:, 0, 1:]
        weights[part] = element.tabulate(0, reference)[0, :, :, 0]
    weights[np.abs(weights) < 1e-7] = 0
    return weights, holders


def _holding_siblings(coarse: Domain, eldest: NDArray, points: NDArray) -> NDArray:
    """For each point, the cell of a family in which it lies deepest."""
    assert coarse.families is not None
    comm, corners = coarse.comm, coarse.points[coarse.cell_nodes]
    following = coarse.families.next_siblings() + coarse.first_cell
    holders, depths = eldest.copy(), np.full(len(eldest), -np.inf)
    rows, tried = np.arange(len(eldest)), eldest
    while comm.allreduce(len(rows)):
        depth = barycentric(fetch(comm, corners, tried), points[rows, None])[:, 0].min(axis=1)
        is_deeper = depth > depths[rows]
        holders[rows[is_deeper]], depths[rows[is_deeper]] = tried[is_deeper], depth[is_deeper]
        siblings = fetch(comm, following, tried)
        goes_on = (depth < 0) & (siblings != tried)
        rows, tried = rows[goes_on], siblings[goes_on]
    return holders
