"""Samples, pictures and voxel arrays as functions of x."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # it loads its parts on first use, which most cases never reach
from numpy.typing import NDArray

from paper_problems.cases import extension
from paper_problems.cases.tables import Samples

#: One spline through all samples needs a dense solve. With more samples than this, each point gets
#: a spline through its `_SPLINE_NEIGHBOURS` nearest ones.
_MOST_IN_ONE_SPLINE = 2000
_SPLINE_NEIGHBOURS = 20
#: Two points are the same if they are no further apart than this share of the samples' extent,
_SAME_POINT = 1e-8
#: plus this share of the largest coordinate, which is its rounding error.
_ROUNDING = 1e-15

#: A function of points, which have the axes (point, axis).
type Interpolant = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class NumpyFunction:
    """An interpolant as a datum in the sense of `paper_problems.model.data`."""

    interpolant: Interpolant
    dim: int

    def __call__(self, x: NDArray) -> NDArray:
        # This fails for UFL's x, which tells the caller that the function is one for NumPy.
        points = x[: self.dim].astype(float).T
        return self.interpolant(points) if len(points) else np.empty(0)


def pixels(grid: NDArray, low: NDArray, high: NDArray) -> Interpolant:
    """Constant on each pixel or voxel of the box, and continued beyond its sides."""

    def value(points: NDArray) -> NDArray:
        indices = np.clip((points - low) / (high - low) * grid.shape, 0, np.array(grid.shape) - 1)
        return grid[tuple(indices.astype(int).T)]

    return value


def interpolant(samples: Samples, is_on_boundary: bool) -> Interpolant:
    """A field's own values in its cells. Elsewhere, and without cells, between the samples."""
    between = on_surface if is_on_boundary else in_volume
    in_cells = samples.in_cells
    if in_cells is None:
        return between(samples)

    @cache
    def fallback() -> Interpolant:
        """Made on first use, since it is slow for a large file, and seldom needed."""
        return between(samples)

    def value(x: NDArray) -> NDArray:
        found = in_cells(x)
        is_outside = np.isnan(found)
        if is_outside.any():
            found[is_outside] = fallback()(x[is_outside])
        return found

    return value


def in_volume(samples: Samples) -> Interpolant:
    """Linear between the samples, and continued beyond them as `extension` says."""
    points, values = _merged(samples)
    axes = [np.unique(coordinates) for coordinates in points.T]
    shape = np.array([len(axis) for axis in axes])
    limits = extension.limits(points[:, shape > 1], values)
    if shape.prod(dtype=float) == len(points):  # the sorted points are a full grid
        grid = scipy.interpolate.RegularGridInterpolator(axes, values.reshape(shape))
        return lambda x: np.clip(extension.beyond_grid(grid, x), *limits)
    # Qhull drops points whose distances are tiny beside their coordinates, as those of a map are.
    local = _local_coordinates(points)
    try:
        triangulation = scipy.spatial.Delaunay(local(points))
    except (scipy.spatial.QhullError, ValueError):  # they lie on a line or in a plane
        return on_surface(samples)
    linear = scipy.interpolate.LinearNDInterpolator(triangulation, values)
    beyond = extension.BeyondHull(triangulation, values)

    def value(x: NDArray) -> NDArray:
        found = linear(local(x))
        is_outside = np.isnan(found)
        if is_outside.any():
            found[is_outside] = beyond(local(x[is_outside]))
        return np.clip(found, *limits)

    return value


def on_surface(samples: Samples) -> Interpolant:
    """The spline with the kernel |x|, which is piecewise linear along a straight line.

    Elsewhere it may overshoot, so it is cut off at the least and the greatest sample.
    """
    points, values = _merged(samples)
    local = _local_coordinates(points)
    neighbours = None if len(points) <= _MOST_IN_ONE_SPLINE else _SPLINE_NEIGHBOURS
    spline = scipy.interpolate.RBFInterpolator(local(points), values, neighbours, kernel="linear")
    return lambda x: np.clip(spline(local(x)), samples.values.min(), samples.values.max())


def _local_coordinates(points: NDArray) -> Callable[[NDArray], NDArray]:
    """The map that centres these points, and scales them to the size 1."""
    centre = points.mean(axis=0)
    size = np.ptp(points, axis=0).max() or 1
    return lambda x: (x - centre) / size


def _merged(samples: Samples) -> tuple[NDArray, NDArray]:
    """Sorted points and their values. A point that is repeated, up to rounding, gets the mean."""
    points, point_of_sample = np.unique(samples.points, axis=0, return_inverse=True)
    radius = _SAME_POINT * np.ptp(points, axis=0).max() + _ROUNDING * np.abs(points).max()
    pairs = scipy.spatial.KDTree(points).query_pairs(radius, output_type="ndarray")
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points), len(points)))
    # The groups are numbered in the order of their first points, so those stay sorted.
    _, group_of_point = scipy.sparse.csgraph.connected_components(graph, directed=False)
    _, first_points = np.unique(group_of_point, return_index=True)
    group_of_sample = group_of_point[point_of_sample.ravel()]
    means = np.bincount(group_of_sample, samples.values) / np.bincount(group_of_sample)
    return points[first_points], means
