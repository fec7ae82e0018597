"""Write fields for ParaView: NAME.pvd, and a binary, compressed piece from each rank.

DOLFINx's own writer is several times as slow and as large, and misplaces a 2 × 2 tensor's entries.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import chunks, determinants, mapped_points
from paper_problems.model.data import evaluated

#: By dimension and degree: VTK's cell type, and Basix's number for each of its nodes.
_CELLS = {
    (1, 1): (3, [0, 1]),
    (2, 1): (5, [0, 1, 2]),
    (3, 1): (10, [0, 1, 2, 3]),
    (2, 2): (22, [0, 1, 2, 5, 3, 4]),
}
#: By VTK's cell type, the order of the nodes that turns a cell round.
_MIRRORED = {3: [1, 0], 5: [0, 2, 1], 10: [0, 2, 1, 3], 22: [0, 2, 1, 5, 4, 3]}
_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_PACKING = ' header_type="UInt64" compressor="vtkZLibDataCompressor"'
_BLOCK = 1 << 20


@dataclass(frozen=True)
class _Array:
    """The attributes of a DataArray, and its appended bytes."""

    attributes: str
    content: bytes

    @classmethod
    def of(cls, name: str, values: NDArray) -> "_Array":
        raw = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        blocks = [raw[start : start + _BLOCK] for start in range(0, len(raw), _BLOCK)]
        # Digits that do not repeat take long to compress, and gain nothing.
        level = int(len(zlib.compress(raw[: 1 << 16], 1)) < 0.8 * len(raw[: 1 << 16]))
        packed = [zlib.compress(block, level) for block in blocks]
        header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, packed)], np.uint64)
        kind = f"{_TYPES[values.dtype.kind]}{8 * values.itemsize}"
        components = int(np.prod(values.shape[1:]))
        attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{components}"'
        return cls(attributes, b"".join([header.tobytes(), *packed]))


@dataclass(frozen=True)
class _Grid:
    """The owned cells with the nodes of one space, and the dof at each node."""

    dofs: NDArray
    points: _Array
    cells: list[_Array]

    @classmethod
    def of(cls, domain: Domain, space: fem.FunctionSpace) -> "_Grid":
        kind, order = _CELLS[domain.dim, space.ufl_element().degree]
        by_cell = domain.cell_dofs(space)[:, order]
        is_used = np.bincount(by_cell.ravel()) > 0
        cells, count = (np.cumsum(is_used, dtype=np.int32) - 1)[by_cell], len(by_cell)
        points = np.empty((is_used.sum(), 3))
        points[cells] = mapped_points(
            domain, slice(None), space.element.interpolation_points[order]
        )
        # DOLFINx takes cells in either orientation, but VTK gives a tetrahedron a signed volume.
        is_inverted = _inverted(domain)
        cells[is_inverted] = cells[is_inverted][:, _MIRRORED[kind]]
        arrays: dict[str, NDArray] = {
            "connectivity": cells.ravel(),
            "offsets": len(order) * np.arange(1, count + 1, dtype=np.int32),
            "types": np.full(count, kind, np.uint8),
        }
        return cls(
            np.flatnonzero(is_used),
            _Array.of("points", points),
            [_Array.of(*item) for item in arrays.items()],
        )


def _inverted(domain: Domain) -> NDArray:
    """Whether each owned cell has a negative determinant."""
    points, cells = np.ascontiguousarray(domain.points), domain.cell_nodes
    is_inverted = np.empty(len(cells), bool)
    for part in chunks(len(cells)):
        corners = points.take(cells[part], axis=0)
        is_inverted[part] = determinants(corners[:, 1:] - corners[:, :1]) < 0
    return is_inverted


def write_fields(domain: Domain, fields: Mapping[str, fem.Function], folder: Path) -> None:
    """Write NAME.pvd and its pieces for each field, into an existing folder. Collective."""
    grids: dict[tuple[int, bool], _Grid] = {}
    for name, function in fields.items():
        element = function.ufl_element()
        if element.is_custom_element or element.element_family != basix.ElementFamily.P:
            broken = fem.functionspace(domain.mesh, ("DG", 1, function.ufl_shape or None))
            function = evaluated(function, domain, broken, name)  # VTK has no other
        space, element = function.function_space, function.ufl_element()
        key = (element.degree, element.discontinuous) if element.degree else (1, False)
        if key not in grids:
            nodes = fem.functionspace(domain.mesh, ("DG" if key[1] else "Lagrange", key[0]))
            grids[key] = _Grid.of(domain, nodes)
        grid, shape = grids[key], function.ufl_shape
        dofs = grid.dofs if element.degree else domain.cell_dofs(space)[:, 0]
        values = function.x.array.reshape(-1, *shape)[dofs]
        padded = np.pad(values, [(0, 0), *((0, 3 - size) for size in shape)])
        _write(
            domain,
            folder,
            name,
            grid,
            "PointData" if element.degree else "CellData",
            _Array.of(name, padded),
        )


def _write(domain: Domain, folder: Path, name: str, grid: _Grid, place: str, data: _Array) -> None:
    sections = {"Points": [grid.points], "Cells": grid.cells, place: [data]}
    counts = domain.comm.allgather(domain.num_owned_cells)
    pieces = {rank: f"{name}_p{rank}_000000.vtu" for rank, count in enumerate(counts) if count}
    if domain.comm.rank in pieces:
        text, offset = "", 0
        for section, arrays in sections.items():
            text += f"<{section}>"
            for array in arrays:
                text += f'<DataArray {array.attributes} format="appended" offset="{offset}"/>'
                offset += len(array.content)
            text += f"</{section}>\n"
        sizes = f'NumberOfPoints="{len(grid.dofs)}" NumberOfCells="{domain.num_owned_cells}"'
        with (folder / pieces[domain.comm.rank]).open("wb") as file:
            file.write(f"{_opening('UnstructuredGrid', _PACKING)}<Piece {sizes}>\n{text}".encode())
            file.write(b'</Piece></UnstructuredGrid>\n<AppendedData encoding="raw">_')
            file.writelines(array.content for arrays in sections.values() for array in arrays)
            file.write(b"\n</AppendedData></VTKFile>\n")
    if domain.comm.rank == 0:
        text = "".join(
            f"<P{key}><PDataArray {sections[key][0].attributes}/></P{key}>\n"
            for key in ("Points", place)
        )
        text += "".join(f'<Piece Source="{piece}"/>\n' for piece in pieces.values())
        (folder / f"{name}000000.pvtu").write_text(
            f"{_opening('PUnstructuredGrid')}{text}</PUnstructuredGrid></VTKFile>\n", "utf-8"
        )
        step = f'<DataSet timestep="0" part="0" file="{name}000000.pvtu"/>'
        (folder / f"{name}.pvd").write_text(
            f"{_opening('Collection')}{step}</Collection></VTKFile>\n", "utf-8"
        )


def _opening(kind: str, more: str = "") -> str:
    attributes = f'type="{kind}" version="1.0" byte_order="LittleEndian"{more}'
    return f'<?xml version="1.0"?>\n<VTKFile {attributes}>\n<{kind}>\n'
