"""NIRFAST's .node and .elem, with the .region and .param of the same stem if they are there."""

from pathlib import Path

import numpy as np

from meshes.formats.content import SIMPLICES, Block, Content, FormatError, lone_facets, whole
from meshes.formats.files import read_text, table
from meshes.formats.optics import optical_arrays


def read(path: Path) -> Content:
    nodes, cells = (
        table(read_text(path.with_suffix(".node"))),
        whole(table(read_text(path.with_suffix(".elem")))),
    )
    if nodes.shape[1] not in (3, 4) or cells.shape[1] not in (3, 4):
        raise FormatError("its nodes need a flag and coordinates, and its elements 3 or 4 nodes")
    found = Content(nodes[:, 1:], [Block(SIMPLICES[cells.shape[1] - 1], cells - 1)])
    if (file := path.with_suffix(".region")).exists():
        found.arrays["region"] = table(read_text(file))[:, 0]
    if (file := path.with_suffix(".param")).exists():
        kind, _, rows = read_text(file).lstrip().partition("\n")
        if kind.strip() == "stnd" or kind[:1].isdigit():
            mua, kappa, index = table(rows if kind.strip() == "stnd" else f"{kind}\n{rows}").T
            found.arrays |= optical_arrays(mua=mua, kappa=kappa, ri=index)
            found.arrays["mus"] = found.arrays["musp"]  # NIRFAST's own name for it
        else:
            found.warnings.append(
                f"{file.name} is of the type '{kind.strip()}', not 'stnd'; left out"
            )
    if len(np.unique(cells)) < len(nodes):
        raise FormatError("some nodes are in no element; is the .elem file cut off?")
    on_boundary = np.unique(lone_facets(cells)) - 1
    if nodes[:, 0].any() and (inner := int((nodes[on_boundary, 0] == 0).sum())):
        raise FormatError(
            f"{inner} nodes on its boundary are flagged as inner ones; is the .elem file cut off?"
        )
    return found
