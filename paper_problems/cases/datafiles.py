"""Samples, pictures and voxel arrays as functions of x."""

import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
import scipy  # it loads its parts on first use, which most cases never reach
from numpy.typing import NDArray

from meshes import MeshError
from meshes.formats.content import Block
from meshes.reading import parse
from meshes.tags import BOOKKEEPING
from paper_problems.cases import extension, field_cells, pictures
from paper_problems.cases.tables import Samples, Table
from paper_problems.cases.text import read_text
from paper_problems.cases.text_tables import column_name
from paper_problems.cases.workbooks import read_workbook, require_small_archive
from paper_problems.errors import InputError

MAX_TEXT_MEGABYTES = 100
_FIELDS = (".pvd", ".pvtu", ".vtu", ".vtk", ".xdmf")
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


@dataclass(frozen=True)
class _Field(Table):
    """The arrays of a mesh file, with a row for each node or for each cell."""

    points: NDArray
    blocks: list[Block]
    is_by_cell: bool

    def valid(self) -> Self:
        return self  # the reader has put NaN where there is no value

    def samples(self, dim: int, column: str | None = None) -> Samples:
        samples = Table(self.headings, self.columns).samples(dim, column)
        if not self.blocks or self.blocks[0].dim != dim:
            return samples
        values = np.asarray(self.columns[self.index(column or self.default_column())], float)
        points = self.points[:, :dim].astype(float)
        in_cells = field_cells.in_cells(points, self.blocks, values, self.is_by_cell)
        return replace(samples, in_cells=in_cells)


def read_datafile(
    path: Path, dim: int, column: str | None = None, sheet: str | None = None
) -> Samples | NDArray:
    """Samples, or a grid of values with the axes x, y, z. Errors do not name the file."""
    content = read_content(path, dim, sheet, column=column)
    if isinstance(content, Table):
        return content.samples(dim, column)
    if content.ndim != dim or content.size == 0:
        raise InputError(f"is a grid of shape {content.shape}, but the mesh is {dim}D")
    if broken := int((~np.isfinite(content)).sum()):
        raise InputError(f"{broken} values are NaN or infinite")
    return content


def read_content(
    path: Path,
    dim: int,
    sheet: str | None = None,
    keys: Collection[str] = ("x",),
    column: str | None = None,
) -> Table | NDArray:
    """A table whose header has one of `keys`, or a grid. `column` is the one that is wanted."""
    content = _read(path, dim, sheet, keys, column)
    return content.valid() if isinstance(content, Table) else content


def _read(
    path: Path, dim: int, sheet: str | None, keys: Collection[str], column: str | None
) -> Table | NDArray:
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError("is a spreadsheet of another kind than .xlsx; save it as that, or as CSV")
    if suffix not in (*pictures.ENDINGS, *_FIELDS, ".npy", ".npz", ".xlsx", ".xlsm"):
        return Table.of_text(read_text(path, MAX_TEXT_MEGABYTES), dim, keys)
    if not path.is_file():
        raise InputError("no such file")
    try:
        if suffix in pictures.ENDINGS:
            return pictures.read_picture(path)
        if suffix in _FIELDS:
            return _read_field(path, column)
        return (
            _read_numpy(path, dim)
            if suffix in (".npy", ".npz")
            else read_workbook(path, dim, sheet, keys)
        )
    except InputError:
        raise
    except MeshError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    except Exception as error:  # the libraries raise all kinds for a file that they cannot read
        raise InputError(f"cannot be read: {str(error).split('. ')[0]}") from None


def _read_numpy(path: Path, dim: int) -> Table | NDArray:
    if zipfile.is_zipfile(path):
        require_small_archive(path)
    content = np.load(path, mmap_mode="r", allow_pickle=False)  # mapped, so a wrong size fails
    if isinstance(content, np.ndarray):
        arrays = {name: content[name] for name in content.dtype.names or ()} or {"": content}
    else:
        arrays = dict(content)
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise InputError("holds something else than real numbers")
    if len(arrays) == 1:
        (array,) = arrays.values()
        is_table = array.ndim == 2 and min(array.shape) <= _WIDEST_TABLE
        return Table.without_header(list(array.T), dim) if is_table else np.array(array, float)
    arrays = {column_name(name): array for name, array in arrays.items()}
    if "points" in arrays:
        points = arrays.pop("points")
        arrays |= zip("xyz", points.reshape(len(points), -1).T, strict=False)
    return Table(list(arrays), [np.ravel(array) for array in arrays.values()])


