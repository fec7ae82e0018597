"""VTK's legacy and XML files, through VTK itself: .vtk, .vtu, .vtp, .pvtu, .vtm and .pvd."""

import importlib
import re
from collections.abc import Iterator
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


def read(path: Path) -> Content:
    pieces = [_content(grid) for grid in _grids(path, 0)]
    if not pieces:
        raise FormatError("it lists no data set")
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    for piece, start in zip(pieces, starts, strict=False):
        for block in piece.blocks:
            block.nodes = block.nodes + start
    shared = [name for name in pieces[0].arrays if all(name in piece.arrays for piece in pieces)]
    return Content(
        np.concatenate([piece.points for piece in pieces]),
        [block for piece in pieces for block in piece.blocks],
        {name: np.concatenate([piece.arrays[name] for piece in pieces]) for name in shared},
        in_pieces=len(pieces) > 1 or any(piece.in_pieces for piece in pieces),
    )


def _grids(path: Path, depth: int) -> Iterator[tuple[Any, bool]]:
    """Each data set, and whether it has several pieces. Of a time series, the last step."""
    if not re.search(rb'<VTKFile[^>]*type="(P[A-Z]|Collection|vtkMulti)', first_bytes(path)):
        yield _grid(path)
        return
    if depth > 3:
        raise FormatError("its files refer to each other")
    entries = [
        e
        for e in ElementTree.fromstring(read_bytes(path)).iter()
        if e.get("Source") or e.get("file")
    ]
    last = max((float(entry.get("timestep") or 0) for entry in entries), default=0)
    for entry in entries:
        if float(entry.get("timestep") or 0) == last:
            yield from _grids(
                path.parent / str(entry.get("Source") or entry.get("file")), depth + 1
            )


def _grid(path: Path) -> tuple[Any, bool]:
    content = read_bytes(path)
    sizes = (
        rb'NumberOf(?:Points|Cells|Polys)="\s*(\d+)|(?:POINTS|CELLS \d+|POLYGONS \d+|_DATA) (\d+)'
    )
    for counts in re.findall(sizes, content):
        require_size(8 * int(b"".join(counts)), path)
    core = importlib.import_module("vtkmodules.vtkCommonCore")
    core.vtkOutputWindow.SetInstance(messages := core.vtkStringOutputWindow())
    if content.startswith(b"# vtk"):
        if re.search(rb"(?mi)^ASCII", content[:1000]):
            read_text(path)
        reader = importlib.import_module("vtkmodules.vtkIOLegacy").vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    elif b"</VTKFile>" in content.rstrip()[-1000:]:
        reader = importlib.import_module("vtkmodules.vtkIOXML").vtkXMLGenericDataObjectReader()
    else:
        raise FormatError(f"{path.name} is cut off: it does not end with </VTKFile>")
    reader.SetFileName(str(path))
    reader.Update()
    # VTK reports a fault, and returns what it has read so far.
    if complaints := [
        line for line in messages.GetOutput().splitlines() if line and ", line " not in line
    ]:
        raise ValueError(complaints[0].split("): ")[-1])
    merger = importlib.import_module("vtkmodules.vtkFiltersCore").vtkAppendFilter()
    grid = reader.GetOutputDataObject(0)
    if not grid.IsA("vtkUnstructuredGrid"):
        merger.AddInputData(grid)
        merger.Update()
        grid = merger.GetOutput()
    return grid, content.count(b"<Piece ") > 1


def _content(found: tuple[Any, bool]) -> Content:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def arrays(data: Any) -> dict[str, NDArray]:
        numeric = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return _masked({a.GetName(): vtk_to_numpy(a).copy() for a in numeric if a.GetName()})

    grid, in_pieces = found
    if grid.GetNumberOfCells() == 0:
        return Content(
            np.empty((0, 3)), [], {name: a[:0] for name, a in arrays(grid.GetPointData()).items()}
        )
    cells, by_cell = grid.GetCells(), arrays(grid.GetCellData())
    nodes, starts = (
        vtk_to_numpy(cells.GetConnectivityArray()),
        vtk_to_numpy(cells.GetOffsetsArray()),
    )
    kinds, widths = vtk_to_numpy(_cell_types(grid)).astype(int), np.diff(starts)
    require_count(len(kinds), len(widths), "cells")
    is_own, blocks = by_cell.get("vtkGhostType", 0 * kinds) & 1 == 0, []
    for kind, width in zip(*np.divmod(np.unique(kinds << 32 | widths), 1 << 32), strict=True):
        rows = np.flatnonzero((kinds == kind) & (widths == width) & is_own)
        shape = "triangle" if (kind, width) == (7, 3) else _SHAPES.get(kind, f"VTK type {kind}")
        if kind in (3, 5, 10) and width != {3: 2, 5: 3, 10: 4}[kind]:
            raise FormatError(f"it is damaged: it has a {shape} with {width} nodes")
        corners = nodes[starts[rows, None] + np.arange(width)]
        values = {name: array[rows] for name, array in by_cell.items()}
        if kind in _CHAINS:
            blocks.append(unchained(_CHAINS[kind], corners, values))
        else:
            blocks.append(Block(shape, corners, arrays=values))
    points = vtk_to_numpy(grid.GetPoints().GetData()).copy()
    # A discontinuous field has its own points for each cell.
    return Content(
        points,
        blocks,
        arrays(grid.GetPointData()),
        in_pieces=in_pieces or len(nodes) == len(points),
    )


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
