"""MMC's node_ID.dat and elem_ID.dat, with prop_ID.dat if it is there. Labels are regions."""

from pathlib import Path

from numpy.typing import NDArray

from meshes.formats.content import Block, Content, by_value, require_count, rows_of, whole
from meshes.formats.files import read_text, table
from meshes.formats.optics import by_label


def read(path: Path) -> Content:
    ending = path.name[len("node") :]
    nodes = _counted(path.with_name(f"node{ending}"))
    cells = whole(_counted(path.with_name(f"elem{ending}")))
    corners = rows_of(whole(nodes[:, 0]), cells[:, 1:-1], "node")
    labels = cells[:, -1]
    arrays = {}
    property_file = path.with_name(f"prop{ending}")
    if property_file.exists():
        properties = _counted(property_file)
        arrays = by_label(labels, properties[:, 0], properties[:, 1:])
    return Content(nodes[:, 1:4], [Block("tetrahedron", corners, by_value(labels), arrays)])


def _counted(path: Path) -> NDArray:
    """The rows of a file whose first line has their count as its second number."""
    header, _, text = read_text(path).lstrip().partition("\n")
    rows = table(text)
    require_count(len(rows), int(header.split()[1]), f"rows in {path.name}")
    return rows
