"""Red-green refinement of tetrahedra, with a closure that halves no further edge.

A *red* cell is one of the start mesh, or an eighth of a red cell. Where its neighbours have halved
some of its edges, a family of *green* cells stands in for it. These are never refined, so angles
stay bounded: marking one refines its red cell, and all families are made anew for each mesh.

Only edges of the coarse mesh are ever halved, and a family stays on one rank. So the ranks need to
agree on nothing but a mark for each edge.
"""

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.domain import Domain, side_labels
from meshes.facets import INTERIOR
from meshes.families import Families
from meshes.green_patterns import green_cells
from meshes.subdivision import (
    Children,
    NewVertices,
    Skeleton,
    halving_codes,
    local_edges,
    side_holding,
    spans,
    squared_lengths,
)

#: The two corners of each of a tetrahedron's six edges.
_ENDS = np.array(local_edges(3))
#: The three diagonals of the inner octahedron, which join the midpoints of opposite edges.
_DIAGONALS = np.array([[4, 9], [5, 8], [6, 7]])
#: Stands in the place of a diagonal, for a cell that is not cut.
_WHOLE = len(_DIAGONALS)
#: Diagonals whose squared lengths differ by less than this share count as equally long, so that
#: rounding does not choose between them.
_TIE = 1e-6
#: The side that holds the triangle on three nodes, or -1.
_SIDES = np.reshape([side_holding(3, nodes) for nodes in product(range(10), repeat=3)], (10,) * 3)


@dataclass(frozen=True)
class _RedCells:
    """This rank's cells without the green ones, each family of which is its red cell again.

    Attributes:
        vertices: The vertex at each of the ten nodes, or -1 for an edge that is whole.
        sides: The code of each side, as in `side_labels`.
        origins: A cell of the coarse mesh that overlaps it, and so has its region.
    """

    vertices: NDArray
    sides: NDArray
    origins: NDArray


def red_green(coarse: Domain, is_marked: NDArray) -> Domain:
    """Cut the marked cells' red cells into eight, and close the mesh. Collective."""
    skeleton = Skeleton(coarse)
    families = coarse.families or Families.all_red(coarse.num_owned_cells)
    red, red_cell_of = _red_cells(skeleton, families)
    edges, green_edges = _edges_of(skeleton, families, red_cell_of, len(red.origins))
    is_refined = np.zeros(len(edges), bool)
    is_refined[red_cell_of[is_marked]] = True
    is_halved = _closure(skeleton, edges, green_edges, is_refined)

    new = NewVertices(skeleton, is_halved)
    red = _on_new_vertices(red, edges, new)
    had_green_cells = (edges < 0).any(axis=1)
    red = _refined(red, is_refined, had_green_cells, skeleton, new)

    greens = Children.of(3, _closing_codes(red.vertices, new), green_cells)
    origins = red.origins[greens.parents]
    fine = new.domain(greens.corners(red.vertices), greens.side_labels(red.sides), origins)
    return replace(fine, families=Families.of(greens.parents, greens.nodes))


def _red_cells(skeleton: Skeleton, families: Families) -> tuple[_RedCells, NDArray]:
    """The red cells that the mesh stands for, and the one that each of its cells belongs to."""
    is_eldest = families.eldest == np.arange(len(families.eldest))
    red_cell_of = (np.cumsum(is_eldest, dtype=np.int32) - 1)[families.eldest]
    vertices = np.full((is_eldest.sum(), 10), -1, np.int32)
    vertices[red_cell_of[:, None], families.nodes] = skeleton.cell_vertices

    # A labelled facet gives its code to the side of its red cell in which it lies.
    coarse = skeleton.domain
    cells, corners, _ = np.vstack([coarse.boundary, coarse.inner]).T
    other_corners = (corners[:, None] + [1, 2, 3]) % 4
    facet_nodes = families.nodes[cells[:, None], other_corners]
    sides = np.full((len(vertices), 4), INTERIOR, np.int32)
    sides[red_cell_of[cells], _SIDES[*facet_nodes.T]] = side_labels(coarse)[cells, corners]
    return _RedCells(vertices, sides, np.flatnonzero(is_eldest)), red_cell_of


def _edges_of(
    skeleton: Skeleton, families: Families, red_cell_of: NDArray, num_red_cells: int
) -> tuple[NDArray, NDArray]:
    """Sort the mesh's edges by red cell.

    Returns each red cell's six edges, with -1 for halved ones; and two rows that pair a red cell
    with each further edge of its green cells.
    """
    red_edge_between = np.full((10, 10), -1, np.int8)
    for number, (start, end) in enumerate(_ENDS):
        red_edge_between[start, end] = red_edge_between[end, start] = number

    edges = np.full((num_red_cells, 6), -1, np.int32)
    green_edges = []
    for (start, end), mesh_edges in zip(_ENDS, skeleton.cell_edges.T, strict=True):
        red_edge = red_edge_between[families.nodes[:, start], families.nodes[:, end]]
        is_red = red_edge >= 0
        edges[red_cell_of[is_red], red_edge[is_red]] = mesh_edges[is_red]
        green_edges.append([red_cell_of[~is_red], mesh_edges[~is_red]])
    return edges, np.hstack(green_edges)


