"""Curved walls, which a mesh replaces by flat facets. All functions are collective.

Refinement leaves its new vertices on those facets, so the wall is known only at the vertices of
the unrefined mesh.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.facets import opposite
from meshes.geometry import barycentric, edge_lengths, facet_normals, facet_points
from meshes.location import locate
from meshes.parallel import combined, exchange, fetch

#: A sharper turn between two facets is a corner. A circle of six edges turns by 60°.
_SHARPEST_TURN = np.radians(65)
#: A slighter turn is the rounding of a flat wall's coordinates.
_SLIGHTEST_TURN = 1e-4


def sags(domain: Domain) -> NDArray:
    """For each boundary facet, a bound on its distance from the wall. It is 0 where that is flat.

    An arc that turns by θ lies about θ h / 8 from its chord of length h. On a ball the distance
    is up to 0.28 θ h, and the bound is θ h / 2.
    """
    facets = domain.facets_in(None)
    if domain.dim == 1:
        return np.zeros(len(facets))
    turns = _turns(domain, facets)
    is_curved = (turns > _SLIGHTEST_TURN) & (turns < _SHARPEST_TURN)
    longest = edge_lengths(facet_points(domain, facets)).max(axis=1)
    return (turns * is_curved).max(axis=1) * longest / 2


def sags_near(domain: Domain, points: NDArray) -> NDArray:
    """For points that all ranks have, the largest of `sags` around the nearest facet."""
    first, _ = domain.origin()
    facets = first.facets_in(None)
    nodes = first.cell_nodes[facets[:, :1], first.facet_corners(facets)]
    # Beside the rim of a cylinder, the nearest facet may be one of its flat lid.
    by_corner = np.broadcast_to(sags(first)[:, None], nodes.shape)
    by_node = combined(first.comm, first.mesh.geometry.index_map(), nodes, by_corner, np.maximum, 0)
    found = locate(first.comm, first.points[nodes], points)
    near = np.zeros(len(points))
    near[found.held] = by_node[nodes[found.simplices]].max(axis=1)
    return first.comm.allreduce(near)


def inherited(domain: Domain, values: NDArray) -> NDArray:
    """For each of `Domain.part_facets`, the value of that of `Domain.origin` which it lies in."""
    first, holders = domain.origin()
    if first is domain:
        return values
    by_side = np.full(first.cell_nodes.shape, np.nan)
    cells, local = first.part_facets.T
    by_side[cells, opposite(first.dim, local)] = values
    facets = domain.part_facets
    holders = holders[facets[:, 0]]
    corners = fetch(domain.comm, first.points[first.cell_nodes], holders)
    middles = facet_points(domain, facets).mean(axis=1, keepdims=True)
    sides = barycentric(corners, middles)[:, 0].argmin(axis=1)
    return fetch(domain.comm, by_side, holders)[np.arange(len(sides)), sides]


def _turns(domain: Domain, facets: NDArray) -> NDArray:
    """The angles (facet, neighbour) between the normals of boundary facets that share a ridge."""
    comm, dim = domain.comm, domain.dim
    nodes = domain.cell_nodes[facets[:, :1], domain.facet_corners(facets)]
    vertices = domain.mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    ridges = np.sort(vertices)[:, list(combinations(range(dim), dim - 1))].reshape(-1, dim - 1)
    normals = np.repeat(facet_normals(domain, facets), dim, axis=0)

    # The two facets of a ridge may be on two ranks, so both send their normals to a third.
    ranks = ridges[:, 0] % comm.size
    by_rank = np.argsort(ranks, kind="stable")
    counts = np.bincount(ranks, minlength=comm.size)
    arrived, arrived_counts = exchange(comm, ridges[by_rank], counts)
    arrived_normals, _ = exchange(comm, normals[by_rank], counts)
    order = np.lexsort(arrived.T)
    is_pair = (np.diff(arrived[order], axis=0) == 0).all(axis=1)
    one, other = order[:-1][is_pair], order[1:][is_pair]
    cosines = np.sum(arrived_normals[one] * arrived_normals[other], axis=1)
    angles = np.zeros(len(arrived))
    angles[one] = angles[other] = np.arccos(cosines.clip(-1, 1))

    turns = np.empty(len(ridges))
    turns[by_rank] = exchange(comm, angles, arrived_counts)[0]
    return turns.reshape(-1, dim)
