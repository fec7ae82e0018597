"""Toast++'s .msh. Its regions and optical coefficients are given for each node."""

import re
from pathlib import Path

import numpy as np

from meshes.formats.content import Block, Content, FormatError, require_count, whole
from meshes.formats.files import read_text, table
from meshes.formats.optics import optical_arrays

_SHAPES = dict.fromkeys("oaf", "triangle") | dict.fromkeys("cg", "tetrahedron")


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
    for letter in sorted(set(re.findall(r"(?m)^([a-z]) +\d", parts[4]))):
        rows = re.findall(rf"(?m)^{letter} ([\d \t]+)(?:R-?\d+)? *$", parts[4])
        found.blocks.append(
            Block(_SHAPES.get(letter, f"'{letter}'"), whole(table("\n".join(rows))) - 1)
        )
    require_count(sum(len(block.nodes) for block in found.blocks), int(parts[3]), "elements")
    if parameters:
        header, _, data = parameters.partition("Data")
        names = [
            name.lower().replace("mus", "musp") for name in re.findall(r"Param\d +(\w+)", header)
        ]
        require_count(len(values := table(data)), len(nodes), "rows of parameters")
        found.arrays |= optical_arrays(**dict(zip(names, values.T, strict=True)))
    return found
