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
    return _lower_limit(points, values), -_lower_limit(points, -values)


def _lower_limit(points: NDArray, values: NDArray) -> float:
    smallest = values.min()
    plateau = points[values == smallest]
    fills_a_region = np.linalg.matrix_rank(plateau - plateau[0], rtol=_FLAT) == points.shape[1]
    if fills_a_region:
        return smallest
    return _FLOOR * smallest if smallest >= 0 else -np.inf


def beyond_grid(grid: "scipy.interpolate.RegularGridInterpolator", x: NDArray) -> NDArray:
    """The grid's values, continued beyond each of its sides with the slope at that side."""
    feet = np.clip(x, [ticks[0] for ticks in grid.grid], [ticks[-1] for ticks in grid.grid])
    found = grid(feet)
    for axis, ticks in enumerate(grid.grid):
        if len(ticks) == 1:
            continue
        for layers in (ticks[:3], ticks[::-1][:3]):  # at each side, from the outside in
            step = layers[0] - layers[1]
            steps_beyond = (x[:, axis] - layers[0]) / step
            rows = np.flatnonzero(steps_beyond > 0)
            slope = _minmod_slope(grid, feet[rows], axis, layers)
            found[rows] += slope * step * np.minimum(steps_beyond[rows], _GRID_REACH)
    return found


def _minmod_slope(
    grid: "scipy.interpolate.RegularGridInterpolator", feet: NDArray, axis: int, layers: NDArray
) -> NDArray:
    """The lesser of the slopes between the outermost layers, which is zero next to a jump."""
    in_layers = np.repeat(feet[None], len(layers), axis=0)
    in_layers[..., axis] = layers[:, None]
    slopes = np.diff(grid(in_layers), axis=0) / np.diff(layers)[:, None]
    return np.median([slopes[0], slopes[-1], np.zeros(len(feet))], axis=0)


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
        # The nearest sample is the point itself, so the spacing is the distance to the second.
        spacings, _ = self._tree.query(self._points[np.unique(facets)], k=[2])
        self._spacing = float(np.median(spacings))

    def __call__(self, x: NDArray) -> NDArray:
        found = np.concatenate([self._shepard(x[part]) for part in chunks(len(x))])
        hull = locate(MPI.COMM_SELF, self._points[self._facets], x, within=self._spacing / 2)
        near = hull.held
        if len(near) == 0:
            return found
        corners = self._facets[hull.simplices]
        feet = np.einsum("pc,pca->pa", hull.weights, self._points[corners])
        planes = self._planes(corners, (x[near] - feet)[:, None])
        from_hull = (hull.weights * planes).sum(axis=1)
        to_corners = np.linalg.norm(self._points[corners] - feet[:, None], axis=2)
        remoteness = np.maximum(np.vecdot(hull.weights, to_corners) / self._spacing, 1)
        blend_widths = self._spacing / 2 / remoteness**2
        hull_share = np.maximum(1 - hull.distances[near] / blend_widths, 0)
        found[near] += hull_share * (from_hull - found[near])
        return found

    def _shepard(self, x: NDArray) -> NDArray:
        count = min(2 * x.shape[1] + 1, len(self._points))
        distances, nearest = self._tree.query(x, count)
        # The weight of the last one vanishes, so that nothing jumps where another takes its place.
        radii = (1 + _FLAT) * distances[:, -1:]
        weights = (radii / np.maximum(distances, _FLAT * radii) - 1) ** 2
        planes = self._planes(nearest, x[:, None] - self._points[nearest])
        return np.average(planes, axis=1, weights=weights)

    def _planes(self, samples: NDArray, steps: NDArray) -> NDArray:
        """The values at these steps (point, sample, axis) from these samples (point, sample)."""
        distinct, which = np.unique(samples, return_inverse=True)
        slopes, metrics = self._fits(distinct)
        # A step's length is measured in standard deviations of the sample's neighbours.
        scaled_steps = (metrics[which] @ steps[..., None])[..., 0]
        lengths = np.sqrt(np.abs(np.vecdot(steps, scaled_steps)))
        shortening = np.maximum(lengths / _REACH, 1)
        rises = np.vecdot(slopes[which], steps) / shortening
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
        spreads = mean(_outer_squares(offsets), np.ones(len(owners)))
        rises = self._values[others] - self._values[samples[owners]]

        # The weighted regression of the rises on the offsets.
        offsets -= mean(offsets, weights)[owners]
        rises -= mean(rises, weights)[owners]
        covariances = mean(_outer_squares(offsets), weights)
        moments = mean(offsets * rises[:, None], weights)
        slopes = np.einsum("sab,sb->sa", np.linalg.pinv(covariances), moments)

        residuals = rises - np.vecdot(slopes[owners], offsets)
        variances = np.maximum(mean(rises**2, weights), np.finfo(float).tiny)
        misfits = np.sqrt(mean(residuals**2, weights) / variances)
        trust = np.interp(misfits, _MISFITS, (1, 0))
        return slopes * trust[:, None], np.linalg.pinv(spreads)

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
        radii = distances[owners, -1]
        return owners, others, np.maximum(lengths / radii, 1) ** -4


def _outer_squares(vectors: NDArray) -> NDArray:
    """The outer product of each row with itself."""
    return vectors[:, :, None] * vectors[:, None]
