"""Checks of a mesh as it comes from a file. Remarks go to the content's warnings."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.formats.content import SIMPLICES, Block, Content
from meshes.geometry import determinants, edge_lengths

#: Coordinates in single precision may be off by this share of the mesh's extent.
SINGLE_PRECISION = 1e-6
#: The `_fullness` of a cell without volume.
_FLAT = 1e-12
#: The `_fullness` of a cell that costs a solver half its digits.
_SLIVER = 1e-8
#: Below this `_fullness`, the rounding of a file's coordinates may have turned a cell over.
_SURELY_ORIENTED = 1e-4
#: Folded cells get only a warning while they make up at most this share of the volume.
_TOLERATED_FOLDS = 1e-3
#: If this share of the cells is flat, the mesh is broken, and is not mended.
_TOO_MANY_FLAT = 0.05
#: A sliver's nodes move by up to this share of its shortest edge at a time.
_NUDGE = 1e-6
#: A random move may leave a cell flat, so there are up to this many.
_MOST_NUDGES = 20
#: Keeps a cell whose corners all coincide from dividing by zero.
_TINY = 1e-300


def require_simplices(blocks: list[Block]) -> None:
    others = Counter[str]()
    for block in blocks:
        if block.shape not in SIMPLICES:
            others[block.shape] += len(block.nodes)
    if others:
        found = " and ".join(f"{count} {shape} cells" for shape, count in others.items())
        raise MeshError(f"has {found}; only intervals, triangles and tetrahedra are supported")


def require_consistent(content: Content, blocks: list[Block]) -> None:
    """Cells and sets must refer to nodes that exist, and arrays must have the right length."""
    num_points = len(content.points)

    def is_unknown(nodes: NDArray) -> NDArray:
        return (nodes < 0) | (nodes >= num_points)

    for block in blocks:
        num_broken = is_unknown(block.nodes).any(axis=1).sum()
        if num_broken or block.nodes.shape[1] <= block.dim:
            raise MeshError(f"{num_broken} cells refer to nodes that the file does not have")
    _require_lengths(content.arrays, num_points)
    for block in blocks:
        _require_lengths(block.arrays, len(block.nodes))
    for nodes in content.node_groups.values():
        if is_unknown(nodes).any():
            raise MeshError("a set refers to nodes that the file does not have")


def _require_lengths(arrays: dict[str, NDArray], count: int) -> None:
    for name, values in arrays.items():
        if len(values) != count:
            raise MeshError(f"its array '{name}' has {len(values)} values where {count} belong")


def warn_of_curved_cells(content: Content, blocks: list[Block]) -> None:
    count = sum(len(block.nodes) for block in blocks if block.nodes.shape[1] > block.dim + 1)
    if count:
        content.warnings.append(f"{count} cells are of second or higher order; using their corners")


def warn_of_coinciding_nodes(content: Content, points: NDArray) -> None:
    steps = np.diff(points[np.lexsort(points.T)], axis=0)
    count = int((steps == 0).all(axis=1).sum())
    if count:
        content.warnings.append(f"{count} nodes lie on others; cells are not joined there")


def flattened(content: Content, points: NDArray, dim: int) -> NDArray:
    """Coordinates in the line or plane that holds the mesh."""
    if not np.isfinite(points).all():
        raise MeshError("some coordinates are NaN or infinite")
    if points.shape[1] < dim:
        raise MeshError(f"has {dim}D cells, but {points.shape[1]} coordinates")
    if points.shape[1] == dim:
        return points
    extents = np.ptp(points, axis=0)
    slack = SINGLE_PRECISION * extents.max()
    if extents[dim:].max() <= slack:
        return points[:, :dim]
    axes = np.eye(points.shape[1])[extents > slack]
    if len(axes) != dim:
        axes = _principal_axes(points, dim, slack)
    directions = [
        f"{letter} along {axis.round(4) + 0}"  # adding 0 turns -0.0 into 0.0
        for letter, axis in zip("xy", axes, strict=False)
    ]
    content.warnings.append(f"is turned into its own plane, with {', '.join(directions)}")
    return points @ axes.T


def _principal_axes(points: NDArray, dim: int, slack: float) -> NDArray:
    """Orthonormal rows that span the slanted line or plane in which all points must lie."""
    centred = points - points.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False).Vh[:dim]
    distances = np.linalg.norm(centred - centred @ axes.T @ axes, axis=1)
    num_outside = int((distances > slack).sum())
    if num_outside:
        kind = "curve" if dim == 1 else "curved surface"
        span = "line" if dim == 1 else "plane"
        raise MeshError(
            f"is a {kind} in space: {num_outside} of {len(points)} nodes lie outside its {span}. "
            "To solve inside it, save the cells of the inside too"
        )
    return axes


def require_volumes(content: Content, points: NDArray, cells: NDArray, sides: NDArray) -> None:
    """Cells must be neither flat nor overlap. `sides` numbers the facet opposite each corner.

    A few flat tetrahedra are mended, by moving their `points` in place.
    """
    fullness = _fullness(points, cells)
    if points.shape[1] == 3 and 0 < np.mean(fullness <= _FLAT) < _TOO_MANY_FLAT:
        _thicken_slivers(content, points, cells)
        fullness = _fullness(points, cells)
    flat = np.flatnonzero(fullness <= _FLAT)
    if len(flat):
        where = _centre(points, cells[flat[0]])
        raise MeshError(
            f"{len(flat)} of {len(cells)} cells have zero volume, one of them at {where}"
        )
    num_crowded = int((np.bincount(sides.ravel()) > 2).sum())
    if num_crowded:
        raise MeshError(f"{num_crowded} facets belong to more than two cells, so cells overlap")

    volumes = determinants(points[cells[:, 1:]] - points[cells[:, :1]])
    orientations = np.where(fullness > _SURELY_ORIENTED, np.sign(volumes), 0)
    is_folded = _are_folded(cells, sides, orientations)
    if not is_folded.any():
        return
    where = _centre(points, cells[is_folded.sum(axis=1).argmax()])
    cause = f"cells fold over their neighbours at {is_folded.sum() // 2} facets, as around {where}"
    folded_volume = np.abs(volumes[is_folded.any(axis=1)]).sum()
    if folded_volume > _TOLERATED_FOLDS * np.abs(volumes).sum():
        raise MeshError(cause)
    content.warnings.append(cause)


def _are_folded(cells: NDArray, sides: NDArray, orientations: NDArray) -> NDArray:
    """For each cell and corner, whether the opposite facet has both its cells on one side."""
    # Reorder a cell as one corner, and then its facet's nodes in ascending order. The parity of the
    # swaps and the cell's orientation tell on which side of the facet that corner lies.
    is_larger = cells[:, :, None] > cells[:, None]
    swaps_to_sort = np.triu(is_larger).sum(axis=(1, 2))
    swaps = swaps_to_sort[:, None] + is_larger.sum(axis=2)
    signs = orientations[:, None] * (-1) ** swaps
    sums = np.bincount(sides.ravel(), signs.ravel())
    return (np.abs(sums) == 2)[sides]


def _centre(points: NDArray, cell: NDArray) -> list[float]:
    """A cell's position, for a message."""
    return points[cell].mean(axis=0).round(6).tolist()


def _thicken_slivers(content: Content, points: NDArray, cells: NDArray) -> None:
    """Mesh generators leave a few tetrahedra flat in a plane. Move their nodes, in place."""
    count = int((_fullness(points, cells) < _SLIVER).sum())
    random = np.random.default_rng(0)
    for _ in range(_MOST_NUDGES):
        slivers = cells[_fullness(points, cells) < _SLIVER]
        shortest = edge_lengths(points[slivers]).min(axis=1)  # nodes that coincide stay so
        if not shortest.any():
            break
        directions = random.uniform(-1, 1, (len(slivers), 4, 3))
        points[slivers] += _NUDGE * shortest[:, None, None] * directions
    content.warnings.append(
        f"{count} cells are flat; their nodes are moved by a millionth of an edge"
    )


def _fullness(points: NDArray, cells: NDArray) -> NDArray:
    """A cell's volume against a cube of its size, with the sign left out."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    cubes = np.abs(edges).max(axis=(1, 2)) ** points.shape[1]
    return np.abs(determinants(edges)) / (cubes + _TINY)
