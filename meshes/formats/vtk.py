"""VTK's legacy and XML files, through VTK itself: .vtk, .vtu, .vtp, .pvtu, .vtm and .pvd."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, require_count, unchained
from meshes.formats.files import first_bytes, read_bytes, read_text, require_size

#: VTK's numbers for the linear, quadratic and Lagrange cells of each shape.
_TYPES = {
    "vertex": (1,),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "tetrahedron": (10, 24, 71),
    "quadrilateral": (8, 9, 23, 28, 70),
    "polygon": (7,),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27, 74),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
#: Poly-vertices, polylines and triangle strips, each of which is a chain of simplices.
_CHAINS = {2: "vertex", 4: "line", 6: "triangle"}
#: The number of nodes that VTK's linear line, triangle and tetrahedron must have.
_LINEAR_WIDTHS = {3: 2, 5: 3, 10: 4}
#: The start of a file that only lists other files.
_LISTING = rb'<VTKFile[^>]*type="(P[A-Z]|Collection|vtkMulti)'
#: Files that list each other more deeply than this are taken to do so in a circle.
_DEEPEST = 3
#: The counts that a file declares, in XML or in the legacy format.
_COUNTS = rb'NumberOf(?:Points|Cells|Polys)="\s*(\d+)|(?:POINTS|CELLS \d+|POLYGONS \d+|_DATA) (\d+)'
#: So many bytes at its start or its end hold a file's header or its closing tag.
_MARGIN = 1000


def read(path: Path) -> Content:
    pieces = [_piece(file) for file in _data_files(path, depth=0)]
    if not pieces:
        raise FormatError("it lists no data set")
    # A rank without cells writes an empty piece, which may lack the others' arrays.
    pieces = [piece for piece in pieces if len(piece.points)] or pieces
    blocks = []
    start = np.int64(0)
    for piece in pieces:
        blocks += [replace(block, nodes=block.nodes + start) for block in piece.blocks]
        start += len(piece.points)
    shared = [name for name in pieces[0].arrays if all(name in piece.arrays for piece in pieces)]
    return Content(
        np.concatenate([piece.points for piece in pieces]),
        blocks,
        {name: np.concatenate([piece.arrays[name] for piece in pieces]) for name in shared},
        in_pieces=len(pieces) > 1 or any(piece.in_pieces for piece in pieces),
    )


def _data_files(path: Path, depth: int) -> Iterator[Path]:
    """The file itself, or those that it lists. Of a time series, only the last step's."""
    if not re.search(_LISTING, first_bytes(path)):
        yield path
        return
    if depth > _DEEPEST:
        raise FormatError("its files refer to each other")
    listed = []
    for entry in ElementTree.fromstring(read_bytes(path)).iter():
        if name := entry.get("Source") or entry.get("file"):
            listed.append((float(entry.get("timestep") or 0), name))
    last_time = max((time for time, _ in listed), default=0)
    for time, name in listed:
        if time == last_time:
            yield from _data_files(path.parent / name, depth + 1)


