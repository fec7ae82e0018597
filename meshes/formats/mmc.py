"""MMC's node_ID.dat and elem_ID.dat, with prop_ID.dat if it is there. Labels are regions."""

from pathlib import Path

from numpy.typing import NDArray

from meshes.formats.content import Block, Content, by_value, require_count, rows_of, whole
from meshes.formats.files import read_text, table
from meshes.formats.optics import by_label


def read(path: Path) -> Content:
    node_file, cell_file, property_file = (
        path.with_name(kind + path.name[4:]) for kind in ("node", "elem", "prop")
    )
    nodes, cells = _counted(node_file), whole(_counted(cell_file))
    block = Block(
        "tetrahedron", rows_of(whole(nodes[:, 0]), cells[:, 1:-1], "node"), by_value(cells[:, -1])
    )
    if property_file.exists():
        properties = _counted(property_file)
        block.arrays = by_label(cells[:, -1], properties[:, 0], properties[:, 1:])
    return Content(nodes[:, 1:4], [block])


def _counted(path: Path) -> NDArray:
    header, _, text = read_text(path).lstrip().partition("\n")
    require_count(len(rows := table(text)), int(header.split()[1]), f"rows in {path.name}")
    return rows
