"""Toast++'s .msh. Its optical coefficients are given for each node, and its regions may be."""

import re
from pathlib import Path

import numpy as np

from meshes.formats.content import Block, Content, FormatError, by_value, require_count, whole
from meshes.formats.files import read_text, table
from meshes.formats.optics import optical_arrays

_SHAPES = dict.fromkeys("afhijopq", "triangle") | dict.fromkeys("cgk", "tetrahedron")
_SHAPES |= {"b": "quadrilateral", "n": "quadrilateral", "d": "prism", "e": "hexahedron"}


def read(path: Path) -> Content:
    text, _, parameters = re.split(r"(?m)^Surface", read_text(path))[0].partition("[ParameterList]")
    parts = re.search(r"(?s)NodeList +(\d+).*?\n(.*)ElementList +(\d+).*?\n(.*)", text)
    if parts is None:
        raise FormatError("it is cut off: it lacks its NodeList or ElementList")
    nodes = re.findall(r"\[(.*)\](?:R(-?\d+))?", parts[2])
    require_count(len(nodes), int(parts[1]), "nodes")
    found = Content(table("\n".join(position for position, _ in nodes)), [])
    if any(region for _, region in nodes):
        found.arrays["region"] = np.array([region or -1 for _, region in nodes], float)
    found.blocks = _blocks(parts[4], len(np.unique(found.arrays.get("region", []))) > 1)
    require_count(sum(len(block.nodes) for block in found.blocks), int(parts[3]), "elements")
    if parameters and not re.match(r"\s*Size +0\b", parameters):
        header, _, data = parameters.partition("Data")
        names = [
            name.lower().replace("mus", "musp") for name in re.findall(r"Param\d +(\w+)", header)
        ]
        require_count(len(values := table(data)), len(nodes), "rows of parameters")
        found.arrays |= optical_arrays(**dict(zip(names, values.T, strict=True)))
    return found


def _blocks(text: str, nodes_differ: bool) -> list[Block]:
    """The elements' own regions count, unless they are all one and the nodes' regions differ."""
    elements = re.findall(r"(?m)^([a-z]) ([\d \t]+)(?:R(-?\d+))?[ \t]*$", text)
    letters, nodes, regions = np.array(elements, object).reshape(-1, 3).T
    regions = np.where(regions == "", -1, regions).astype(int)  # Toast's number for none
    has_regions = (regions >= 0).any() and not (nodes_differ and np.ptp(regions) == 0)
    blocks = []
    for letter in sorted(set(letters)):
        is_here = letters == letter
        corners = whole(table("\n".join(nodes[is_here]))) - 1
        groups = by_value(regions[is_here]) if has_regions else {}
        blocks.append(Block(_SHAPES.get(letter, f"'{letter}'"), corners, groups))
    return blocks
