"""Continue samples beyond their convex hull: without a jump, along their slopes, and bounded."""

import numpy as np
import scipy
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.geometry import chunks
from meshes.location import locate

#: A slope is followed for this many standard deviations of the samples that gave it. Then all
#: samples near a point reach it, if it lies within one spacing of the hull.
_REACH = 4
#: A grid's slope is followed for this many of its steps.
_GRID_REACH = 1.5
#: A slope counts in full if its plane misses the samples by less than the first share of their
#: variation, and not at all from the second on. A plane misses a jump by about a half.
_MISFITS = (0.1, 0.3)
#: Samples of one sign keep this share of the smallest, so that a diffusion stays positive.
_FLOOR = 0.01
#: Points are flat if their thickness is less than this share of their extent: single precision.
_FLAT = 1e-6


def limits(points: NDArray, values: NDArray) -> tuple[float, float]:
    """What an extension must not pass: zero, and an extreme value that fills a region."""

    def least(signed: NDArray) -> float:
        smallest = signed.min()
        level = points[signed == smallest]
        if np.linalg.matrix_rank(level - level[0], rtol=_FLAT) == points.shape[1]:
            return smallest
        return _FLOOR * smallest if smallest >= 0 else -np.inf

    return least(values), -least(-values)


def beyond_grid(grid: "scipy.interpolate.RegularGridInterpolator", x: NDArray) -> NDArray:
    """Along each axis with the lesser of the last two slopes, which is zero at a jump (minmod)."""
    feet = np.clip(x, [axis[0] for axis in grid.grid], [axis[-1] for axis in grid.grid])
    found = grid(feet)
    for number, axis in enumerate(grid.grid):
        for layers in (axis[:3], axis[::-1][:3]) if len(axis) > 1 else ():
            steps = (layers[0] - x[:, number]) / (layers[1] - layers[0])
            rows = np.flatnonzero(steps > 0)
            inner = np.repeat(feet[None, rows], len(layers), axis=0)
            inner[..., number] = layers[:, None]
            slopes = np.diff(grid(inner), axis=0) / np.diff(layers)[:, None]
            slope = np.median([slopes[0], slopes[-1], np.zeros(len(rows))], axis=0)
            found[rows] += slope * (layers[0] - layers[1]) * np.minimum(steps[rows], _GRID_REACH)
    return found


class BeyondHull:
    """A weighted mean of planes through the nearest samples: Shepard's method.

    Within half a spacing of the hull it is blended with the values on the hull. Those are poor
    where a facet joins samples that lie far apart, so the blend is narrower there.
    """

    def __init__(self, triangulation: "scipy.spatial.Delaunay", values: NDArray) -> None:
        self._triangulation = triangulation
        self._points = triangulation.points
        self._values = values
        self._tree = scipy.spatial.KDTree(self._points)
        facets = triangulation.convex_hull
        edges = self._points[facets[:, 1:]] - self._points[facets[:, :1]]
        self._facets = facets[np.linalg.matrix_rank(edges, rtol=_FLAT) == edges.shape[1]]
        spacings = self._tree.query(self._points[np.unique(facets)], [2])[0]
        self._spacing = float(np.median(spacings))

    def __call__(self, x: NDArray) -> NDArray:
        found = np.concatenate([self._shepard(x[part]) for part in chunks(len(x))])
        hull = locate(MPI.COMM_SELF, self._points[self._facets], x, within=self._spacing / 2)
        if len(near := hull.held):
            corners = self._facets[hull.simplices]
            feet = np.einsum("pc,pca->pa", hull.weights, self._points[corners])
            planes = self._planes(corners, (x[near] - feet)[:, None])
            to_corners = np.linalg.norm(self._points[corners] - feet[:, None], axis=2)
            remoteness = np.maximum(np.vecdot(hull.weights, to_corners) / self._spacing, 1)
            widths = self._spacing / 2 / remoteness**2
            share = np.maximum(1 - hull.distances[near] / widths, 0)
            found[near] += share * ((hull.weights * planes).sum(axis=1) - found[near])
        return found

    def _shepard(self, x: NDArray) -> NDArray:
        distances, nearest = self._tree.query(x, min(2 * x.shape[1] + 1, len(self._points)))
        # The weight of the last one vanishes, so that nothing jumps where another takes its place.
        radii = (1 + _FLAT) * distances[:, -1:]
        weights = (radii / np.maximum(distances, _FLAT * radii) - 1) ** 2
        planes = self._planes(nearest, x[:, None] - self._points[nearest])
        return np.average(planes, axis=1, weights=weights)

    def _planes(self, samples: NDArray, steps: NDArray) -> NDArray:
        """The values at these steps (point, sample, axis) from these samples (point, sample)."""
        distinct, which = np.unique(samples, return_inverse=True)
        slopes, metrics = self._fits(distinct)
        lengths = np.sqrt(np.abs(np.vecdot(steps, (metrics[which] @ steps[..., None])[..., 0])))
        rises = np.vecdot(slopes[which], steps) / np.maximum(lengths / _REACH, 1)
        return self._values[samples] + rises

    def _fits(self, samples: NDArray) -> tuple[NDArray, NDArray]:
        """The least-squares slope at each sample, and the inverse spread of its neighbours."""
        owners, others, weights = self._neighbours(samples)

        def mean(terms: NDArray, weights: NDArray) -> NDArray:
            """Over each sample's neighbours."""
            shares = weights / np.bincount(owners, weights)[owners]
            sums = np.zeros((len(samples), *terms.shape[1:]))
            np.add.at(sums, owners, (shares * terms.T).T)
            return sums

        offsets = self._points[others] - self._points[samples[owners]]
        spreads = mean(offsets[:, :, None] * offsets[:, None], np.ones(len(owners)))
        rises = self._values[others] - self._values[samples[owners]]
        offsets -= mean(offsets, weights)[owners]
        rises -= mean(rises, weights)[owners]
        inverses = np.linalg.pinv(mean(offsets[:, :, None] * offsets[:, None], weights))
        slopes = np.einsum("sab,sb->sa", inverses, mean(offsets * rises[:, None], weights))
        residuals = mean((rises - np.vecdot(slopes[owners], offsets)) ** 2, weights)
        misfits = np.sqrt(residuals / np.maximum(mean(rises**2, weights), np.finfo(float).tiny))
        return slopes * np.interp(misfits, _MISFITS, (1, 0))[:, None], np.linalg.pinv(spreads)

    def _neighbours(self, samples: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Pairs of a place in `samples` and a neighbour, with their weights.

        The nearest samples may all lie on one line. So those of the triangulation count too, but
        less if they are further away.
        """
        count = min(5 * self._points.shape[1] + 3, len(self._points))  # about two layers
        distances, nearest = self._tree.query(self._points[samples], count)
        starts, joined = self._triangulation.vertex_neighbor_vertices
        graph = scipy.sparse.csr_array((np.ones(len(joined), bool), joined, starts))
        rows, columns = graph[samples].nonzero()
        owners = np.concatenate([np.repeat(np.arange(len(samples)), count), rows])
        others = np.concatenate([nearest.ravel(), columns])
        lengths = np.linalg.norm(self._points[others] - self._points[samples[owners]], axis=1)
        return owners, others, np.maximum(lengths / distances[owners, -1], 1) ** -4
