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
    sections = list(zip(pieces[1::3], map(str.strip, pieces[2::3]), pieces[3::3], strict=True))
    values = {word: value for word, value, _ in sections}
    if int(values.get("NZONE", 1)) > 1:
        raise FormatError(f"it has {values['NZONE']} zones. Export one of them")
    require_count(pieces[1::3].count("MARKER_ELEMS"), int(values["NMARK"]), "markers")
    found = Content(np.empty((0, 3)), [])
    marker, number = "", 0
    for word, value, text in sections:
        if word == "NPOIN":
            found.points = table(text, int(values["NDIME"]))
            require_count(len(found.points), int(value.split()[0]), "points")
        elif word == "NELEM":
            found.blocks += _blocks(text, int(value), ["0"])
        elif word == "MARKER_TAG":
            marker = value
            number = int(marker) if marker.isdigit() else number + 1
        elif word == "MARKER_ELEMS":
            # A marker that is called 2 is not to be mixed up with the second one.
            is_free = not any(w == "MARKER_TAG" and v == str(number) for w, v, _ in sections)
            found.blocks += _blocks(
                text, int(value), [marker, str(number)] if is_free else [marker]
            )
    return found


def _blocks(text: str, count: int, names: list[str]) -> list[Block]:
    """A line has a type, the nodes, and perhaps a running number."""
    blocks = []
    for kind, (shape, width) in _TYPES.items():
        if lines := re.findall(rf"(?m)^[ \t]*{kind}[ \t]+(.*)", text):
            nodes = whole(table("\n".join(lines), width))
            blocks.append(Block(shape, nodes, dict.fromkeys(names, np.arange(len(nodes)))))
    require_count(sum(len(block.nodes) for block in blocks), count, "elements")
    return blocks
