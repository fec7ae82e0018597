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
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.facets import INTERIOR, labelled_rows
from meshes.geometry import chunks
from meshes.parallel import global_numbers, summed

#: Lengths are measured with this slight anisotropy, which tells equally long edges apart.
_METRIC = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [3, 7, 11], [5, 11, 13]])
#: The MPI tag of the messages that set up an index map.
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
    untouched_corners = set(range(dim + 1))
    for node in facet:
        untouched_corners -= spans(dim)[node]
    return min(untouched_corners, default=-1)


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
        # One table holds the patterns of all codes that occur, with a row for each child.
        occurrences = np.bincount(codes, minlength=1)
        pattern_sizes = np.zeros(len(occurrences), np.int32)
        table: list[list[int]] = []
        for code in np.flatnonzero(occurrences):
            pattern = cut(int(code))
            pattern_sizes[code] = len(pattern)
            table += pattern
        nodes = np.array(table, np.int8).reshape(-1, dim + 1)
        sides = np.array([_sides(dim, tuple(child)) for child in table], np.int8)
        sides = sides.reshape(nodes.shape)

        counts = pattern_sizes[codes]
        parents = np.repeat(np.arange(len(codes), dtype=np.int32), counts)
        # Shift each cell's run of children so that it ends where its pattern's rows end.
        pattern_ends = np.cumsum(pattern_sizes)
        rows = (pattern_ends[codes] - np.cumsum(counts))[parents]
        rows += np.arange(len(parents))
        return cls(parents, nodes.take(rows, axis=0), sides.take(rows, axis=0))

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
    """For each corner of a child, the parent's side that holds the opposite facet, or -1."""
    return [side_holding(dim, set(child) - {node}) for node in child]


def halving_codes(priorities: NDArray) -> NDArray[np.int32]:
    """A digit for each edge of a cell: its turn, or the number of edges if it stays whole.

    `priorities` (cell, edge) is negative for the edges that stay whole. The highest comes first.
    """
    num_edges = priorities.shape[1]
    by_edge = np.ascontiguousarray(priorities.T)
    codes = np.zeros(len(priorities), np.int32)
    for priority in by_edge[::-1]:  # the first edge gets the lowest digit
        turn = sum((other > priority).view(np.int8) for other in by_edge)
        codes = codes * (num_edges + 1) + np.where(priority < 0, num_edges, turn)
    return codes


def halving_order(dim: int, code: int) -> list[int]:
    """The midpoints' nodes that one of `halving_codes` stands for, in their turns."""
    num_edges = len(local_edges(dim))
    turn_of = {}
    for edge in range(num_edges):
        code, turn = divmod(code, num_edges + 1)
        if turn < num_edges:
            turn_of[dim + 1 + edge] = turn
    return sorted(turn_of, key=lambda node: turn_of[node])


def halved(dim: int, simplex: Iterable[int], midpoints: Iterable[int]) -> list[list[int]]:
    """The parts of a cell or of one of its faces, when bisected at these nodes in turn."""
    parts = [list(simplex)]
    for middle in midpoints:
        ends = local_edges(dim)[middle - dim - 1]
        smaller_parts = []
        for part in parts:
            if set(ends) <= set(part):
                for end in ends:
                    smaller_parts.append([middle if node == end else node for node in part])
            else:
                smaller_parts.append(part)
        parts = smaller_parts
    return parts


