"""Write fields for ParaView: NAME.pvd, and a binary, compressed piece from each rank.

DOLFINx's own writer is several times as slow and as large, and misplaces a 2 × 2 tensor's entries.
"""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import chunks, determinants, mapped_points
from paper_problems.model.cell_functions import evaluated
from paper_problems.output.series import Series


class _CellType(NamedTuple):
    number: int  # VTK's
    nodes: list[int]  # Basix's number for each of VTK's nodes
    mirrored: list[int]  # the order of VTK's nodes that reverses the orientation


#: By dimension and degree.
_CELL_TYPES = {
    (1, 1): _CellType(3, nodes=[0, 1], mirrored=[1, 0]),
    (2, 1): _CellType(5, nodes=[0, 1, 2], mirrored=[0, 2, 1]),
    (3, 1): _CellType(10, nodes=[0, 1, 2, 3], mirrored=[0, 2, 1, 3]),
    (2, 2): _CellType(22, nodes=[0, 1, 2, 5, 3, 4], mirrored=[0, 2, 1, 5, 4, 3]),
}
#: VTK's name for each of NumPy's kinds of number.
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_COMPRESSION = ' header_type="UInt64" compressor="vtkZLibDataCompressor"'
#: An array is compressed in blocks of this many bytes.
_BLOCK_BYTES = 1 << 20
#: Digits that do not repeat take long to compress, and gain nothing. So an array is compressed
#: only if its first `_TRIAL_BYTES` shrink below the share `_WORTHWHILE`.
_TRIAL_BYTES = 1 << 16
_WORTHWHILE = 0.8


@dataclass(frozen=True)
class _Array:
    """The attributes of a DataArray, and its appended bytes."""

    attributes: str
    content: bytes

    @classmethod
    def of(cls, name: str, values: NDArray) -> Self:
        number_type = f"{_NUMBER_TYPES[values.dtype.kind]}{8 * values.itemsize}"
        components = int(np.prod(values.shape[1:]))
        attributes = f'type="{number_type}" Name="{name}" NumberOfComponents="{components}"'
        return cls(attributes, _compressed(values))


def _compressed(values: NDArray) -> bytes:
    """The blocks, after a header with their number and their sizes before and after."""
    raw = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    trial = raw[:_TRIAL_BYTES]
    level = 1 if len(zlib.compress(trial, 1)) < _WORTHWHILE * len(trial) else 0
    blocks = [zlib.compress(raw[part], level) for part in chunks(len(raw), _BLOCK_BYTES)]
    header = [len(blocks), _BLOCK_BYTES, len(raw) % _BLOCK_BYTES, *map(len, blocks)]
    return b"".join([np.array(header, np.uint64).tobytes(), *blocks])


@dataclass(frozen=True)
class _Grid:
    """The owned cells with the nodes of one space, and the dof at each node."""

    dofs: NDArray
    points: _Array
    cells: list[_Array]

    @classmethod
    def of(cls, domain: Domain, space: fem.FunctionSpace) -> Self:
        cell_type = _CELL_TYPES[domain.dim, space.ufl_element().degree]
        cell_dofs = domain.cell_dofs(space)[:, cell_type.nodes]
        count, width = cell_dofs.shape
        is_used = np.bincount(cell_dofs.ravel()) > 0
        cells = (np.cumsum(is_used, dtype=np.int32) - 1)[cell_dofs]  # numbered without gaps
        reference_points = space.element.interpolation_points[cell_type.nodes]
        points = np.empty((is_used.sum(), 3))
        points[cells] = mapped_points(domain, slice(None), reference_points)
        # DOLFINx takes cells in either orientation, but VTK gives a tetrahedron a signed volume.
        is_inverted = _inverted(domain)
        cells[is_inverted] = cells[is_inverted][:, cell_type.mirrored]
        cell_arrays = [
            _Array.of("connectivity", cells.ravel()),
            _Array.of("offsets", width * np.arange(1, count + 1, dtype=np.int32)),
            _Array.of("types", np.full(count, cell_type.number, np.uint8)),
        ]
        return cls(np.flatnonzero(is_used), _Array.of("points", points), cell_arrays)


def _inverted(domain: Domain) -> NDArray:
    """Whether each owned cell has a negative determinant."""
    points = np.ascontiguousarray(domain.points)
    cells = domain.cell_nodes
    is_inverted = np.empty(len(cells), bool)
    for part in chunks(len(cells)):
        corners = points.take(cells[part], axis=0)
        is_inverted[part] = determinants(corners[:, 1:] - corners[:, :1]) < 0
    return is_inverted


