"""Simple domains. Each call is collective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.child import ChildError, in_child
from meshes.distribution import MeshArrays, distribute, from_root
from meshes.domain import Domain
from meshes.errors import MeshError

# How a square or cube is cut, with corner (x, y, z) numbered 2x + y or 4x + 2y + z.
_INTERVAL = [(0, 1)]
_TRIANGLES = [(0, 2, 3), (0, 1, 3)]
_CRISS_CROSS = [(0, 2, 4), (2, 3, 4), (3, 1, 4), (1, 0, 4)]  # 4 is the centre
_TETRAHEDRA = [(0, 1, 2, 4), (1, 2, 3, 4), (3, 4, 5, 6), (2, 3, 4, 6), (1, 3, 4, 5), (3, 5, 6, 7)]

#: Rounding moves a facet's midpoint off its side by less than this share of the coordinates.
_ON_SIDE = 1e-12


def interval(cells: int, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """The interval (0, 1). Collective.

    Args:
        cells: How many equal cells it has.
        comm: The ranks that share it.

    Returns:
        A domain with the boundary parts `xmin` and `xmax`.

    Raises:
        MeshError: For fewer than one cell.
    """
    return grid(comm, 1, cells, _INTERVAL)


def square(
    cells: int,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    pattern: Literal["diagonal", "criss-cross"] = "diagonal",
    extent: tuple[float, float] = (0, 1),
) -> Domain:
    """A square of triangles. Collective.

    Args:
        cells: The number of small squares along each side.
        comm: The ranks that share it.
        pattern: Whether one diagonal or both cut each small square.
        extent: The range of x, and of y.

    Returns:
        A domain with the boundary parts `xmin`, `xmax`, `ymin` and `ymax`.

    Raises:
        MeshError: For fewer than one cell.
    """
    cut = {"diagonal": _TRIANGLES, "criss-cross": _CRISS_CROSS}[pattern]
    return grid(comm, 2, cells, cut, extent)


def cube(cells: int, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """The unit cube, with each small cube cut into six tetrahedra as in Langer et al.

    Collective.

    Args:
        cells: The number of small cubes along each side.
        comm: The ranks that share it.

    Returns:
        A domain with the boundary parts `xmin`, `xmax`, `ymin`, `ymax`, `zmin` and `zmax`.

    Raises:
        MeshError: For fewer than one cell.
    """
    return grid(comm, 3, cells, _TETRAHEDRA)


def l_shape(cells: int, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """The unit square without its upper right quarter, in triangles. Collective.

    Args:
        cells: The number of small squares along a long side.
        comm: The ranks that share it.

    Returns:
        A domain with the boundary parts of `square`. The two inner sides have no name.

    Raises:
        MeshError: If `cells` is odd, or not positive.
    """
    if cells % 2:
        raise MeshError(f"an L-shape needs an even number of cells per side, not {cells}")
    return grid(comm, 2, cells, _TRIANGLES, keep=lambda box: (box < cells // 2).any(axis=1))


def disc(size: float, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """The unit disc, meshed by Gmsh. Collective.

    Args:
        size: The length that the edges should have.
        comm: The ranks that share it.

    Returns:
        A domain without names.

    Raises:
        MeshError: If the size is not positive, or Gmsh fails.
    """
    return from_root(comm, lambda: _round(2, size))


def ball(size: float, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """The unit ball, meshed by Gmsh. Collective.

    Args:
        size: The length that the edges should have.
        comm: The ranks that share it.

    Returns:
        A domain without names.

    Raises:
        MeshError: If the size is not positive, or Gmsh fails.
    """
    return from_root(comm, lambda: _round(3, size))


def grid(
    comm: MPI.Intracomm,
    dim: int,
    n: int,
    cut: list[Any],
    extent: tuple[float, float] = (0, 1),
    keep: Callable[[NDArray], NDArray] | None = None,
) -> Domain:
    """A box of n cells per side, each of which is cut into the simplices in `cut`.

    `keep` chooses some of the small boxes by their indices (box, axis). Each rank makes a slab of
    the boxes and of the points. The boxes' centres are numbered after all corners.
    """
    if n < 1:
        raise MeshError(f"the number of cells per side must be at least 1, not {n}")
    num_corners = (n + 1) ** dim
    num_centres = n**dim if cut is _CRISS_CROSS else 0

    boxes = _slab(comm, n**dim)
    indices = _grid_indices(boxes, n, dim)
    if keep is not None:
        is_kept = keep(indices)
        boxes = boxes[is_kept]
        indices = indices[is_kept]
    strides = (n + 1) ** np.arange(dim)[::-1]
    corner_offsets = _grid_indices(np.arange(2**dim), 2, dim) @ strides
    corners = (indices @ strides)[:, None] + corner_offsets
    cells = np.column_stack([corners, num_corners + boxes])[:, cut].reshape(-1, dim + 1)

    low, high = extent
    points = _unit_points(_slab(comm, num_corners + num_centres), n, dim)
    points = low + (high - low) * points
    return _with_named_sides(distribute(comm, MeshArrays.unlabelled(points, cells)), extent)


def _slab(comm: MPI.Intracomm, count: int) -> NDArray:
    """This rank's share of range(count)."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _grid_indices(numbers: NDArray, size: int, dim: int) -> NDArray:
    """The indices (entry, axis) of some entries of a grid with `size` entries per side."""
    return np.stack(np.unravel_index(numbers, (size,) * dim), axis=-1)


def _unit_points(numbers: NDArray, n: int, dim: int) -> NDArray:
    """The coordinates of some of `grid`'s points in the unit box, for ascending numbers."""
    num_corners = (n + 1) ** dim
    is_corner = numbers < num_corners
    corners = _grid_indices(numbers[is_corner], n + 1, dim)
    centres = _grid_indices(numbers[~is_corner] - num_corners, n, dim) + 0.5
    return np.concatenate([corners, centres]) / n


def _with_named_sides(domain: Domain, extent: tuple[float, float]) -> Domain:
    """The box with the boundary parts `xmin`, `xmax` and so on."""
    boundary = domain.boundary.copy()
    cells, opposite_corners, _ = boundary.T
    corners = domain.points[domain.cell_nodes[cells]]
    opposite_points = corners[np.arange(len(cells)), opposite_corners]
    midpoints = (corners.sum(axis=1) - opposite_points) / domain.dim
    tolerance = _ON_SIDE * np.abs(extent).max()
    names: dict[str, tuple[int, ...]] = {}
    for axis, letter in enumerate("xyz"[: domain.dim]):
        for end, coordinate in zip(("min", "max"), extent, strict=True):
            label = len(names) + 1
            names[letter + end] = (label,)
            is_on_side = np.abs(midpoints[:, axis] - coordinate) < tolerance
            boundary[is_on_side, 2] = label
    return replace(domain, boundary=boundary, boundary_names=names)


def _round(dim: int, size: float) -> MeshArrays:
    if not size > 0:
        raise MeshError(f"the mesh size must be positive, not {size}")
    try:
        points, cells = in_child("gmsh_session:round_shape", dim, float(size))
    except ChildError as error:
        raise MeshError(str(error)) from None
    return MeshArrays.unlabelled(points, cells)
