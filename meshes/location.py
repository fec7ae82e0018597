"""The nearest point of a distributed set of cells or facets, and the cell that holds a point."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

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
#: How many points `locate` takes at once. One that is far away may be near to many simplices.
_POINTS = 256
#: Search radii are widened by this factor, so that rounding loses no simplex at their edge.
_MARGIN = 1.001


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


@dataclass(frozen=True)
class _SizeClass:
    """Simplices of about one size. Searching by class keeps large ones from widening all searches.

    Attributes:
        simplices: Their numbers.
        tree: A `scipy.spatial.KDTree` of their centres.
        radius: None of them reaches further from its centre.
    """

    simplices: NDArray
    tree: Any
    radius: float


def locate(
    comm: MPI.Intracomm, corners: NDArray, points: NDArray, within: float = np.inf
) -> Location:
    """Among all ranks' simplices (simplex, corner, axis), for points that all ranks have.

    A point that is not `within` this distance is held by no rank, and is infinitely far.
    """
    count = len(points)
    classes = _size_classes(corners, np.arange(len(corners)))
    # No point is further from the nearest simplex than from the nearest centre.
    bounds = np.full(count, within, float)
    for size_class in classes:
        to_centres, _ = size_class.tree.query(points, distance_upper_bound=within)
        bounds = np.minimum(bounds, to_centres)
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MIN)

    distances = np.full(count, np.inf)
    simplices = np.zeros(count, np.int64)
    weights = np.zeros((count, corners.shape[1]))
    for asked, tried in _candidates(classes, points, bounds):
        tried_distances, tried_weights = _nearest_in_each(corners[tried] - points[asked, None])
        np.minimum.at(distances, asked, tried_distances)
        is_best = tried_distances == distances[asked]
        simplices[asked[is_best]] = tried[is_best]
        weights[asked[is_best]] = tried_weights[is_best]
    distances[distances > within] = np.inf

    # Of the ranks that are nearest to a point, the lowest holds it.
    nearest = distances.copy()
    comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    holders = np.where(distances == nearest, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, holders, MPI.MIN)
    held = np.flatnonzero((holders == comm.rank) & np.isfinite(nearest))
    return Location(nearest, held, simplices[held], weights[held])


def _candidates(
    classes: list[_SizeClass], points: NDArray, bounds: NDArray
) -> Iterator[tuple[NDArray, NDArray]]:
    """Batches of pairs (point, simplex) that may be no further apart than the point's bound."""
    for size_class in classes:
        for part in chunks(len(points), _POINTS):
            radii = _MARGIN * (bounds[part] + size_class.radius)
            near = size_class.tree.query_ball_point(points[part], radii)
            asked = np.repeat(np.arange(part.start, part.stop), list(map(len, near)))
            yield asked, size_class.simplices[np.concatenate(near).astype(int)]


class Simplices:
    """Simplices (simplex, corner, axis) of one rank that fill a volume, for many searches."""

    def __init__(self, corners: NDArray) -> None:
        edges = corners[:, 1:] - corners[:, :1]
        largest_volumes = np.linalg.norm(edges, axis=2).prod(axis=1)
        with_volume = np.flatnonzero(np.abs(determinants(edges)) > _ROUNDING * largest_volumes)
        self._origins = corners[:, 0].copy()
        self._inverses = np.zeros_like(edges)
        self._inverses[with_volume] = np.linalg.inv(edges[with_volume])
        classes = _size_classes(corners, with_volume)
        self._classes = sorted(classes, key=lambda each: len(each.simplices), reverse=True)

    def containing(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The points that lie in a simplex, that simplex, and barycentric coordinates in it."""
        depths = np.full(len(points), -np.inf)  # the least barycentric coordinate
        simplices = np.zeros(len(points), np.int64)

        def try_nearest(size_class: _SizeClass, asked: NDArray, count: int) -> NDArray:
            """Try the `count` nearest centres. Returns whether a point may have more in reach."""
            _, near = size_class.tree.query(
                points[asked], count, distance_upper_bound=_MARGIN * size_class.radius
            )
            is_in_reach = near < len(size_class.simplices)
            rows, columns = np.nonzero(is_in_reach)
            paired = asked[rows]
            tried = size_class.simplices[near[rows, columns]]
            tried_depths = self._weights(tried, points[paired]).min(axis=1)
            np.maximum.at(depths, paired, tried_depths)
            is_best = tried_depths == depths[paired]
            simplices[paired[is_best]] = tried[is_best]
            return is_in_reach[:, -1]

        # Try ever more of the nearest centres, until none is left within its simplex's radius.
        # Each round starts from the nearest again, since ties have no fixed order.
        searches = [(size_class, np.arange(len(points))) for size_class in self._classes]
        count = 2
        while searches:
            unfinished = []
            for size_class, asked in searches:
                asked = asked[depths[asked] < -_ROUNDING]
                has_more = np.zeros(len(asked), bool)
                for part in chunks(len(asked), max(_PAIRS // count, 1)):
                    has_more[part] = try_nearest(size_class, asked[part], count)
                if has_more.any():
                    unfinished.append((size_class, asked[has_more]))
            searches = unfinished
            count = 4 * count + 3
        held = np.flatnonzero(depths > -_TOLERANCE)
        return held, simplices[held], self._weights(simplices[held], points[held])

    def _weights(self, simplices: NDArray, points: NDArray) -> NDArray:
        """The barycentric coordinates of each point in its simplex."""
        offsets = points - self._origins[simplices]
        reference = np.einsum("pa,pac->pc", offsets, self._inverses[simplices])
        return np.column_stack([1 - reference.sum(axis=1), reference])


def _size_classes(corners: NDArray, chosen: NDArray) -> list[_SizeClass]:
    """The chosen simplices, in classes whose radii differ by less than a factor of two."""
    from scipy.spatial import KDTree  # slow to load, and seldom needed

    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    _, exponents = np.frexp(radii[chosen])
    classes = []
    for exponent in np.unique(exponents):
        simplices = chosen[exponents == exponent]
        tree = KDTree(centres[simplices], balanced_tree=False)
        classes.append(_SizeClass(simplices, tree, radii[simplices].max()))
    return classes


def _nearest_in_each(corners: NDArray) -> tuple[NDArray, NDArray]:
    """Each simplex's distance from the origin, and its nearest point in barycentric coordinates.

    That point is the origin's foot in the simplex, or in one of its facets, edges or corners.
    """
    count, num_corners, _ = corners.shape
    best_distances = np.full(count, np.inf)
    best_weights = np.zeros((count, num_corners))
    for size in range(1, num_corners + 1):
        for face in map(list, combinations(range(num_corners), size)):
            weights = np.zeros((count, num_corners))
            weights[:, face] = _foot_of_origin(corners, face)
            distances = np.linalg.norm(np.einsum("sc,sca->sa", weights, corners), axis=1)
            is_better = (weights >= 0).all(axis=1) & (distances < best_distances)
            best_distances[is_better] = distances[is_better]
            best_weights[is_better] = weights[is_better]
    return best_distances, best_weights


def _foot_of_origin(corners: NDArray, face: list[int]) -> NDArray:
    """The origin's projection onto the span of these corners, in their barycentric coordinates."""
    first = corners[:, face[0]]
    edges = corners[:, face[1:]] - first[:, None]
    reference = np.linalg.solve(edges @ edges.mT, edges @ -first[..., None])[..., 0]
    return np.column_stack([1 - reference.sum(axis=1), reference])
