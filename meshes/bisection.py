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
from meshes.subdivision import Children, NewVertices, Skeleton

#: A code that no order of three edges has.
_SIMILAR = 0


def bisected(coarse: Domain, is_marked: NDArray, *, red_green_blue: bool = False) -> Domain:
    """The children stay on their parent's rank and in its order, which keeps neighbours close."""
    skeleton, dim = Skeleton(coarse), coarse.dim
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
    numbers = np.concatenate([np.arange(*skeleton.edge_map.local_range), skeleton.edge_map.ghosts])
    places = np.empty(len(numbers), np.int32)
    places[np.lexsort((numbers, subdivision.squared_lengths(vectors)))] = np.arange(len(numbers))
    return places


def _is_regular(vectors: NDArray, cell_edges: NDArray) -> NDArray:
    """Whether a triangle is nearer to equilateral than half a square is."""
    squares = np.einsum("ea,ea->e", vectors, vectors)[cell_edges.T]
    return squares.max(axis=0) < (2 - 1e-6) * squares.min(axis=0)


def _closure(skeleton: Skeleton, places: NDArray, edges: NDArray) -> NDArray:
    """A mask of these edges, and of the longest edge of each triangle that has a marked one."""
    dim, cell_edges = skeleton.domain.dim, skeleton.cell_edges
    corners = subdivision.local_edges(dim)
    triangles = np.array(
        [
            [number for number, edge in enumerate(corners) if set(edge) <= set(face)]
            for face in combinations(range(dim + 1), 3)
        ],
        int,
    ).reshape(-1, 3)
    is_marked, seen = np.zeros(len(places), bool), np.zeros(len(places), bool)
    is_marked[edges] = True
    by_edge = np.ascontiguousarray(cell_edges.T)
    while True:
        agreed = skeleton.on_any_rank(is_marked)
        is_marked = agreed.copy()
        while (is_new := is_marked != seen).any():
            seen = is_marked.copy()
            faces = cell_edges[is_new.take(by_edge).any(axis=0)][:, triangles].reshape(-1, 3)
            faces = faces[is_new[faces[:, 0]] | is_new[faces[:, 1]] | is_new[faces[:, 2]]]
            is_marked[faces[np.arange(len(faces)), places[faces].argmax(axis=1)]] = True
        if not skeleton.domain.comm.allreduce(bool((is_marked != agreed).any()), MPI.LOR):
            return is_marked


@cache
def _cut(dim: int, code: int) -> list[list[int]]:
    if dim == 2 and code == _SIMILAR:
        return [[0, 4, 5], [1, 3, 5], [2, 3, 4], [3, 4, 5]]
    return subdivision.halved(dim, range(dim + 1), subdivision.halving_order(dim, code))
