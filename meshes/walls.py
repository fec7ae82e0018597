"""Curved walls, which a mesh replaces by flat facets. All functions are collective.

Refinement leaves its new vertices on those facets, so the wall is known only at the vertices of
the unrefined mesh.
"""

from itertools import combinations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.facets import opposite
from meshes.geometry import barycentric, edge_lengths, facet_nodes, facet_normals, facet_points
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
    unrefined, _ = domain.origin()
    comm = unrefined.comm
    facets = unrefined.facets_in(None)
    nodes = facet_nodes(unrefined, facets)
    # Neighbours count: beside the rim of a cylinder, the nearest facet may be on its flat lid.
    by_corner = np.broadcast_to(sags(unrefined)[:, None], nodes.shape)
    by_node = combined(comm, unrefined.mesh.geometry.index_map(), nodes, by_corner, np.maximum, 0)
    nearest = locate(comm, unrefined.points[nodes], points)
    by_point = np.zeros(len(points))
    by_point[nearest.held] = by_node[nodes[nearest.simplices]].max(axis=1)
    return comm.allreduce(by_point)


def inherited(domain: Domain, values: NDArray) -> NDArray:
    """Hand values down from the `part_facets` of `Domain.origin` to those of the domain itself."""
    unrefined, holders = domain.origin()
    if unrefined is domain:
        return values
    by_side = np.full(unrefined.cell_nodes.shape, np.nan)
    cells, local_facets = unrefined.part_facets.T
    by_side[cells, opposite(unrefined.dim, local_facets)] = values

    # A facet lies in the side on which its midpoint's barycentric coordinate vanishes.
    facets = domain.part_facets
    holders = holders[facets[:, 0]]
    corners = fetch(domain.comm, unrefined.points[unrefined.cell_nodes], holders)
    midpoints = facet_points(domain, facets).mean(axis=1, keepdims=True)
    sides = barycentric(corners, midpoints)[:, 0].argmin(axis=1)
    return fetch(domain.comm, by_side, holders)[np.arange(len(sides)), sides]


def _turns(domain: Domain, facets: NDArray) -> NDArray:
    """The angles (facet, ridge) between the normals of boundary facets and of their neighbours.

    A ridge is where two facets meet: a vertex in the plane, and an edge in space.
    """
    dim = domain.dim
    nodes = facet_nodes(domain, facets)
    vertices = domain.mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    ridge_corners = list(combinations(range(dim), dim - 1))
    ridges = np.sort(vertices)[:, ridge_corners].reshape(-1, dim - 1)
    normals = np.repeat(facet_normals(domain, facets), dim, axis=0)
    return _angles_across(domain.comm, ridges, normals).reshape(-1, dim)


def _angles_across(comm: MPI.Intracomm, ridges: NDArray, normals: NDArray) -> NDArray:
    """For each row, the angle between its normal and that of the other row with its ridge."""
    # The two facets of a ridge may be on two ranks, so both send their normals to a third.
    ranks = ridges[:, 0] % comm.size
    by_rank = np.argsort(ranks, kind="stable")
    counts = np.bincount(ranks, minlength=comm.size)
    arrived_ridges, arrived_counts = exchange(comm, ridges[by_rank], counts)
    arrived_normals, _ = exchange(comm, normals[by_rank], counts)

    order = np.lexsort(arrived_ridges.T)
    is_pair = (np.diff(arrived_ridges[order], axis=0) == 0).all(axis=1)
    one, other = order[:-1][is_pair], order[1:][is_pair]
    cosines = np.sum(arrived_normals[one] * arrived_normals[other], axis=1)
    answers = np.zeros(len(arrived_ridges))
    answers[one] = answers[other] = np.arccos(cosines.clip(-1, 1))

    angles = np.empty(len(ridges))
    angles[by_rank], _ = exchange(comm, answers, arrived_counts)
    return angles
