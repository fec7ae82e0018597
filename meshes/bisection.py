"""Refinement that halves each triangle's longest edge first. Its meshes are nested.

Plaza and Carey's bisection is the rule of `dolfinx.mesh.refine`. But that function builds its
result like a mesh from a file, with a dual graph and a reordering, which takes ten times as long.
It also breaks ties between edges by their numbers, so that its meshes depend on the number of
ranks.

Red-green-blue refinement differs in one case only: a triangle with three halved edges becomes
four similar ones, whatever its shape.
"""

from functools import cache, partial
from itertools import combinations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes import subdivision
from meshes.domain import Domain, side_labels
from meshes.parallel import global_numbers
from meshes.subdivision import Children, NewVertices, Skeleton

#: The code for cutting a triangle into four similar ones. No order of three edges has this code.
_SIMILAR = 0
#: Half a square's longest edge, squared, is twice its shortest. The margin allows for rounding.
_REGULAR_RATIO = 2 - 1e-6


def bisected(coarse: Domain, is_marked: NDArray, *, red_green_blue: bool = False) -> Domain:
    """Halve all edges of the marked cells, and as many others as conformity needs. Collective.

    The children stay on their parent's rank and in its order, which keeps neighbours close.
    """
    skeleton = Skeleton(coarse)
    dim = coarse.dim
    cell_edges = skeleton.cell_edges
    vectors = skeleton.points[skeleton.ends[:, 1]] - skeleton.points[skeleton.ends[:, 0]]
    places = _places_by_length(skeleton, vectors)
    is_halved = _closure(skeleton, places, cell_edges[is_marked])

    codes = subdivision.halving_codes(np.where(is_halved, places, -1)[cell_edges])
    if dim == 2:
        may_be_red = red_green_blue or _is_regular(vectors, cell_edges)
        codes[may_be_red & is_halved[cell_edges.T].all(axis=0)] = _SIMILAR
    children = Children.of(dim, codes, partial(_cut, dim))

    new = NewVertices(skeleton, is_halved)
    nodes = np.hstack([new.of_vertex[skeleton.cell_vertices], new.of_edge[cell_edges]])
    labels = children.side_labels(side_labels(coarse))
    return new.domain(children.corners(nodes), labels, children.parents)


def _places_by_length(skeleton: Skeleton, vectors: NDArray) -> NDArray[np.int32]:
    """Each edge's place in an order by length, on which all ranks agree."""
    numbers = global_numbers(skeleton.edge_map)
    by_length = np.lexsort((numbers, subdivision.squared_lengths(vectors)))
    places = np.empty(len(numbers), np.int32)
    places[by_length] = np.arange(len(numbers))
    return places


def _is_regular(vectors: NDArray, cell_edges: NDArray) -> NDArray:
    """Whether a triangle is nearer to equilateral than half a square is."""
    squares = np.einsum("ea,ea->e", vectors, vectors)[cell_edges.T]
    return squares.max(axis=0) < _REGULAR_RATIO * squares.min(axis=0)


def _closure(skeleton: Skeleton, places: NDArray, edges: NDArray) -> NDArray:
    """A mask of these edges, and of the longest edge of each triangle that has a marked one."""
    cell_edges = skeleton.cell_edges
    by_local_edge = np.ascontiguousarray(cell_edges.T)
    triangle_edges = _triangle_edges(skeleton.domain.dim)

    def longest_beside(is_new: NDArray) -> NDArray:
        """The longest edge of each triangle that has one of these edges."""
        is_touched = is_new.take(by_local_edge).any(axis=0)
        triangles = cell_edges[is_touched][:, triangle_edges].reshape(-1, 3)
        has_new = is_new[triangles[:, 0]] | is_new[triangles[:, 1]] | is_new[triangles[:, 2]]
        triangles = triangles[has_new]
        return triangles[np.arange(len(triangles)), places[triangles].argmax(axis=1)]

    is_marked = np.zeros(len(places), bool)
    is_marked[edges] = True
    is_visited = np.zeros(len(places), bool)
    # Each rank spreads its marks as far as it can, and then they exchange them again.
    while True:
        is_agreed = skeleton.on_any_rank(is_marked)
        is_marked = is_agreed.copy()
        while (is_new := is_marked != is_visited).any():
            is_visited = is_marked.copy()
            is_marked[longest_beside(is_new)] = True
        has_spread = bool((is_marked != is_agreed).any())
        if not skeleton.domain.comm.allreduce(has_spread, MPI.LOR):
            return is_marked


def _triangle_edges(dim: int) -> NDArray:
    """The three local edges of each triangle in a simplex. An interval has none."""
    edges = subdivision.local_edges(dim)
    triangles = []
    for corners in combinations(range(dim + 1), 3):
        triangles.append([number for number, ends in enumerate(edges) if set(ends) <= set(corners)])
    return np.array(triangles, int).reshape(-1, 3)


@cache
def _cut(dim: int, code: int) -> list[list[int]]:
    """The nodes of each child of a cell with this code."""
    if dim == 2 and code == _SIMILAR:
        return [[0, 4, 5], [1, 3, 5], [2, 3, 4], [3, 4, 5]]
    return subdivision.halved(dim, range(dim + 1), subdivision.halving_order(dim, code))
