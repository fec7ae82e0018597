"""Plaza and Carey's refinement of simplices, on arrays.

It is the rule of `dolfinx.mesh.refine`. But that function builds its result like a mesh from a
file, with a dual graph and a reordering, which takes ten times as long. It also breaks ties
between edges by their numbers, so that its meshes depend on the number of ranks.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import basix
import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from mpi4py import MPI
from numpy.typing import NDArray

#: Lengths are measured with this slight anisotropy, which tells equally long edges apart.
_METRIC = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [3, 7, 11], [5, 11, 13]])
#: A code that no order of three edges has.
_SIMILAR = 0


@dataclass(frozen=True)
class Children:
    """A row for each new cell.

    Attributes:
        parents: The local number of the cell that it was cut from.
        nodes: Its corners, among the parent's corners and then its edges' midpoints.
        sides: For each corner, the parent's side that holds the opposite facet, or -1.
    """

    parents: NDArray[np.int32]
    nodes: NDArray[np.int8]
    sides: NDArray[np.int8]


def priorities(vectors: NDArray, numbers: NDArray) -> NDArray[np.int32]:
    """Each edge's place in an order by length, on which all ranks agree."""
    axes = range(vectors.shape[1])
    lengths = sum(_METRIC[i, j] * vectors[:, i] * vectors[:, j] for i in axes for j in axes)
    places = np.empty(len(numbers), np.int32)
    places[np.lexsort((numbers, lengths))] = np.arange(len(numbers))
    return places


def is_regular(vectors: NDArray, cell_edges: NDArray) -> NDArray:
    """Whether a triangle is nearer to equilateral than half a square is."""
    squares = np.einsum("ea,ea->e", vectors, vectors)[cell_edges.T]
    return squares.max(axis=0) < (2 - 1e-6) * squares.min(axis=0)


def closure(edge_map: IndexMap, cell_edges: NDArray, places: NDArray, edges: NDArray) -> NDArray:
    """A mask of these edges, and of the longest edge of each triangle that has a marked one."""
    dim = {1: 1, 3: 2, 6: 3}[cell_edges.shape[1]]
    triangles = np.array(
        [
            [number for number, edge in enumerate(_edges(dim)) if set(edge) <= set(face)]
            for face in combinations(range(dim + 1), 3)
        ],
        int,
    ).reshape(-1, 3)
    marks, seen = la.vector(edge_map, dtype=np.int32), np.zeros(len(places), bool)
    marks.array[edges] = 1
    by_edge = np.ascontiguousarray(cell_edges.T)
    while True:
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        is_marked = marks.array > 0
        while (is_new := is_marked != seen).any():
            seen = is_marked.copy()
            faces = cell_edges[is_new.take(by_edge).any(axis=0)][:, triangles].reshape(-1, 3)
            faces = faces[is_new[faces[:, 0]] | is_new[faces[:, 1]] | is_new[faces[:, 2]]]
            is_marked[faces[np.arange(len(faces)), places[faces].argmax(axis=1)]] = True
        if not edge_map.comm.allreduce(bool((is_marked != (marks.array > 0)).any()), MPI.LOR):
            return is_marked
        marks.array[:] = is_marked


def bisect(dim: int, places: NDArray, is_regular: NDArray | bool) -> Children:
    """`places` (cell, edge) has the priority of each marked edge, and -1 for the others.

    A triangle that `is_regular`, and has all its edges marked, is cut into four similar ones.
    """
    count, by_edge = places.shape[1], np.ascontiguousarray(places.T)
    codes = np.zeros(len(places), np.int32)
    for own in by_edge[::-1]:  # a digit for each edge: its turn, or `count` for never
        turn = sum((other > own).view(np.int8) for other in by_edge)
        codes = codes * (count + 1) + np.where(own < 0, count, turn)
    codes[is_regular & (by_edge.min(axis=0) >= 0)] = _SIMILAR
    occurring = np.flatnonzero(np.bincount(codes, minlength=1))
    patterns = [_pattern(dim, int(code)) for code in occurring]
    table = np.concatenate([np.empty((0, 2, dim + 1), np.int8), *patterns])
    sizes = np.zeros((count + 1) ** count, np.int32)
    sizes[occurring] = [len(pattern) for pattern in patterns]

    counts = sizes[codes]
    parents = np.repeat(np.arange(len(codes), dtype=np.int32), counts)
    rows = np.arange(len(parents)) + (np.cumsum(sizes)[codes] - np.cumsum(counts))[parents]
    return Children(parents, table[:, 0].take(rows, axis=0), table[:, 1].take(rows, axis=0))


@cache
def _edges(dim: int) -> list[list[int]]:
    shape = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
    return basix.topology(shape[dim - 1])[1]


@cache
def _pattern(dim: int, code: int) -> NDArray[np.int8]:
    """Halve the marked edges in turn. The axes are child, nodes or sides, and corner."""
    edges, corners = _edges(dim), range(dim + 1)
    turns = [code // (len(edges) + 1) ** number % (len(edges) + 1) for number in range(len(edges))]
    cells = [list(corners)]
    marked = [number for number, turn in enumerate(turns) if turn < len(edges)]
    for number in sorted(marked, key=turns.__getitem__):
        ends, middle = edges[number], dim + 1 + number
        cells = [
            [middle if node == end else node for node in cell]
            for cell in cells
            for end in (ends if set(ends) <= set(cell) else [-1])
        ]
    if dim == 2 and code == _SIMILAR:
        cells = [[0, 4, 5], [1, 3, 5], [2, 3, 4], [3, 4, 5]]
    spans = [{corner} for corner in corners] + [set(edge) for edge in edges]

    def side(cell: list[int], corner: int) -> int:
        return min(set(corners).difference(*(spans[n] for n in cell if n != corner)), default=-1)

    return np.array([[cell, [side(cell, node) for node in cell]] for cell in cells], np.int8)
