"""The edge bubbles 4 λᵢ λⱼ, which complete P1 to P2.

They are continuous, so a residual that is tested with them needs no integral over inner facets,
and no ghost cell. Their matrices are never assembled: in space that would cost more than a solve.
An array has the cells along its last axis, where NumPy is fastest.
"""

import copy
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import chunks
from meshes.parallel import summed
from meshes.subdivision import local_edges
from paper_problems.estimate.shapes import mass_table, of_bubbles, stiffness_tables

#: The arrays of so many cells fit into the processor's cache.
_CACHED_CELLS = 2048
#: A term in more than this share of the cells is applied to all, since slices need no copies.
_DENSE_SHARE = 0.25
#: CG stops once its next step promises less than this share of the energy. That takes about three.
_LEAST_GAIN = 0.05
#: Only very flat cells need more steps than this, and then gain little from them.
_MAX_STEPS = 40


@cache
def _mass_roots(dim: int, side: int | None, is_centred: bool) -> NDArray:
    table = of_bubbles(mass_table(dim, side, is_centred), dim)
    return _roots(table[None], rank=len(table))


@cache
def _stiffness_roots(dim: int) -> NDArray:
    return _roots(of_bubbles(stiffness_tables(dim), dim), rank=dim)


def _roots(tables: NDArray, rank: int) -> NDArray:
    """For each semidefinite matrix of this rank, an R for which RᵀR is that matrix."""
    _, sizes, directions = np.linalg.svd(tables)
    return np.ascontiguousarray((np.sqrt(sizes)[..., None] * directions)[:, :rank])


class Edges:
    """The edges of the owned cells. A vector has an entry for each, ghosts included.

    Attributes:
        of_cells: Their numbers, as (edge, cell).
    """

    def __init__(self, domain: Domain) -> None:
        topology = domain.mesh.topology
        topology.create_entities(1)
        topology.create_connectivity(domain.dim, 1)
        by_cell = topology.connectivity(domain.dim, 1).array
        by_cell = by_cell.reshape(-1, len(local_edges(domain.dim)))[: domain.num_owned_cells]
        self.of_cells = by_cell.T.astype(np.intp, order="C")
        self.domain = domain
        self.index_map = topology.index_map(1)

    def zeros(self) -> NDArray:
        return np.zeros(self.index_map.size_local + self.index_map.num_ghosts)

    def numbers(self, cells: NDArray | slice) -> NDArray:
        return self.of_cells[:, cells]

    def completed(self, vector: NDArray) -> NDArray:
        """The sum of all ranks' vectors. Collective."""
        return summed(self.index_map, vector.astype(float, copy=False))

    def shared_out(self, vector: NDArray) -> NDArray:
        """For each cell, its equal shares of its edges' entries. Collective."""
        counts = np.bincount(self.of_cells.ravel(), minlength=len(vector))
        shares = vector / self.completed(counts)
        return sum(shares.take(numbers) for numbers in self.of_cells)

    def dot(self, one: NDArray, other: NDArray) -> float:
        owned = slice(self.index_map.size_local)
        return self.domain.comm.allreduce(float(one[owned] @ other[owned]))


def add_at(vector: NDArray, numbers: NDArray, values: NDArray) -> None:
    """NumPy is fast at this only along one axis."""
    np.add.at(vector, numbers.ravel(), values.ravel())


class _Block(NamedTuple):
    """Some cells, whose matrices are sums of terms factor × rootᵀ root.

    Attributes:
        factors, roots: As (term, cell), and as (term, rank, edge).
    """

    cells: NDArray | slice
    edges: NDArray
    factors: NDArray
    roots: NDArray

    def half(self, vector: NDArray) -> NDArray:
        """The roots times the cells' entries of a vector, as (term, rank, cell)."""
        half = self.roots.reshape(-1, len(self.edges)) @ vector.take(self.edges, mode="clip")
        return half.reshape(*self.roots.shape[:2], -1)

    def times(self, vector: NDArray) -> NDArray:
        half = self.half(vector)
        half *= self.factors[:, None]
        return self.roots.reshape(-1, len(self.edges)).T @ half.reshape(-1, half.shape[2])

    def diagonals(self) -> NDArray:
        return np.einsum("mre,mre->em", self.roots, self.roots) @ self.factors


