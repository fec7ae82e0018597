"""Read a data file of any kind, as a table or as a grid of values."""

import zipfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from meshes import MeshError
from meshes.formats.content import Block
from meshes.reading import parse
from meshes.tags import BOOKKEEPING
from paper_problems.cases import field_cells, pictures
from paper_problems.cases.tables import Samples, Table
from paper_problems.cases.text import read_text
from paper_problems.cases.text_tables import column_name
from paper_problems.cases.time_columns import TIME_NAMES, TimedTable
from paper_problems.cases.time_samples import SamplesInTime, datum_in_time
from paper_problems.cases.workbooks import read_workbook, require_small_archive
from paper_problems.errors import InputError

MAX_TEXT_MEGABYTES = 100
# A file with none of these endings, nor that of a picture, is read as text.
_FIELDS = (".pvd", ".pvtu", ".vtu", ".vtk", ".xdmf")
_ARRAYS = (".npy", ".npz")
_WORKBOOKS = (".xlsx", ".xlsm")
_OTHER_SPREADSHEETS = (".xls", ".ods", ".numbers")
#: An array with two axes is a table of samples if one of them is at most this long.
_WIDEST_TABLE = 8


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
    path: Path,
    dim: int,
    column: str | None = None,
    sheet: str | None = None,
    *,
    may_be_material: bool = False,
    may_have_times: bool = False,
) -> Samples | SamplesInTime | NDArray | dict[str, NDArray]:
    """Samples, a grid with the axes x, y, z, or a table by state or time. Errors name no file."""
    keys = ["x", *(["state"] if may_be_material else []), *(TIME_NAMES if may_have_times else [])]
    content = read_content(path, dim, sheet, keys, column)
    if may_have_times and type(content) is Table:
        timed = TimedTable.of(content, column)
        if timed and timed.has_values:
            return datum_in_time(timed, dim, column)
        if timed is None and "t" in content.names and {"x", "state"}.isdisjoint(content.names):
            raise InputError(
                f"a column T is no time {content.listing}. Name the columns t and value, or for a "
                "material's table state and value"
            )
    if isinstance(content, Table):
        is_material = may_be_material and content.is_material(column)
        return content.material(column) if is_material else content.samples(dim, column)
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
    if suffix in _OTHER_SPREADSHEETS:
        raise InputError("is a spreadsheet of another kind than .xlsx; save it as that, or as CSV")
    if suffix not in (*pictures.ENDINGS, *_FIELDS, *_ARRAYS, *_WORKBOOKS):
        return Table.of_text(read_text(path, MAX_TEXT_MEGABYTES), dim, keys)
    if not path.is_file():
        raise InputError("no such file")
    try:
        if suffix in pictures.ENDINGS:
            return pictures.read_picture(path)
        if suffix in _FIELDS:
            return _read_field(path, column)
        if suffix in _ARRAYS:
            return _read_numpy(path, dim)
        return read_workbook(path, dim, sheet, keys)
    except InputError:
        raise
    except MeshError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    except Exception as error:  # the libraries raise all kinds for a file that they cannot read
        raise InputError(f"cannot be read: {str(error).split('. ')[0]}") from None


def _read_numpy(path: Path, dim: int) -> Table | NDArray:
    """One array is a table without a header, or a grid. Several are named columns."""
    arrays = _numpy_arrays(path)
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise InputError("holds something else than real numbers")
    if len(arrays) == 1:
        (array,) = arrays.values()
        if array.ndim == 2 and min(array.shape) <= _WIDEST_TABLE:
            return Table.without_header(list(array.T), dim)
        return np.array(array, float)
    # Only its case tells T from t.
    columns = {name if name == "T" else column_name(name): array for name, array in arrays.items()}
    if "points" in columns:
        points = columns.pop("points")
        coordinates = points.reshape(len(points), -1).T
        columns.update(zip("xyz", coordinates, strict=False))
    return Table(list(columns), [np.ravel(array) for array in columns.values()])


def _numpy_arrays(path: Path) -> dict[str, NDArray]:
    """The arrays of an archive, the fields of a structured array, or one array without a name."""
    if zipfile.is_zipfile(path):
        require_small_archive(path)
    # Mapping the file fails if its header claims more than it holds. Loading would allocate that.
    content = np.load(path, mmap_mode="r", allow_pickle=False)
    if not isinstance(content, np.ndarray):
        return dict(content)
    if content.dtype.names:
        return {name: content[name] for name in content.dtype.names}
    return {"": content}


def _read_field(path: Path, column: str | None) -> Table:
    """The scalars of a mesh file as samples: at its nodes, unless only its cells have `column`."""
    content = parse(path)
    dim = max((block.dim for block in content.blocks), default=0)
    blocks = [block for block in content.blocks if block.dim == dim]
    on_nodes = _scalars(content.arrays)
    by_block = [_scalars(block.arrays) for block in blocks]
    cell_names = _common_names(by_block)

    wanted = column_name(column or "")
    is_on_cells = wanted in map(column_name, cell_names)
    is_on_nodes = wanted in map(column_name, on_nodes)
    is_by_cell = (is_on_cells and not is_on_nodes) or (bool(cell_names) and not on_nodes)
    if is_by_cell:
        points = np.concatenate([content.points[block.nodes].mean(axis=1) for block in blocks])
        scalars = {name: np.concatenate([own[name] for own in by_block]) for name in cell_names}
    else:
        points = content.points
        scalars = on_nodes
    headings = [*"xyz"[: points.shape[1]], *scalars]
    return _Field(headings, [*points.T, *scalars.values()], content.points, blocks, is_by_cell)


def _common_names(by_block: list[dict[str, NDArray]]) -> list[str]:
    """The names of the arrays that all blocks have."""
    if not by_block:
        return []
    return [name for name in by_block[0] if all(name in arrays for arrays in by_block)]


def _scalars(arrays: dict[str, NDArray]) -> dict[str, NDArray]:
    return {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values) and not BOOKKEEPING.match(name)
    }
