"""The nearest point of a distributed set of cells or facets."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.geometry import chunks


@dataclass(frozen=True)
class Location:
    """Where some points are nearest to some simplices. Each point is held by one rank.

    Attributes:
        distances: Of all points.
        held: The points that this rank holds.
        simplices, weights: For those, the nearest simplex and barycentric coordinates in it.
    """

    distances: NDArray
    held: NDArray
    simplices: NDArray
    weights: NDArray


def locate(comm: MPI.Intracomm, corners: NDArray, points: NDArray) -> Location:
    """Among all ranks' simplices (simplex, corner, axis), for points that all ranks have."""
    from scipy.spatial import KDTree  # slow to load, and seldom needed

    count, centres = len(points), corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    # A simplex can be nearer than the nearest centre only if its own centre is within its radius
    # of that distance. Search one size at a time, so that large simplices widen only their own.
    sizes = np.frexp(radii)[1]
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    trees = [KDTree(centres[group], balanced_tree=False) for group in groups]
    reach = np.min([np.full(count, np.inf), *(tree.query(points)[0] for tree in trees)], axis=0)
    comm.Allreduce(MPI.IN_PLACE, reach, MPI.MIN)

    distances, simplices = np.full(count, np.inf), np.zeros(count, np.int64)
    weights = np.zeros((count, corners.shape[1]))
    for group, tree in zip(groups, trees, strict=True):
        for part in chunks(count, 256):
            near = tree.query_ball_point(points[part], 1.001 * (reach[part] + radii[group].max()))
            asked = np.repeat(np.arange(count)[part], list(map(len, near)))
            tried = group[np.concatenate(near).astype(int)]
            found, feet = _nearest_in_each(corners[tried] - points[asked, None])
            np.minimum.at(distances, asked, found)
            best = found == distances[asked]
            simplices[asked[best]], weights[asked[best]] = tried[best], feet[best]

    nearest, holders = distances.copy(), np.empty(count, np.int64)
    comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    comm.Allreduce(np.where(distances == nearest, comm.rank, comm.size), holders, MPI.MIN)
    held = np.flatnonzero(holders == comm.rank)
    return Location(nearest, held, simplices[held], weights[held])


def _nearest_in_each(corners: NDArray) -> tuple[NDArray, NDArray]:
    """Each simplex's distance from the origin, and its nearest point in barycentric coordinates.

    That point is the origin's foot in the simplex, or in one of its facets, edges or corners.
    """
    count, width, _ = corners.shape
    distances, best = np.full(count, np.inf), np.zeros((count, width))
    for face in (list(f) for n in range(width) for f in combinations(range(width), n + 1)):
        first = corners[:, face[0]]
        edges = corners[:, face[1:]] - first[:, None]
        rest = np.linalg.solve(edges @ edges.mT, edges @ -first[..., None])[..., 0]
        weights = np.zeros((count, width))
        weights[:, face] = np.column_stack([1 - rest.sum(axis=1), rest])
        found = np.linalg.norm(np.einsum("sc,sca->sa", weights, corners), axis=1)
        is_better = (weights >= 0).all(axis=1) & (found < distances)
        distances[is_better], best[is_better] = found[is_better], weights[is_better]
    return distances, best