def _piece(path: Path) -> Content:
    """The content of one file with data."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    grid, in_pieces = _grid(path)
    if grid.GetNumberOfPoints() == 0:
        return Content(np.empty((0, 3)), [])
    points = vtk_to_numpy(grid.GetPoints().GetData()).copy()
    if grid.GetNumberOfCells() == 0:
        return Content(points, [], _arrays(grid.GetPointData()))
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    kinds = vtk_to_numpy(_cell_types(grid)).astype(int)
    blocks = _blocks(kinds, offsets, nodes, _arrays(grid.GetCellData()))
    # A discontinuous field has its own points for each cell.
    in_pieces = in_pieces or len(nodes) == len(points)
    return Content(points, blocks, _arrays(grid.GetPointData()), in_pieces=in_pieces)


def _grid(path: Path) -> tuple[Any, bool]:
    """The file as a `vtkUnstructuredGrid`, and whether it has several pieces."""
    content = read_bytes(path)
    for in_xml, in_legacy in re.findall(_COUNTS, content):
        require_size(8 * int(in_xml or in_legacy), path)
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader = _reader(path, content)
    reader.SetFileName(str(path))
    reader.Update()
    # VTK reports a fault, and returns what it has read so far.
    for line in messages.GetOutput().splitlines():
        if line and ", line " not in line:  # those only name a place in VTK's source
            raise ValueError(line.split("): ")[-1])
    return _unstructured(reader.GetOutputDataObject(0)), content.count(b"<Piece ") > 1


def _reader(path: Path, content: bytes) -> Any:
    """VTK's reader for this content, unless the file is cut off."""
    if content.startswith(b"# vtk"):
        if re.search(rb"(?mi)^ASCII", content[:_MARGIN]):
            read_text(path)  # this refuses a file that ends within a line
        from vtkmodules.vtkIOLegacy import vtkDataSetReader

        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllTensorsOn()
        reader.ReadAllFieldsOn()
        return reader
    if b"</VTKFile>" not in content.rstrip()[-_MARGIN:]:
        raise FormatError(f"{path.name} is cut off: it does not end with </VTKFile>")
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    return vtkXMLGenericDataObjectReader()


def _unstructured(data_set: Any) -> Any:
    if data_set.IsA("vtkUnstructuredGrid"):
        return data_set
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    converter = vtkAppendFilter()
    converter.AddInputData(data_set)
    converter.Update()
    return converter.GetOutput()


def _blocks(
    kinds: NDArray, offsets: NDArray, nodes: NDArray, arrays: dict[str, NDArray]
) -> list[Block]:
    """A block for each type of cell and number of nodes, without the ghosts of other pieces."""
    widths = np.diff(offsets)
    require_count(len(kinds), len(widths), "cells")
    ghost_flags = arrays.get("vtkGhostType", np.zeros_like(kinds))
    is_own = (ghost_flags & 1) == 0
    blocks = []
    for key in np.unique(kinds << 32 | widths):  # one integer for each pair is faster to sort
        kind, width = divmod(key, 1 << 32)
        shape = _SHAPES.get(kind, f"VTK type {kind}")
        if shape == "polygon" and width == 3:
            shape = "triangle"
        if kind in _LINEAR_WIDTHS and width != _LINEAR_WIDTHS[kind]:
            raise FormatError(f"it is damaged: it has a {shape} with {width} nodes")
        rows = np.flatnonzero((kinds == kind) & (widths == width) & is_own)
        corners = nodes[offsets[rows, None] + np.arange(width)]
        own_arrays = {name: values[rows] for name, values in arrays.items()}
        if kind in _CHAINS:
            blocks.append(unchained(_CHAINS[kind], corners, own_arrays))
        else:
            blocks.append(Block(shape, corners, arrays=own_arrays))
    return blocks


def _arrays(data: Any) -> dict[str, NDArray]:
    """Copies of the named arrays of numbers in a grid's point data or cell data."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = {}
    for number in range(data.GetNumberOfArrays()):
        array = data.GetArray(number)  # None for an array of texts
        if array and array.GetName():
            arrays[array.GetName()] = vtk_to_numpy(array).copy()
    return _masked(arrays)


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # before VTK 9.6, that name is another method's
        return grid.GetCellTypesArray()


def _masked(arrays: dict[str, NDArray]) -> dict[str, NDArray]:
    """With NaN for the zeros that VTK's resampling writes where it has found no value."""
    is_outside = arrays.get("vtkValidPointMask", np.ones(1)) == 0
    if not is_outside.any():
        return arrays
    for name, values in arrays.items():
        if not name.startswith("vtk") and not values[is_outside].any():
            arrays[name] = values.astype(float)
            arrays[name][is_outside] = np.nan
    return arrays
