"""Samples, pictures and voxel arrays as functions of x."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, sparse, spatial
from scipy.sparse import csgraph

from paper_problems.cases import tables
from paper_problems.cases.tables import Samples
from paper_problems.cases.text import read_text
from paper_problems.errors import InputError

MAX_TEXT_MEGABYTES = 100
_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".ppm", ".webp")
#: An array with two axes is a table of samples if one of them is at most this long.
_WIDEST_TABLE = 8

#: Of points (point, axis).
type Interpolant = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class NumpyFunction:
    """A datum in the sense of `paper_problems.model.data`."""

    interpolant: Interpolant
    dim: int

    def __call__(self, x: NDArray) -> NDArray:
        points = x[: self.dim].astype(float).T  # fails for UFL's x, as it should
        return self.interpolant(points) if len(points) else np.empty(0)


def read_datafile(path: Path, dim: int, column: str | None = None) -> Samples | NDArray:
    """Samples, or a grid of values with the axes x, y, z. Errors do not name the file."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError("is a spreadsheet; save it as CSV")
    if suffix not in (*_PICTURES, ".npy", ".npz"):
        return tables.parse_table(read_text(path, MAX_TEXT_MEGABYTES), dim, column)
    if not path.is_file():
        raise InputError("no such file")
    try:
        content = _read_picture(path) if suffix in _PICTURES else _read_numpy(path, dim, column)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot be read: {str(error).split('. ')[0]}") from None
    if isinstance(content, np.ndarray):
        if content.ndim != dim or content.size == 0:
            raise InputError(f"is a grid of shape {content.shape}, but the mesh is {dim}D")
        if broken := int((~np.isfinite(content)).sum()):
            raise InputError(f"{broken} values are NaN or infinite")
    return content


def _read_picture(path: Path) -> NDArray:
    """Black is 0 and white is 1. What is transparent counts as white."""
    from PIL import Image, ImageOps

    try:
        picture = Image.open(path)
    except Image.DecompressionBombError as error:
        raise InputError(str(error)) from None
    if (frames := getattr(picture, "n_frames", 1)) > 1:
        raise InputError(f"has {frames} frames; save a stack as a NumPy array")
    upright = ImageOps.exif_transpose(picture)
    if upright.mode[0] in "IF":
        grey = np.asarray(upright, float) / (1 if upright.mode == "F" else 65535)
    else:
        grey, opacity = np.moveaxis(np.asarray(upright.convert("RGBA").convert("LA")) / 255, 2, 0)
        grey = 1 - opacity * (1 - grey)
    return grey[::-1].T


def _read_numpy(path: Path, dim: int, column: str | None) -> Samples | NDArray:
    content = np.load(path, allow_pickle=False)
    if isinstance(content, np.ndarray):
        arrays = {name: content[name] for name in content.dtype.names or ()} or {"": content}
    else:
        arrays = dict(content)
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise InputError("holds something else than real numbers")
    if len(arrays) == 1:
        (array,) = arrays.values()
        is_table = array.ndim == 2 and min(array.shape) <= _WIDEST_TABLE
        return tables.samples_of_array(array, dim) if is_table else array.astype(float)
    arrays = {tables.column_name(name): array for name, array in arrays.items()}
    if "points" in arrays:
        points = arrays.pop("points")
        arrays |= zip("xyz", points.reshape(len(points), -1).T, strict=False)
    chosen = tables.chosen_columns(list(arrays), dim, column)
    return tables.samples_of({name: arrays[name] for name in chosen}, dim)


def pixels(grid: NDArray, low: NDArray, high: NDArray) -> Interpolant:
    """Constant on each pixel or voxel of the box, and continued beyond its sides."""

    def value(points: NDArray) -> NDArray:
        indices = np.clip((points - low) / (high - low) * grid.shape, 0, np.array(grid.shape) - 1)
        return grid[tuple(indices.astype(int).T)]

    return value


def in_volume(samples: Samples) -> Interpolant:
    """Linear between the samples, and the nearest sample's value beyond them."""
    points, values = _merged(samples)
    axes = [np.unique(coordinates) for coordinates in points.T]
    if np.prod([len(axis) for axis in axes], dtype=float) == len(points):  # a sorted full grid
        grid = interpolate.RegularGridInterpolator(axes, values.reshape(list(map(len, axes))))
        return lambda x: grid(np.clip(x, points[0], points[-1]))
    # Qhull drops points whose distances drown in their coordinates, as on a map.
    local = _local_coordinates(points)
    try:
        linear = interpolate.LinearNDInterpolator(local(points), values)
    except (spatial.QhullError, ValueError):  # they lie on a line or in a plane
        return on_surface(samples)
    nearest = interpolate.NearestNDInterpolator(local(points), values)

    def value(x: NDArray) -> NDArray:
        found = linear(local(x))
        if (outside := np.isnan(found)).any():
            found[outside] = nearest(local(x[outside]))
        return found

    return value


def on_surface(samples: Samples) -> Interpolant:
    """The spline with the kernel |x|, which is piecewise linear along a straight line."""
    points, values = _merged(samples)
    local, neighbours = _local_coordinates(points), None if len(points) <= 2000 else 20
    spline = interpolate.RBFInterpolator(local(points), values, neighbours, kernel="linear")
    return lambda x: spline(local(x))


def _local_coordinates(points: NDArray) -> Callable[[NDArray], NDArray]:
    centre, size = points.mean(axis=0), np.ptp(points, axis=0).max() or 1
    return lambda x: (x - centre) / size


def _merged(samples: Samples) -> tuple[NDArray, NDArray]:
    """Sorted, with the mean where a point is repeated, exactly or up to rounding."""
    points, which = np.unique(samples.points, axis=0, return_inverse=True)
    rounding = 1e-8 * np.ptp(points, axis=0).max() + 1e-15 * np.abs(points).max()
    pairs = spatial.KDTree(points).query_pairs(rounding, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    groups = csgraph.connected_components(graph, directed=False)[
        1
    ]  # numbered by their first points
    group_of = groups[which.ravel()]
    means = np.bincount(group_of, samples.values) / np.bincount(group_of)
    return points[np.unique(groups, return_index=True)[1]], means
