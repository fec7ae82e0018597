"""A field of a mesh file, evaluated in the file's own cells."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import SIMPLICES, Block
from meshes.location import Simplices

#: The corners between which a quadratic cell's further nodes lie, in the order of VTK and XDMF.
_EDGES = np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]])
#: A quadratic cell is straight if those nodes miss the midpoints by less than this share of it.
_STRAIGHT = 1e-4
#: The simplices that fill other cells.
_SPLITS = {
    "quadrilateral": [[0, 1, 2], [0, 2, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
    "prism": [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    "hexahedron": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
#: VTK's pixels and voxels list their corners row by row. In this order, they go round each face.
_ROUND_FACES = [0, 1, 3, 2, 4, 5, 7, 6]


def in_cells(
    points: NDArray, blocks: Sequence[Block], values: NDArray, is_by_cell: bool
) -> Callable[[NDArray], NDArray]:
    """The field as a function of points. It is NaN where no cell gives it a value."""
    dim = points.shape[1]
    cells, coefficients = _simplices(points, blocks, values, is_by_cell)
    has_values = np.isfinite(coefficients).all(axis=1)
    coefficients = coefficients[has_values]
    edges = _EDGES[: coefficients.shape[1] - (dim + 1)]
    search = Simplices(points[cells[has_values]])

    def value(x: NDArray) -> NDArray:
        held, simplices, weights = search.containing(x)
        at_corners, on_edges = np.split(coefficients[simplices], [dim + 1], axis=1)
        linear = np.vecdot(at_corners, weights)
        # Rounding must not carry a value past a bound that the corners keep.
        linear = np.clip(linear, at_corners.min(axis=1), at_corners.max(axis=1))
        bubbles = 4 * weights[:, edges].prod(axis=2)
        found = np.full(len(x), np.nan)
        found[held] = linear + np.vecdot(on_edges, bubbles)
        return found

    return value


def _simplices(
    points: NDArray, blocks: Sequence[Block], values: NDArray, is_by_cell: bool
) -> tuple[NDArray, NDArray]:
    """The corners of the simplices on which the field is known, and its coefficients on each.

    Values by cell hold in cells of any shape. Values by node are used only in straight simplices
    of degree 1 or 2.
    """
    dim = points.shape[1]
    quadratic_width = (dim + 1) * (dim + 2) // 2
    cells = [np.empty((0, dim + 1), int)]
    nodal = [np.empty((0, dim + 1))]
    start = 0
    for block in blocks:
        if is_by_cell:
            own = values[start : start + len(block.nodes)]
            start += len(block.nodes)
            for simplices in _split(points, block):
                cells.append(simplices)
                nodal.append(np.repeat(own[:, None], dim + 1, axis=1))
        elif block.shape in SIMPLICES and block.nodes.shape[1] in (dim + 1, quadratic_width):
            nodes = block.nodes[_is_straight(points, block.nodes)]
            cells.append(nodes[:, : dim + 1])
            nodal.append(values[nodes])
    width = max(part.shape[1] for part in nodal)
    coefficients = np.concatenate([_hierarchical(part, dim, width) for part in nodal])
    return np.concatenate(cells), coefficients


def _hierarchical(nodal: NDArray, dim: int, width: int) -> NDArray:
    """The values at the corners, and what those on the edges add to the linear function."""
    found = np.pad(nodal.astype(float), ((0, 0), (0, width - nodal.shape[1])))
    edges = _EDGES[: nodal.shape[1] - dim - 1]
    found[:, dim + 1 : nodal.shape[1]] -= nodal[:, edges].mean(axis=2)
    return found


def _is_straight(points: NDArray, nodes: NDArray) -> NDArray:
    edge_nodes = nodes[:, points.shape[1] + 1 :]
    ends = points[nodes[:, _EDGES[: edge_nodes.shape[1]]]]  # cell, edge, end, axis
    misses = np.linalg.norm(points[edge_nodes] - ends.mean(axis=2), axis=2)
    lengths = np.linalg.norm(np.ptp(ends, axis=2), axis=2)
    return (misses <= _STRAIGHT * lengths).all(axis=1)


def _split(points: NDArray, block: Block) -> list[NDArray]:
    """Arrays of simplices, each with a row for each cell."""
    if block.shape in SIMPLICES:
        return [block.nodes[:, : block.dim + 1]]
    nodes = block.nodes
    if block.shape in ("quadrilateral", "hexahedron"):
        num_corners = 2**block.dim
        nodes = nodes[:, :num_corners]
        first, second, third, fourth = points[nodes[:, :4].T]
        is_by_rows = np.vecdot(second - first, fourth - third) > 0
        nodes = np.where(is_by_rows[:, None], nodes[:, _ROUND_FACES[:num_corners]], nodes)
    return [nodes[:, corners] for corners in _SPLITS.get(block.shape, [])]
