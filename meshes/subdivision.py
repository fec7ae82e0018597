"""What all refinement rules share: edges, midpoints as new vertices, and the finished mesh.

A cell's *nodes* are its corners, and then the midpoints of its edges in Basix's order.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, la
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.facets import INTERIOR, labelled_rows
from meshes.geometry import chunks

#: Lengths are measured with this slight anisotropy, which tells equally long edges apart.
_METRIC = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [3, 7, 11], [5, 11, 13]])
#: For the messages that set up an index map.
_TAG = 1


@cache
def local_edges(dim: int) -> list[list[int]]:
    """The two corners of each edge of a simplex."""
    shape = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
    return basix.topology(shape[dim - 1])[1]


@cache
def spans(dim: int) -> list[set[int]]:
    """For each node, the corners whose mean it is."""
    return [{corner} for corner in range(dim + 1)] + [set(edge) for edge in local_edges(dim)]


def side_holding(dim: int, facet: Iterable[int]) -> int:
    """The side of a cell in which these nodes lie, named by its opposite corner; or -1."""
    return min(set(range(dim + 1)).difference(*(spans(dim)[node] for node in facet)), default=-1)


def squared_lengths(vectors: NDArray) -> NDArray:
    """The squared lengths of vectors along the last axis.

    Ties are broken by direction, so alike on all ranks.
    """
    axes = range(vectors.shape[-1])
    return sum(_METRIC[i, j] * vectors[..., i] * vectors[..., j] for i in axes for j in axes)


@dataclass(frozen=True)
class Children:
    """A row for each new cell.

    Attributes:
        parents: The row of the cell that it was cut from.
        nodes: Its corners, among that cell's nodes.
        sides: For each corner, that cell's side that holds the opposite facet, or -1.
    """

    parents: NDArray[np.int32]
    nodes: NDArray[np.int8]
    sides: NDArray[np.int8]

    @classmethod
    def of(cls, dim: int, codes: NDArray, cut: Callable[[int], list[list[int]]]) -> "Children":
        """Cut each cell as `cut` does for its code, a small integer. Siblings stay in one run."""
        sizes = np.bincount(codes, minlength=1).astype(np.int32)
        occurring = np.flatnonzero(sizes)
        patterns = [cut(int(code)) for code in occurring]
        sizes[occurring] = [len(pattern) for pattern in patterns]
        table = np.array(
            [[child, _sides(dim, tuple(child))] for pattern in patterns for child in pattern],
            np.int8,
        ).reshape(-1, 2, dim + 1)

        counts = sizes[codes]
        parents = np.repeat(np.arange(len(codes), dtype=np.int32), counts)
        rows = np.arange(len(parents)) + (np.cumsum(sizes)[codes] - np.cumsum(counts))[parents]
        return cls(parents, table[:, 0].take(rows, axis=0), table[:, 1].take(rows, axis=0))

    def corners(self, vertices: NDArray) -> NDArray[np.int32]:
        """The children's vertices, from those at each parent's nodes."""
        corners = np.empty(self.nodes.shape, np.int32)
        for part in chunks(len(corners)):
            corners[part] = vertices[self.parents[part, None], self.nodes[part]]
        return corners

    def side_labels(self, labels: NDArray) -> NDArray[np.int32]:
        """The `side_labels` of the children's sides, from those of their parents'."""
        inherited = np.full(self.nodes.shape, INTERIOR, np.int32)
        rows = np.flatnonzero((labels != INTERIOR).any(axis=1)[self.parents])
        sides = self.sides[rows]
        inherited[rows] = np.where(sides >= 0, labels[self.parents[rows, None], sides], INTERIOR)
        return inherited


@cache
def _sides(dim: int, child: tuple[int, ...]) -> list[int]:
    return [side_holding(dim, set(child) - {node}) for node in child]


def halving_codes(priorities: NDArray) -> NDArray[np.int32]:
    """A digit for each edge of a cell: its turn, or the number of edges if it stays whole.

    `priorities` (cell, edge) is negative for the edges that stay whole. The highest comes first.
    """
    count, by_edge = priorities.shape[1], np.ascontiguousarray(priorities.T)
    codes = np.zeros(len(priorities), np.int32)
    for own in by_edge[::-1]:
        turn = sum((other > own).view(np.int8) for other in by_edge)
        codes = codes * (count + 1) + np.where(own < 0, count, turn)
    return codes


def halving_order(dim: int, code: int) -> list[int]:
    """The midpoints' nodes that one of `halving_codes` stands for, in their turns."""
    count = len(local_edges(dim))
    turns = {dim + 1 + edge: code // (count + 1) ** edge % (count + 1) for edge in range(count)}
    return sorted((node for node in turns if turns[node] < count), key=turns.__getitem__)


def halved(dim: int, simplex: Iterable[int], midpoints: Iterable[int]) -> list[list[int]]:
    """The parts of a cell or of one of its faces, when bisected at these nodes in turn."""
    parts = [list(simplex)]
    for middle in midpoints:
        ends = local_edges(dim)[middle - dim - 1]
        parts = [
            [middle if node == end else node for node in part]
            for part in parts
            for end in (ends if set(ends) <= set(part) else [-1])
        ]
    return parts


class Skeleton:
    """This rank's vertices and edges of a mesh without ghost cells, in the topology's numbering.

    Attributes:
        cell_vertices, cell_edges: Those of each cell.
        ends: The two vertices of each edge.
        points: The coordinates of each vertex.
    """

    def __init__(self, domain: Domain) -> None:
        topology, dim = domain.mesh.topology, domain.dim
        topology.create_entities(1)
        topology.create_connectivity(dim, 1)
        self.domain = domain
        self.cell_vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
        self.cell_edges = topology.connectivity(dim, 1).array.reshape(-1, len(local_edges(dim)))
        self.ends = topology.connectivity(1, 0).array.reshape(-1, 2)
        self.vertex_map, self.edge_map = topology.index_map(0), topology.index_map(1)
        rows = np.zeros(self.vertex_map.size_local + self.vertex_map.num_ghosts, np.int32)
        rows[self.cell_vertices] = domain.cell_nodes
        self.points = domain.points[rows]

    def on_any_rank(self, is_marked: NDArray) -> NDArray:
        """The edges that this rank or another one has marked. Collective."""
        marks = la.vector(self.edge_map, dtype=np.int32)
        marks.array[:] = is_marked
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        return marks.array > 0


class NewVertices:
    """The old vertices and the midpoints of halved edges, which keep their owners. Collective.

    Attributes:
        of_vertex, of_edge: The new local number of each old vertex, and of each midpoint or -1.
        points: Their coordinates.
        numbers: Their global numbers.
    """

    def __init__(self, skeleton: Skeleton, is_halved: NDArray) -> None:
        self._coarse = coarse = skeleton.domain
        all_vertices = np.ones(len(skeleton.points), bool)
        kinds = [(skeleton.vertex_map, all_vertices), (skeleton.edge_map, is_halved)]
        owned = sum(int(is_kept[: index_map.size_local].sum()) for index_map, is_kept in kinds)
        first = coarse.comm.exscan(owned) or 0
        next_owned, next_ghost, ghosts, owners, local_numbers = 0, owned, [], [], []
        for index_map, is_kept in kinds:
            size, local = index_map.size_local, np.full(len(is_kept), -1, np.int32)
            own, foreign = np.flatnonzero(is_kept[:size]), np.flatnonzero(is_kept[size:])
            local[own] = next_owned + np.arange(len(own))
            local[size + foreign] = next_ghost + np.arange(len(foreign))
            next_owned, next_ghost = next_owned + len(own), next_ghost + len(foreign)
            numbers = la.vector(index_map, dtype=np.int64)
            numbers.array[:] = local + np.int64(first)
            numbers.scatter_forward()
            ghosts.append(numbers.array[size + foreign])
            owners.append(index_map.owners[foreign])
            local_numbers.append(local)
        self._map = IndexMap(coarse.comm, owned, *map(np.concatenate, (ghosts, owners)), _TAG)
        self.numbers = np.concatenate([np.arange(*self._map.local_range), self._map.ghosts])
        self.of_vertex, self.of_edge = local_numbers

        self.points = np.empty((len(self.numbers), coarse.dim))
        self.points[self.of_vertex] = skeleton.points
        start, end = skeleton.ends[is_halved].T
        self.points[self.of_edge[is_halved]] = (skeleton.points[start] + skeleton.points[end]) / 2

    def domain(self, cells: NDArray, side_labels: NDArray, parents: NDArray) -> Domain:
        """The refinement with these cells, each cut from the local coarse cell in `parents`."""
        coarse = self._coarse
        inner = labelled_rows(side_labels < INTERIOR, side_labels)
        inner[:, 2] = INTERIOR - inner[:, 2]
        return Domain(
            self._mesh(cells),
            coarse.comm,
            coarse.regions[parents],
            labelled_rows(side_labels > INTERIOR, side_labels),
            coarse.region_names,
            coarse.boundary_names,
            coarser=coarse,
            parents=parents + np.int64(coarse.first_cell),
            inner=inner,
        )

    def _mesh(self, cells: NDArray) -> dmesh.Mesh:
        """Make a DOLFINx mesh of parts that are already numbered and distributed."""
        comm, like = self._coarse.comm, self._coarse.mesh
        cell_map = IndexMap(comm, len(cells))
        topology = cpp.mesh.Topology(
            like.topology.cell_type,
            self._map,
            cell_map,
            graph.adjacencylist(cells)._cpp_object,
            np.arange(*cell_map.local_range),
        )
        element = like.ufl_domain().ufl_coordinate_element()
        mapping = fem.coordinate_element(element.basix_element)
        geometry = dmesh.create_geometry(self._map, cells, mapping, self.points, self.numbers)
        mesh = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
        return dmesh.Mesh(mesh, ufl.Mesh(element))
