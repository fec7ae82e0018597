"""Sizes and coordinates of many simplices at once."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.facets import opposite
from meshes.parallel import extrema

#: The default number of rows in a chunk: enough to make Python's share of the time negligible.
_CHUNK = 1 << 15
#: The corners of this many cells fit into the processor's cache.
_CACHED_CELLS = 1 << 12


def chunks(count: int, size: int = _CHUNK) -> Iterator[slice]:
    """Slices that cover range(count), so that temporary arrays stay small."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def determinants(edges: NDArray) -> NDArray:
    """Determinants of a stack of matrices up to 3 x 3, several times faster than LAPACK's."""
    match edges.shape[-1]:
        case 1:
            return edges[:, 0, 0]
        case 2:
            return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return np.einsum("ci,ci->c", edges[:, 0], np.cross(edges[:, 1], edges[:, 2]))


def volumes(domain: Domain) -> NDArray:
    """The volume of each owned cell."""
    points = np.ascontiguousarray(domain.points)
    cells = domain.cell_nodes
    sizes = np.empty(len(cells))
    for part in chunks(len(cells), _CACHED_CELLS):
        corners = points.take(cells[part], axis=0)
        sizes[part] = np.abs(determinants(corners[:, 1:] - corners[:, :1]))
    return sizes / math.factorial(domain.dim)


def midpoints(domain: Domain) -> NDArray:
    """The centre of each owned cell."""
    return sum(domain.points[corner] for corner in domain.cell_nodes.T) / (domain.dim + 1)


def facet_nodes(domain: Domain, facets: NDArray) -> NDArray:
    """The rows of `Domain.points` that are the corners of (cell, local facet) pairs."""
    return domain.cell_nodes[facets[:, :1], domain.facet_corners(facets)]


def facet_points(domain: Domain, facets: NDArray) -> NDArray:
    """The corners (facet, corner, axis) of (cell, local facet) pairs."""
    return domain.points[facet_nodes(domain, facets)]


def facet_normals(domain: Domain, facets: NDArray) -> NDArray:
    """The outward unit normals of (cell, local facet) pairs."""
    gradients = hat_gradients(domain.points[domain.cell_nodes[facets[:, 0]]])
    inward = gradients[np.arange(len(facets)), :, opposite(domain.dim, facets[:, 1])]
    return -inward / np.linalg.norm(inward, axis=1, keepdims=True)


def edge_lengths(corners: NDArray) -> NDArray:
    """All edges (simplex, edge) of simplices (simplex, corner, axis)."""
    first, second = np.triu_indices(corners.shape[1], 1)
    return np.linalg.norm(corners[:, first] - corners[:, second], axis=2)


def spacings(domain: Domain) -> NDArray:
    """The size (n! |τ|)^(1/n) of each owned cell τ: the grid spacing, if τ was cut from a cube."""
    return (math.factorial(domain.dim) * volumes(domain)) ** (1 / domain.dim)


def diameters(domain: Domain) -> NDArray:
    """The longest edge of each owned cell."""
    points = domain.points
    squares = np.zeros(domain.num_owned_cells)
    for first, second in combinations(domain.cell_nodes.T, 2):
        np.maximum(squares, ((points[first] - points[second]) ** 2).sum(axis=1), out=squares)
    return np.sqrt(squares)


def aspect_ratios(domain: Domain) -> NDArray:
    """The longest edge of each owned cell over its least height. Half a square has 2."""
    inverse_heights = np.empty(domain.num_owned_cells)
    for part in chunks(len(inverse_heights)):
        gradients = hat_gradients(domain.points[domain.cell_nodes[part]])
        inverse_heights[part] = np.linalg.norm(gradients, axis=1).max(axis=1)
    return diameters(domain) * inverse_heights


def hat_gradients(corners: NDArray) -> NDArray:
    """The gradients (cell, axis, corner) of the barycentric coordinates."""
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)


def hat_gradients_by_axis(domain: Domain, cells: NDArray | slice) -> NDArray:
    """The `hat_gradients` of some cells as (axis, corner, cell), in which layout they are fast."""
    corners = _corners_by_axis(domain, cells)[: domain.dim]
    edges = corners[:, 1:] - corners[:, :1]
    cofactors = _cofactors(edges)
    gradients = cofactors / np.einsum("ac,ac->c", edges[:, 0], cofactors[:, 0])
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def _corners_by_axis(domain: Domain, cells: NDArray | slice) -> NDArray:
    """As (axis, corner, cell), always with three axes."""
    corners = domain.mesh.geometry.x.take(domain.cell_nodes[cells].T, axis=0)
    return np.ascontiguousarray(corners.transpose(2, 0, 1))


def _cofactors(matrices: NDArray) -> NDArray:
    """Those of matrices (row, column, cell) up to 3 x 3."""
    size = len(matrices)
    if size == 1:
        return np.ones_like(matrices)
    if size == 2:
        return matrices[::-1, ::-1] * np.array([[1, -1], [-1, 1]])[..., None]
    cofactors = np.empty_like(matrices)
    for i, j in np.ndindex(3, 3):
        cofactors[i, j] = matrices[i - 2, j - 2] * matrices[i - 1, j - 1]
        cofactors[i, j] -= matrices[i - 2, j - 1] * matrices[i - 1, j - 2]
    return cofactors


def bounding_box(domain: Domain) -> NDArray:
    """The lowest and the highest coordinates, as two rows. Collective."""
    return np.transpose([extrema(domain.comm, coordinates) for coordinates in domain.points.T])


def barycentric(corners: NDArray, points: NDArray) -> NDArray:
    """Coordinates of points (cell, point, axis) in simplices (cell, corner, axis)."""
    edges = corners[:, 1:] - corners[:, :1]
    reference = np.linalg.solve(edges.mT, (points - corners[:, :1]).mT).mT
    return np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)


def mapped_points(domain: Domain, cells: NDArray | slice, reference: NDArray) -> NDArray:
    """Images (cell, point, axis) of points of the reference cell, always with three axes."""
    weights = np.column_stack([1 - reference.sum(axis=1), reference])
    # This is one large product for each axis, and leaves each axis contiguous for formulas.
    return (weights @ _corners_by_axis(domain, cells)).T
