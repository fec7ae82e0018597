"""Any other format that meshio reads. Nothing here is tested against what it returns."""

from pathlib import Path
from typing import Any

import numpy as np

from meshes.formats.content import Block, Content, FormatError

_SHAPES = {"tetra": "tetrahedron", "quad": "quadrilateral", "wedge": "prism"}


def read(path: Path) -> Content:
    import meshio

    endings = ["".join(path.suffixes[-count:]).lower() for count in (1, 2)]
    if not any(ending in meshio.extension_to_filetypes for ending in endings):
        raise FormatError(
            "neither its content nor its ending is known. Convert it, for example with Gmsh"
        )
    try:
        content = content_of(meshio.read(path))
    except SystemExit:  # meshio exits if none of its readers takes the file
        raise ValueError("for meshio, its content does not fit its ending") from None
    content.warnings.append(
        "this format is untested; check what was read with 'paper-problems info'"
    )
    return content


def content_of(mesh: Any) -> Content:
    """The content of a `meshio.Mesh`. Names with a colon are meshio's own."""
    blocks = []
    for index, cells in enumerate(mesh.cells):
        shape = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        sets = {name: rows[index] for name, rows in mesh.cell_sets.items() if ":" not in name}
        groups = {name: np.asarray(rows, int) for name, rows in sets.items() if rows is not None}
        arrays = {name: np.asarray(values[index]) for name, values in mesh.cell_data.items()}
        blocks.append(Block(_SHAPES.get(shape, shape), np.asarray(cells.data), groups, arrays))
    arrays = {name: values for name, values in mesh.point_data.items() if ":" not in name}
    return Content(mesh.points, blocks, arrays)