class Skeleton:
    """This rank's vertices and edges of a mesh without ghost cells, in the topology's numbering.

    Attributes:
        cell_vertices, cell_edges: Those of each cell.
        ends: The two vertices of each edge.
        points: The coordinates of each vertex.
    """

    def __init__(self, domain: Domain) -> None:
        topology = domain.mesh.topology
        dim = domain.dim
        topology.create_entities(1)
        topology.create_connectivity(dim, 1)
        self.domain = domain
        self.cell_vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
        self.cell_edges = topology.connectivity(dim, 1).array.reshape(-1, len(local_edges(dim)))
        self.ends = topology.connectivity(1, 0).array.reshape(-1, 2)
        self.vertex_map = topology.index_map(0)
        self.edge_map = topology.index_map(1)
        # The geometry numbers the vertices in its own way.
        rows = np.zeros(self.vertex_map.size_local + self.vertex_map.num_ghosts, np.int32)
        rows[self.cell_vertices] = domain.cell_nodes
        self.points = domain.points[rows]

    def on_any_rank(self, is_marked: NDArray) -> NDArray:
        """The edges that this rank or another one has marked. Collective."""
        return summed(self.edge_map, is_marked.astype(np.int32)) > 0


class NewVertices:
    """The old vertices and the midpoints of halved edges, which keep their owners. Collective.

    Attributes:
        of_vertex, of_edge: The new local number of each old vertex, and of each midpoint or -1.
        points: Their coordinates.
        numbers: Their global numbers.
    """

    def __init__(self, skeleton: Skeleton, is_halved: NDArray) -> None:
        self._coarse = skeleton.domain
        all_vertices = np.ones(len(skeleton.points), bool)
        self._map, (self.of_vertex, self.of_edge) = _joint_numbering(
            self._coarse.comm, [(skeleton.vertex_map, all_vertices), (skeleton.edge_map, is_halved)]
        )
        self.numbers = global_numbers(self._map)

        self.points = np.empty((len(self.numbers), self._coarse.dim))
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
        comm = self._coarse.comm
        coarse_mesh = self._coarse.mesh
        cell_map = IndexMap(comm, len(cells))
        topology = cpp.mesh.Topology(
            coarse_mesh.topology.cell_type,
            self._map,
            cell_map,
            graph.adjacencylist(cells)._cpp_object,
            np.arange(*cell_map.local_range),
        )
        element = coarse_mesh.ufl_domain().ufl_coordinate_element()
        mapping = fem.coordinate_element(element.basix_element)
        geometry = dmesh.create_geometry(self._map, cells, mapping, self.points, self.numbers)
        mesh = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
        return dmesh.Mesh(mesh, ufl.Mesh(element))


def _joint_numbering(
    comm: MPI.Intracomm, kinds: list[tuple[IndexMap, NDArray]]
) -> tuple[IndexMap, list[NDArray]]:
    """Number the kept entities of several kinds in one run, with the owned ones first. Collective.

    Each kind is an index map, and a mask of the entities to keep. Returns the new index map, and
    for each kind the new local number of each entity, or -1.
    """
    num_owned = sum(int(is_kept[: index_map.size_local].sum()) for index_map, is_kept in kinds)
    first_global = comm.exscan(num_owned) or 0  # it is None on rank 0
    next_owned = 0
    next_ghost = num_owned
    local_numbers = []
    ghosts = []
    ghost_owners = []
    for index_map, is_kept in kinds:
        size = index_map.size_local
        kept_owned = np.flatnonzero(is_kept[:size])
        kept_ghosts = np.flatnonzero(is_kept[size:])
        local = np.full(len(is_kept), -1, np.int32)
        local[kept_owned] = next_owned + np.arange(len(kept_owned))
        local[size + kept_ghosts] = next_ghost + np.arange(len(kept_ghosts))
        local_numbers.append(local)
        next_owned += len(kept_owned)
        next_ghost += len(kept_ghosts)

        # The ghosts learn their new global numbers from their owners.
        numbers = la.vector(index_map, dtype=np.int64)
        numbers.array[:] = local + np.int64(first_global)
        numbers.scatter_forward()
        ghosts.append(numbers.array[size + kept_ghosts])
        ghost_owners.append(index_map.owners[kept_ghosts])
    joint = IndexMap(comm, num_owned, np.concatenate(ghosts), np.concatenate(ghost_owners), _TAG)
    return joint, local_numbers