def _closure(
    skeleton: Skeleton, edges: NDArray, green_edges: NDArray, is_refined: NDArray
) -> NDArray:
    """Find the edges that must be halved.

    Red cells that no green pattern can close are added to `is_refined`.
    """
    is_halved = np.zeros(len(skeleton.ends) + 1, bool)
    is_halved[-1] = True  # for the -1 of an edge that was halved before
    by_local_edge = np.ascontiguousarray(edges.T)
    red_cells, their_green_edges = green_edges
    is_new = is_refined.copy()
    while skeleton.domain.comm.allreduce(bool(is_new.any()), MPI.LOR):
        is_halved[edges[is_new]] = True
        is_halved[:-1] = skeleton.on_any_rank(is_halved[:-1])
        # No pattern closes a cell with six halved edges, or with a halved green edge.
        is_new = is_halved.take(by_local_edge).all(axis=0)
        is_new[red_cells[is_halved[their_green_edges]]] = True
        is_new &= ~is_refined
        is_refined |= is_new
    return is_halved[:-1]


def _on_new_vertices(red: _RedCells, edges: NDArray, new: NewVertices) -> _RedCells:
    """The same cells in the new numbering, with the midpoints of their newly halved edges."""
    vertices = np.where(red.vertices < 0, -1, new.of_vertex[red.vertices])
    vertices[:, 4:] = np.where(edges < 0, vertices[:, 4:], new.of_edge[edges])
    return replace(red, vertices=vertices)


def _refined(
    red: _RedCells,
    is_refined: NDArray,
    had_green_cells: NDArray,
    skeleton: Skeleton,
    new: NewVertices,
) -> _RedCells:
    """Cut each refined cell into eight."""
    diagonals = np.full(len(is_refined), _WHOLE)
    diagonals[is_refined] = _shortest_diagonals(red.vertices[is_refined], new.points)
    children = Children.of(3, diagonals, _eighths)

    vertices = np.full((len(children.parents), 10), -1, np.int32)
    vertices[:, :4] = children.corners(red.vertices)
    vertices[~is_refined[children.parents]] = red.vertices[~is_refined]
    # The children of a cell that had green ones share edges with those, which may be halved now.
    rows = np.flatnonzero((is_refined & had_green_cells)[children.parents])
    vertices[rows, 4:] = _midpoints(vertices[rows][:, _ENDS], skeleton, new)
    return _RedCells(vertices, children.side_labels(red.sides), red.origins[children.parents])


def _shortest_diagonals(vertices: NDArray, points: NDArray) -> NDArray:
    """For each cell, the first of its shortest inner diagonals.

    A tie thus goes by the order of the cell's corners, which does not depend on the ranks.
    """
    start = points[vertices[:, _DIAGONALS[:, 0]]]
    end = points[vertices[:, _DIAGONALS[:, 1]]]
    squares = ((end - start) ** 2).sum(axis=2)
    is_shortest = squares <= (1 + _TIE) * squares.min(axis=1, keepdims=True)
    return is_shortest.argmax(axis=1)


def _eighths(diagonal: int) -> list[list[int]]:
    """The children of a cell that is cut from the middle of its edge ab to that of cd.

    Their corners are ordered so that the first diagonal of each is the one that Bey's rule takes.
    """
    if diagonal == _WHOLE:
        return [[0, 1, 2, 3]]
    opposite_edges = [sorted(spans(3)[node]) for node in _DIAGONALS[diagonal]]
    (a, b), (c, d) = sorted(opposite_edges)
    ab, ac, ad, bc, bd, cd = (spans(3).index(set(ends)) for ends in combinations((a, b, c, d), 2))
    at_corners = [[a, ab, ac, ad], [ab, b, bc, bd], [ac, bc, c, cd], [ad, bd, cd, d]]
    inside = [[ac, ad, ab, cd], [ac, bc, ab, cd], [ab, cd, ad, bd], [ab, cd, bc, bd]]
    return at_corners + inside


def _midpoints(pairs: NDArray, skeleton: Skeleton, new: NewVertices) -> NDArray:
    """The new vertex between each pair of new vertices along the last axis, or -1."""

    def keys(ends: NDArray) -> NDArray:
        """One integer for each pair, whatever its order."""
        start, end = ends[..., 0], ends[..., 1]
        return np.minimum(start, end) * np.int64(len(new.points)) + np.maximum(start, end)

    halved = np.flatnonzero(new.of_edge >= 0)
    known = keys(new.of_vertex[skeleton.ends[halved]])
    wanted = keys(pairs)
    order = np.argsort(known)
    places = np.searchsorted(known[order], wanted)
    places = order[places.clip(max=len(known) - 1)]
    return np.where(known[places] == wanted, new.of_edge[halved[places]], -1)


def _closing_codes(vertices: NDArray, new: NewVertices) -> NDArray:
    """The halved edges of each red cell, the longest first. Neighbours agree on that order."""
    is_halved = vertices[:, 4:] >= 0
    priorities = np.where(is_halved, np.int8(0), np.int8(-1))
    rows = np.flatnonzero(is_halved.sum(axis=1) > 1)
    start = new.points[vertices[rows][:, _ENDS[:, 0]]]
    end = new.points[vertices[rows][:, _ENDS[:, 1]]]
    order = np.lexsort((new.numbers[vertices[rows, 4:]], squared_lengths(end - start)))
    priorities[rows] = np.where(is_halved[rows], np.argsort(order), -1)
    return halving_codes(priorities)
