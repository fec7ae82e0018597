"""Toast++'s .msh. Its optical coefficients are given for each node, and its regions may be."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, by_value, require_count, whole
from meshes.formats.files import read_text, table
from meshes.formats.optics import optical_arrays

#: By the letter with which an element's line starts.
_SHAPES = dict.fromkeys("afhijopq", "triangle") | dict.fromkeys("cgk", "tetrahedron")
_SHAPES |= {"b": "quadrilateral", "n": "quadrilateral", "d": "prism", "e": "hexahedron"}
#: Toast's number for a node or an element without a region.
_NO_REGION = -1


def read(path: Path) -> Content:
    before_surface = re.split(r"(?m)^Surface", read_text(path))[0]
    text, _, parameters = before_surface.partition("[ParameterList]")
    lists = re.search(r"(?s)NodeList +(\d+).*?\n(.*)ElementList +(\d+).*?\n(.*)", text)
    if lists is None:
        raise FormatError("it is cut off: it lacks its NodeList or ElementList")
    num_nodes, node_text, num_elements, element_text = lists.groups()

    nodes = re.findall(r"\[(.*)\](?:R(-?\d+))?", node_text)
    require_count(len(nodes), int(num_nodes), "nodes")
    points = table("\n".join(position for position, _ in nodes))
    arrays = {}
    if any(region for _, region in nodes):
        arrays["region"] = np.array([region or _NO_REGION for _, region in nodes], float)
    nodes_differ = len(np.unique(arrays.get("region", []))) > 1
    blocks = _blocks(element_text, nodes_differ)
    require_count(sum(len(block.nodes) for block in blocks), int(num_elements), "elements")
    if parameters and not re.match(r"\s*Size +0\b", parameters):
        arrays |= _coefficients(parameters, len(nodes))
    return Content(points, blocks, arrays)


def _coefficients(parameters: str, num_nodes: int) -> dict[str, NDArray]:
    """The columns of the ParameterList. Toast's MUS is the reduced scattering."""
    header, _, data = parameters.partition("Data")
    names = [name.lower().replace("mus", "musp") for name in re.findall(r"Param\d +(\w+)", header)]
    values = table(data)
    require_count(len(values), num_nodes, "rows of parameters")
    return optical_arrays(**dict(zip(names, values.T, strict=True)))


def _blocks(text: str, nodes_differ: bool) -> list[Block]:
    """The elements' own regions count, unless they are all one and the nodes' regions differ."""
    elements = re.findall(r"(?m)^([a-z]) ([\d \t]+)(?:R(-?\d+))?[ \t]*$", text)
    letters, nodes, regions = np.array(elements, object).reshape(-1, 3).T
    regions = np.where(regions == "", _NO_REGION, regions).astype(int)
    has_regions = (regions >= 0).any() and not (nodes_differ and np.ptp(regions) == 0)
    blocks = []
    for letter in sorted(set(letters)):
        is_here = letters == letter
        corners = whole(table("\n".join(nodes[is_here]))) - 1
        groups = by_value(regions[is_here]) if has_regions else {}
        blocks.append(Block(_SHAPES.get(letter, f"'{letter}'"), corners, groups))
    return blocks