def write_fields(domain: Domain, fields: Mapping[str, fem.Function | Series], folder: Path) -> None:
    """Write NAME.pvd and its pieces for each field, into an existing folder. Collective."""
    grids: dict[tuple[str, int], _Grid] = {}
    for name, field in fields.items():
        if isinstance(field, Series):
            function = field.at(0)
            times, steps = field.times.tolist(), field.through(function)
        else:
            function = _as_lagrange(domain, name, field)
            times, steps = [0], iter([0])
        nodal_element = _nodal_element(function)
        if nodal_element not in grids:
            grids[nodal_element] = _Grid.of(domain, fem.functionspace(domain.mesh, nodal_element))
        grid = grids[nodal_element]
        indices = [_write_step(domain, folder, name, step, function, grid) for step in steps]
        if domain.comm.rank == 0:
            _write_collection(folder / f"{name}.pvd", times, indices)


def _as_lagrange(domain: Domain, name: str, function: fem.Function) -> fem.Function:
    """VTK knows only Lagrange elements. Any other becomes discontinuous and linear."""
    element = function.ufl_element()
    if not element.is_custom_element and element.element_family == basix.ElementFamily.P:
        return function
    space = fem.functionspace(domain.mesh, ("DG", 1, function.ufl_shape or None))
    return evaluated(function, domain, space, name)


def _nodal_element(function: fem.Function) -> tuple[str, int]:
    """The scalar element whose nodes are the points of the function's file."""
    element = function.ufl_element()
    if element.degree == 0:
        return "Lagrange", 1
    return "DG" if element.discontinuous else "Lagrange", element.degree


def _write_step(
    domain: Domain, folder: Path, name: str, step: int, function: fem.Function, grid: _Grid
) -> str:
    """Returns the name of the file that joins its pieces."""
    if function.ufl_element().degree == 0:
        place = "CellData"
        dofs = domain.cell_dofs(function.function_space)[:, 0]
    else:
        place = "PointData"
        dofs = grid.dofs
    shape = function.ufl_shape
    values = function.x.array.reshape(-1, *shape)[dofs]
    to_three_dimensions = [(0, 3 - size) for size in shape]
    data = _Array.of(name, np.pad(values, [(0, 0), *to_three_dimensions]))

    counts = domain.comm.allgather(domain.num_owned_cells)
    pieces = {rank: f"{name}_p{rank}_{step:06}.vtu" for rank, count in enumerate(counts) if count}
    if domain.comm.rank in pieces:
        sections = {"Points": [grid.points], "Cells": grid.cells, place: [data]}
        path = folder / pieces[domain.comm.rank]
        _write_piece(path, sections, len(grid.dofs), domain.num_owned_cells)
    index = folder / f"{name}{step:06}.pvtu"
    if domain.comm.rank == 0:
        _write_index(index, {"Points": grid.points, place: data}, pieces.values())
    return index.name


def _write_piece(
    path: Path, sections: dict[str, list[_Array]], num_points: int, num_cells: int
) -> None:
    """One rank's .vtu file: XML that gives the offset of each array, and then their bytes."""
    text = _opening("UnstructuredGrid", _COMPRESSION)
    text += f'<Piece NumberOfPoints="{num_points}" NumberOfCells="{num_cells}">\n'
    offset = 0
    for section, arrays in sections.items():
        text += f"<{section}>"
        for array in arrays:
            text += f'<DataArray {array.attributes} format="appended" offset="{offset}"/>'
            offset += len(array.content)
        text += f"</{section}>\n"
    text += '</Piece></UnstructuredGrid>\n<AppendedData encoding="raw">_'
    with path.open("wb") as file:
        file.write(text.encode())
        for arrays in sections.values():
            file.writelines(array.content for array in arrays)
        file.write(b"\n</AppendedData></VTKFile>\n")


def _write_index(path: Path, sections: dict[str, _Array], pieces: Iterable[str]) -> None:
    """The .pvtu file, which joins the pieces."""
    text = _opening("PUnstructuredGrid")
    for section, array in sections.items():
        text += f"<P{section}><PDataArray {array.attributes}/></P{section}>\n"
    for piece in pieces:
        text += f'<Piece Source="{piece}"/>\n'
    path.write_text(f"{text}</PUnstructuredGrid></VTKFile>\n", "utf-8")


def _write_collection(path: Path, times: list[float], index_names: list[str]) -> None:
    """The .pvd file, which the user opens."""
    steps = "\n".join(
        f'<DataSet timestep="{time:.12g}" part="0" file="{name}"/>'
        for time, name in zip(times, index_names, strict=True)
    )
    path.write_text(f"{_opening('Collection')}{steps}</Collection></VTKFile>\n", "utf-8")


def _opening(kind: str, more_attributes: str = "") -> str:
    attributes = f'type="{kind}" version="1.0" byte_order="LittleEndian"{more_attributes}'
    return f'<?xml version="1.0"?>\n<VTKFile {attributes}>\n<{kind}>\n'
