"""SU2's meshes. Markers are boundary parts, by name and by number."""

import re
from pathlib import Path

import numpy as np

from meshes.formats.content import Block, Content, FormatError, require_count, whole
from meshes.formats.files import read_text, table

#: The shape and the number of nodes of each type.
_TYPES = {3: ("line", 2), 5: ("triangle", 3), 9: ("quadrilateral", 4), 10: ("tetrahedron", 4)}
_TYPES |= {12: ("hexahedron", 8), 13: ("prism", 6), 14: ("pyramid", 5)}


def read(path: Path) -> Content:
    pieces = re.split(r"(?m)^[ \t]*(\w+)[ \t]*=(.*)", re.sub("%.*", "", read_text(path)))
    keywords = pieces[1::3]
    sections = list(zip(keywords, map(str.strip, pieces[2::3]), pieces[3::3], strict=True))
    values = {keyword: value for keyword, value, _ in sections}
    if int(values.get("NZONE", 1)) > 1:
        raise FormatError(f"it has {values['NZONE']} zones. Export one of them")
    require_count(keywords.count("MARKER_ELEMS"), int(values["NMARK"]), "markers")
    all_markers = {value for keyword, value, _ in sections if keyword == "MARKER_TAG"}

    points = np.empty((0, 3))
    blocks = []
    marker = ""
    number = 0
    for keyword, value, text in sections:
        if keyword == "NPOIN":
            points = table(text, int(values["NDIME"]))
            require_count(len(points), int(value.split()[0]), "points")
        elif keyword == "NELEM":
            blocks += _blocks(text, int(value), ["0"])
        elif keyword == "MARKER_TAG":
            marker = value
            number = int(marker) if marker.isdigit() else number + 1
        elif keyword == "MARKER_ELEMS":
            # A marker that is called 2 is not to be mixed up with the second one.
            names = [marker] if str(number) in all_markers else [marker, str(number)]
            blocks += _blocks(text, int(value), names)
    return Content(points, blocks)


def _blocks(text: str, count: int, names: list[str]) -> list[Block]:
    """A line has a type, the nodes, and perhaps a running number."""
    blocks = []
    for kind, (shape, width) in _TYPES.items():
        if lines := re.findall(rf"(?m)^[ \t]*{kind}[ \t]+(.*)", text):
            nodes = whole(table("\n".join(lines), width))
            blocks.append(Block(shape, nodes, dict.fromkeys(names, np.arange(len(nodes)))))
    require_count(sum(len(block.nodes) for block in blocks), count, "elements")
    return blocks