class BubbleForm:
    """A symmetric form with constant coefficients on each cell.

    It starts as zero, and all must be added to it before it is used.

    Attributes:
        masses: By the side opposite a corner, or None for the cell: its size times the factor.
    """

    def __init__(self, edges: Edges) -> None:
        self._edges = edges
        self._dim = edges.domain.dim
        self._count = edges.domain.num_owned_cells
        self.masses: dict[int | None, NDArray] = defaultdict(partial(np.zeros, self._count))

    @cached_property
    def conductances(self) -> NDArray:
        """As (edge, cell): minus the entries of each cell's P1 stiffness matrix."""
        return np.zeros(self._edges.of_cells.shape)

    def action(self, vector: NDArray) -> NDArray:
        """Collective."""
        image = self._edges.zeros()
        for block in self._blocks:
            add_at(image, block.edges, block.times(vector))
        return self._edges.completed(image)

    def diagonal(self) -> NDArray:
        """Collective."""
        diagonal = self._edges.zeros()
        for block in self._blocks:
            add_at(diagonal, block.edges, block.diagonals())
        return self._edges.completed(diagonal)

    def traces(self) -> NDArray:
        """That of each cell's matrix."""
        traces = np.zeros(self._count)
        for block in self._blocks:
            traces[block.cells] += (block.roots**2).sum(axis=(1, 2)) @ block.factors
        return traces

    def products(self, vector: NDArray, *others: NDArray) -> NDArray:
        """On each cell, the form of a vector with itself and with each other one, as rows."""
        products = np.zeros((1 + len(others), self._count))
        for block in self._blocks:
            halves = [block.half(each) for each in (vector, *others)]
            for row, half in zip(products, halves, strict=True):
                terms = np.einsum("mrc,mrc->mc", halves[0], half)
                row[block.cells] += np.einsum("mc,mc->c", block.factors, terms)
        return products

    def centred(self) -> Self:
        """The form of the functions' distances from their means, on each cell and facet."""
        centred = copy.copy(self)
        centred._blocks = list(self._split(is_centred=True))
        return centred

    @cached_property
    def _blocks(self) -> list[_Block]:
        return list(self._split(is_centred=False))

    def _split(self, is_centred: bool) -> Iterator[_Block]:
        terms = [
            (masses[None], _mass_roots(self._dim, side, is_centred))
            for side, masses in self.masses.items()
        ]
        if "conductances" in vars(self):
            terms.append((self.conductances, _stiffness_roots(self._dim)))
        for factors, roots in terms:
            nonzero = np.flatnonzero(factors.any(axis=0))
            is_dense = len(nonzero) > _DENSE_SHARE * self._count
            for part in chunks(self._count if is_dense else len(nonzero), _CACHED_CELLS):
                cells = part if is_dense else nonzero[part]
                yield _Block(cells, self._edges.numbers(cells), factors[:, cells], roots)


class BubbleSolver:
    """Solves with a form by a few steps of CG. All methods are collective.

    Args:
        is_free: Which edges are unknowns.
    """

    def __init__(self, form: BubbleForm, edges: Edges, is_free: NDArray) -> None:
        self._form = form
        self._edges = edges
        self._inverse_diagonal = is_free / form.diagonal()
        self.products = form.products

    def solved(self, load: NDArray, given: NDArray | None) -> tuple[NDArray, NDArray]:
        """The solution with these `given` heights of the others, and what is left of the load."""
        edges = self._edges
        solution = edges.zeros() if given is None else given.copy()
        residual = load.copy() if given is None else load - self._form.action(given)
        direction = self._inverse_diagonal * residual
        square = edges.dot(residual, direction)
        energy = 0.0
        for _ in range(_MAX_STEPS):
            image = self._form.action(direction)
            curvature = edges.dot(direction, image)
            if not curvature > 0:
                break
            length = square / curvature
            solution += length * direction
            residual -= length * image
            energy += length * square
            preconditioned = self._inverse_diagonal * residual
            last_square = square
            square = edges.dot(residual, preconditioned)
            if length * square <= _LEAST_GAIN * energy:
                break
            direction *= square / last_square
            direction += preconditioned
        return solution, residual
