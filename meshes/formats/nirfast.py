"""NIRFAST's .node and .elem, with the .region and .param of the same stem if they are there."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import SIMPLICES, Block, Content, FormatError, lone_facets, whole
from meshes.formats.files import read_text, table
from meshes.formats.optics import optical_arrays


def read(path: Path) -> Content:
    nodes = table(read_text(path.with_suffix(".node")))
    cells = whole(table(read_text(path.with_suffix(".elem"))))
    if nodes.shape[1] not in (3, 4) or cells.shape[1] not in (3, 4):
        raise FormatError("its nodes need a flag and coordinates, and its elements 3 or 4 nodes")
    arrays = {}
    warnings = []
    region_file = path.with_suffix(".region")
    if region_file.exists():
        arrays["region"] = table(read_text(region_file))[:, 0]
    parameter_file = path.with_suffix(".param")
    if parameter_file.exists():
        text = read_text(parameter_file).lstrip()
        kind, _, rows = text.partition("\n")
        if kind.strip() == "stnd":
            arrays |= _standard_coefficients(rows)
        elif kind[:1].isdigit():  # it has no line for its type
            arrays |= _standard_coefficients(text)
        else:
            warnings.append(
                f"{parameter_file.name} is of the type '{kind.strip()}', not 'stnd'; left out"
            )
    _require_all_cells(cells, flags=nodes[:, 0])
    block = Block(SIMPLICES[cells.shape[1] - 1], cells - 1)
    return Content(nodes[:, 1:], [block], arrays, warnings=warnings)


def _standard_coefficients(rows: str) -> dict[str, NDArray]:
    mua, kappa, index = table(rows).T
    arrays = optical_arrays(mua=mua, kappa=kappa, ri=index)
    return arrays | {"mus": arrays["musp"]}  # NIRFAST's own name for it


def _require_all_cells(cells: NDArray, flags: NDArray) -> None:
    """The files have no counts. But lost cells leave nodes unused, or inner ones exposed."""
    if len(np.unique(cells)) < len(flags):
        raise FormatError("some nodes are in no element; is the .elem file cut off?")
    if not flags.any():
        return
    on_boundary = np.unique(lone_facets(cells)) - 1
    count = int((flags[on_boundary] == 0).sum())
    if count:
        raise FormatError(
            f"{count} nodes on its boundary are flagged as inner ones; is the .elem file cut off?"
        )