def _read_field(path: Path, column: str | None) -> Table:
    """The scalars of a mesh file as samples: at its nodes, unless only its cells have `column`."""
    content = parse(path)
    points = content.points
    scalars = _scalars(content.arrays)
    dim = max((block.dim for block in content.blocks), default=0)
    blocks = [block for block in content.blocks if block.dim == dim]
    on_cells = [_scalars(block.arrays) for block in blocks]
    shared = [name for own in on_cells[:1] for name in own if all(name in o for o in on_cells)]
    wanted = column_name(column or "")
    is_on_cells = wanted in map(column_name, shared) and wanted not in map(column_name, scalars)
    is_by_cell = bool(shared) and (is_on_cells or not scalars)
    if is_by_cell:
        points = np.concatenate([points[block.nodes].mean(axis=1) for block in blocks])
        scalars = {name: np.concatenate([own[name] for own in on_cells]) for name in shared}
    headings = [*"xyz"[: points.shape[1]], *scalars]
    return _Field(headings, [*points.T, *scalars.values()], content.points, blocks, is_by_cell)


def _scalars(arrays: dict[str, NDArray]) -> dict[str, NDArray]:
    return {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values) and not BOOKKEEPING.match(name)
    }


def pixels(grid: NDArray, low: NDArray, high: NDArray) -> Interpolant:
    """Constant on each pixel or voxel of the box, and continued beyond its sides."""

    def value(points: NDArray) -> NDArray:
        indices = np.clip((points - low) / (high - low) * grid.shape, 0, np.array(grid.shape) - 1)
        return grid[tuple(indices.astype(int).T)]

    return value


def interpolant(samples: Samples, is_on_boundary: bool) -> Interpolant:
    """A field's own values in its cells. Elsewhere, and without cells, between the samples."""
    between = on_surface if is_on_boundary else in_volume
    if (in_cells := samples.in_cells) is None:
        return between(samples)
    elsewhere = cache(lambda: between(samples))  # slow for a large file, and seldom needed

    def value(x: NDArray) -> NDArray:
        found = in_cells(x)
        if (outside := np.isnan(found)).any():
            found[outside] = elsewhere()(x[outside])
        return found

    return value


def in_volume(samples: Samples) -> Interpolant:
    """Linear between the samples, and continued beyond them as `extension` says."""
    points, values = _merged(samples)
    axes = [np.unique(coordinates) for coordinates in points.T]
    limits = extension.limits(points[:, [len(axis) > 1 for axis in axes]], values)
    if np.prod([len(axis) for axis in axes], dtype=float) == len(points):  # a sorted full grid
        grid = scipy.interpolate.RegularGridInterpolator(axes, values.reshape(list(map(len, axes))))
        return lambda x: np.clip(extension.beyond_grid(grid, x), *limits)
    # Qhull drops points whose distances drown in their coordinates, as on a map.
    local = _local_coordinates(points)
    try:
        triangulation = scipy.spatial.Delaunay(local(points))
    except (scipy.spatial.QhullError, ValueError):  # they lie on a line or in a plane
        return on_surface(samples)
    linear = scipy.interpolate.LinearNDInterpolator(triangulation, values)
    beyond = extension.BeyondHull(triangulation, values)

    def value(x: NDArray) -> NDArray:
        found = linear(local(x))
        if (outside := np.isnan(found)).any():
            found[outside] = beyond(local(x[outside]))
        return np.clip(found, *limits)

    return value


def on_surface(samples: Samples) -> Interpolant:
    """The spline with the kernel |x|, which is piecewise linear along a straight line.

    Elsewhere it may overshoot, so it is cut off at the least and the greatest sample.
    """
    points, values = _merged(samples)
    local, neighbours = _local_coordinates(points), None if len(points) <= 2000 else 20
    spline = scipy.interpolate.RBFInterpolator(local(points), values, neighbours, kernel="linear")
    return lambda x: np.clip(spline(local(x)), samples.values.min(), samples.values.max())


def _local_coordinates(points: NDArray) -> Callable[[NDArray], NDArray]:
    centre, size = points.mean(axis=0), np.ptp(points, axis=0).max() or 1
    return lambda x: (x - centre) / size


def _merged(samples: Samples) -> tuple[NDArray, NDArray]:
    """Sorted, with the mean where a point is repeated, exactly or up to rounding."""
    points, which = np.unique(samples.points, axis=0, return_inverse=True)
    rounding = 1e-8 * np.ptp(points, axis=0).max() + 1e-15 * np.abs(points).max()
    pairs = scipy.spatial.KDTree(points).query_pairs(rounding, output_type="ndarray")
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    _, groups = scipy.sparse.csgraph.connected_components(
        graph, directed=False
    )  # in their first points' order
    group_of = groups[which.ravel()]
    means = np.bincount(group_of, samples.values) / np.bincount(group_of)
    return points[np.unique(groups, return_index=True)[1]], means
