"""The nearest point of a distributed set of cells or facets, and the cell that holds a point."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.geometry import chunks, determinants

#: A barycentric coordinate this far below zero is rounding, as of a file in single precision.
_TOLERANCE = 1e-4
#: From here on a point is so near to a simplex that no other is sought.
_ROUNDING = 1e-12
#: How many pairs of a point and a simplex are tried at once.
_PAIRS = 1 << 17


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


def locate(
    comm: MPI.Intracomm, corners: NDArray, points: NDArray, within: float = np.inf
) -> Location:
    """Among all ranks' simplices (simplex, corner, axis), for points that all ranks have.

    A point that is not `within` this distance is held by no rank, and is infinitely far.
    """
    from scipy.spatial import KDTree  # slow to load, and seldom needed

    count, centres = len(points), corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    # A simplex can be nearer than the nearest centre only if its own centre is within its radius
    # of that distance. Search one size at a time, so that large simplices widen only their own.
    groups = _by_size(radii)
    trees = [KDTree(centres[group], balanced_tree=False) for group in groups]
    nearest_centres = (tree.query(points, distance_upper_bound=within)[0] for tree in trees)
    reach = np.min([np.full(count, within), *nearest_centres], axis=0)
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

    distances[distances > within] = np.inf
    nearest, holders = distances.copy(), np.empty(count, np.int64)
    comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    comm.Allreduce(np.where(distances == nearest, comm.rank, comm.size), holders, MPI.MIN)
    held = np.flatnonzero((holders == comm.rank) & np.isfinite(nearest))
    return Location(nearest, held, simplices[held], weights[held])


class Simplices:
    """Simplices (simplex, corner, axis) of one rank that fill a volume, for many searches."""

    def __init__(self, corners: NDArray) -> None:
        from scipy.spatial import KDTree

        edges = corners[:, 1:] - corners[:, :1]
        proper = np.flatnonzero(
            np.abs(determinants(edges)) > _ROUNDING * np.linalg.norm(edges, axis=2).prod(axis=1)
        )
        self._origins = corners[:, 0].copy()
        self._inverses = np.zeros_like(edges)
        self._inverses[proper] = np.linalg.inv(edges[proper])
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        groups = [proper[group] for group in _by_size(radii[proper])]
        self._groups = [
            (group, KDTree(centres[group], balanced_tree=False), 1.001 * radii[group].max())
            for group in sorted(groups, key=len, reverse=True)
        ]

    def containing(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The points that lie in a simplex, that simplex, and barycentric coordinates in it."""
        depths = np.full(len(points), -np.inf)  # the least barycentric coordinate
        simplices = np.zeros(len(points), np.int64)
        # Try ever more of the nearest centres, until none is left within its simplex's radius.
        searches = [(*group, np.arange(len(points))) for group in self._groups]
        ranks = range(1, 3)
        while searches:
            unfinished = []
            for group, tree, radius, asked in searches:
                asked = asked[depths[asked] < -_ROUNDING]
                has_more = np.zeros(len(asked), bool)
                for part in chunks(len(asked), max(_PAIRS // len(ranks), 1)):
                    near = tree.query(points[asked[part]], ranks, distance_upper_bound=radius)[1]
                    has_more[part] = near[:, -1] < len(group)
                    rows, columns = np.nonzero(near < len(group))
                    some, tried = asked[part][rows], group[near[rows, columns]]
                    found = self._weights(tried, points[some]).min(axis=1)
                    np.maximum.at(depths, some, found)
                    is_best = found == depths[some]
                    simplices[some[is_best]] = tried[is_best]
                if has_more.any():
                    unfinished.append((group, tree, radius, asked[has_more]))
            searches = unfinished
            ranks = range(1, 4 * ranks.stop)  # from the first again, since ties have no fixed order
        held = np.flatnonzero(depths > -_TOLERANCE)
        return held, simplices[held], self._weights(simplices[held], points[held])

    def _weights(self, simplices: NDArray, points: NDArray) -> NDArray:
        rest = np.einsum("pa,pac->pc", points - self._origins[simplices], self._inverses[simplices])
        return np.column_stack([1 - rest.sum(axis=1), rest])


def _by_size(radii: NDArray) -> list[NDArray]:
    """Groups in which the radii differ by less than a factor of two."""
    sizes = np.frexp(radii)[1]
    return [np.flatnonzero(sizes == size) for size in np.unique(sizes)]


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
