"""The edge bubbles 4 λᵢ λⱼ, which complete P1 to P2.

They are continuous, so a residual that is tested with them needs no integral over inner facets,
and no ghost cell. Their matrices are never assembled: in space that would cost more than a solve.
An array has the cells along its last axis, where NumPy is fastest.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from dolfinx import la
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import chunks
from meshes.subdivision import local_edges
from paper_problems.estimate.rules import exact_rule

#: The arrays of so many cells fit into the processor's cache.
_CACHED_CELLS = 2048
#: CG stops once its next step promises less than this share of the energy. That takes about four.
_LEAST_GAIN = 0.02
#: Only very flat cells need more steps than this, and then gain little from them.
_MAX_STEPS = 40


def edge_corners(dim: int) -> NDArray:
    """The first and the second corner of each edge of a cell, as two rows."""
    return np.transpose(local_edges(dim))


def bubble_values(points: NDArray) -> NDArray:
    """As (point, edge), at barycentric points."""
    first, second = edge_corners(points.shape[1] - 1)
    return 4 * points[:, first] * points[:, second]


def bubble_derivatives(points: NDArray) -> NDArray:
    """As (edge, corner, point), by each barycentric coordinate."""
    corners = np.eye(points.shape[1])[..., None]
    first, second = edge_corners(points.shape[1] - 1)
    return 4 * (corners[first] * points.T[second, None] + corners[second] * points.T[first, None])


@cache
def mass_table(dim: int, side: int | None) -> NDArray:
    """The means of the bubbles' products on a cell, or on the side opposite a corner."""
    rule = exact_rule(dim if side is None else dim - 1, 4)
    values = bubble_values(rule.in_cell(side))
    return values.T @ (rule.weights[:, None] * values)


@cache
def _means(dim: int, side: int | None) -> NDArray:
    rule = exact_rule(dim if side is None else dim - 1, 2)
    return rule.weights @ bubble_values(rule.in_cell(side))


@cache
def _stiffness_tables(dim: int) -> NDArray:
    """For each edge, the means of the products of the bubbles' derivatives along it."""
    rule = exact_rule(dim, 2)
    first, second = edge_corners(dim)
    derivatives = bubble_derivatives(rule.points)
    along = derivatives[:, first] - derivatives[:, second]
    return np.einsum("q,amq,bmq->mab", rule.weights, along, along)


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
        self.of_cells = np.ascontiguousarray(by_cell.T, dtype=np.intp)
        self._comm = domain.comm
        self._map = topology.index_map(1)

    def summed(self, values: NDArray, cells: NDArray | slice = slice(None)) -> NDArray:
        """The vector of the sums of all ranks' values (edge, cell). Collective."""
        vector = la.vector(self._map)
        edges = self.of_cells[:, cells]
        vector.array[:] = np.bincount(edges.ravel(), values.ravel(), len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array

    def by_cell(self, vector: NDArray) -> NDArray:
        """Its entries as (edge, cell)."""
        return vector.take(self.of_cells)

    def shared_out(self, vector: NDArray) -> NDArray:
        """For each cell, its equal shares of its edges' entries. Collective."""
        return self.by_cell(vector / self.summed(np.ones(self.of_cells.shape))).sum(axis=0)

    def dot(self, one: NDArray, other: NDArray) -> float:
        owned = slice(self._map.size_local)
        return self._comm.allreduce(float(one[owned] @ other[owned]))


class BubbleForm:
    """A symmetric form with constant coefficients on each cell. It starts as zero.

    Attributes:
        conductances: As (edge, cell): minus the entries of the cell's P1 stiffness matrix.
        masses: By the side opposite a corner, or None for the cell: its size times the factor.
    """

    def __init__(self, domain: Domain) -> None:
        self._dim = dim = domain.dim
        self._count = count = domain.num_owned_cells
        self.conductances = np.zeros((len(local_edges(dim)), count))
        self.masses = {side: np.zeros(count) for side in (None, *range(dim + 1))}
        self._terms: list[tuple[NDArray | slice, NDArray, NDArray]] | None = None

    def action(self, values: NDArray) -> NDArray:
        """The cells' matrices times values (edge, cell)."""
        result = np.zeros_like(values)
        for cells, factors, tables in self._nonzero_terms():
            images = tables.reshape(-1, len(values)) @ values[:, cells]
            images = images.reshape(len(tables), len(values), -1)
            result[:, cells] += np.einsum("mc,mec->ec", factors, images)
        return result

    def squares(self, values: NDArray) -> NDArray:
        """The form on each cell, of the bubbles with these heights and themselves."""
        return np.einsum("ec,ec->c", values, self.action(values))

    def variances(self, values: NDArray) -> NDArray:
        """Likewise, without their means on the cells and facets."""
        result = self.squares(values)
        for side, masses in self.masses.items():
            if masses.any():
                result -= masses * (_means(self._dim, side) @ values) ** 2
        return result

    def diagonals(self) -> NDArray:
        """Those of the cells' matrices, as (edge, cell)."""
        result = np.zeros_like(self.conductances)
        for cells, factors, tables in self._nonzero_terms():
            result[:, cells] += np.einsum("mee->em", tables) @ factors
        return result

    def _nonzero_terms(self) -> list[tuple[NDArray | slice, NDArray, NDArray]]:
        """Some cells, with their factors and the matrices that those multiply."""
        if self._terms is None:
            self._terms = list(self._split(self.conductances, _stiffness_tables(self._dim)))
            for side, masses in self.masses.items():
                self._terms += self._split(masses[None], mass_table(self._dim, side)[None])
        return self._terms

    def _split(
        self, factors: NDArray, tables: NDArray
    ) -> Iterator[tuple[NDArray | slice, NDArray, NDArray]]:
        nonzero = np.flatnonzero(factors.any(axis=0))
        is_dense = len(nonzero) > self._count / 4
        for part in chunks(self._count if is_dense else len(nonzero), _CACHED_CELLS):
            cells = part if is_dense else nonzero[part]
            yield cells, factors[:, cells], tables


def solved(
    edges: Edges, form: BubbleForm, load: NDArray, inverse_diagonal: NDArray
) -> tuple[NDArray, NDArray]:
    """The bubbles that take up a load, by a few steps of CG, and what is left of the load.

    Those with a zero in the `inverse_diagonal` stay zero. Collective.
    """
    solution = np.zeros_like(load)
    residual = load.copy()
    direction = inverse_diagonal * residual
    square = edges.dot(residual, direction)
    energy = 0.0
    for _ in range(_MAX_STEPS):
        image = edges.summed(form.action(edges.by_cell(direction)))
        curvature = edges.dot(direction, image)
        if not curvature > 0:
            break
        length = square / curvature
        solution += length * direction
        residual -= length * image
        energy += length * square
        preconditioned = inverse_diagonal * residual
        last_square = square
        square = edges.dot(residual, preconditioned)
        if length * square <= _LEAST_GAIN * energy:
            break
        direction = preconditioned + square / last_square * direction
    return solution, residual
