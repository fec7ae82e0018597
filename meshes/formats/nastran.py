"""Nastran's bulk data, in small, large or free fields. Property numbers are the groups."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, Labels
from meshes.formats.files import with_includes
from meshes.formats.nastran_systems import Card, basic_points

#: By card: the shape, the places of its corners among its nodes, and of a node between them.
_ELEMENTS: dict[str, tuple[str, list[int], int | None]] = {
    "CTETRA": ("tetrahedron", [0, 1, 2, 3], 4),
    **dict.fromkeys(
        ("CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"), ("triangle", [0, 1, 2], None)
    ),
    **dict.fromkeys(
        ("CTRIA6", "CTRIAX", "CTRAX6", "CPLSTN6", "CPLSTS6"), ("triangle", [0, 1, 2], 3)
    ),
    "CTRIAX6": ("triangle", [0, 2, 4], 1),
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), ("line", [0, 1], None)),
}
_OTHER_SHAPES = {
    "CQUAD|CSHEAR|CPLST[NS][48]": "quadrilateral",
    "CHEXA": "hexahedron",
    "CPENTA": "prism",
    "CPYRA": "pyramid",
}
_INCLUDE = r"(?mi)^[ \t]*include[ \t]+('[^']*'|\S+).*$"
_COMMENT = r"(?m)\$.*|^(#|//).*"
#: An element's card has its own number and that of its property, and then its nodes.
_FIRST_NODE = 2


def read(path: Path) -> Content:
    cards = _cards(_bulk_data(path))
    nodes = Labels(np.array([card[0] for card in cards.get("GRID", [])], np.int64), "node")
    points = basic_points(cards, nodes)
    blocks = []
    for name, listed in cards.items():
        if name in _ELEMENTS:
            blocks.append(_block(name, listed, nodes))
        for pattern, shape in _OTHER_SHAPES.items():
            if re.match(pattern, name):
                blocks.append(Block(shape, _node_rows(listed, [0, 1, 2, 3], nodes)))
    warnings = []
    if any("AX" in name for name in cards.keys() & _ELEMENTS):
        warnings.append("its elements are axisymmetric, but are taken as plane")
    return Content(points, blocks, warnings=warnings)


def _bulk_data(path: Path) -> str:
    text = with_includes(path, _INCLUDE, _COMMENT)
    text, end, _ = text.upper().partition("ENDDATA")
    if not end:
        raise FormatError("it has no ENDDATA. If it is not cut off, add that line")
    before, *sections = re.split(r"(?m)^[ \t]*BEGIN\b.*", text)
    if len(sections) > 1:
        raise FormatError("it has several sections of bulk data. Export one mesh")
    return sections[0] if sections else before


def _cards(text: str) -> dict[str, list[Card]]:
    """The fields of each card with those of its continuation lines, by the card's name."""
    cards: dict[str, list[Card]] = {}
    card: Card = []
    for line in filter(str.strip, text.split("\n")):
        name, fields = _fields(line)
        if name.startswith("="):
            raise FormatError("it repeats cards with '='. Write all of them out")
        is_continuation = name[:1] in ("", "+", "*")
        if not is_continuation:
            card = []
            cards.setdefault(name.rstrip("* "), []).append(card)
        card += fields
    return cards


def _fields(line: str) -> tuple[str, Card]:
    """A line has a name, 8 fields or 4 large ones, and perhaps a mark for its continuation."""
    if "," in line:
        name, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in name else 8
        if len(fields) == count + 1 or re.fullmatch(r"[+*]([A-Z].*)?", fields[-1]):
            fields.pop()
        num_missing = -len(fields) % count
        return name, fields + [""] * num_missing
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    fields = [line[start : start + width].strip() for start in range(8, 72, width)]
    return line[:8].strip(), fields


def _block(name: str, cards: list[Card], nodes: Labels) -> Block:
    shape, places, between = _ELEMENTS[name]
    # One node beyond the corners is enough to show that the cells are of second order.
    if between is not None and all(_has_node(card, between) for card in cards):
        places = [*places, between]
    rows = _node_rows(cards, places, nodes)
    arrays = {}
    if any(card[1] for card in cards):
        arrays["nastran:ref"] = _integers(cards, [1])[:, 0]
    return Block(shape, rows, arrays=arrays)


def _has_node(card: Card, place: int) -> bool:
    field = _FIRST_NODE + place
    return field < len(card) and card[field] != ""


def _node_rows(cards: list[Card], places: list[int], nodes: Labels) -> NDArray:
    """The rows of the points that stand at these places among each element's nodes."""
    return nodes.rows(_integers(cards, [_FIRST_NODE + place for place in places]))


def _integers(cards: list[Card], places: list[int]) -> NDArray:
    """These fields of each card, with 0 for an empty one."""
    return np.array([[card[place] or 0 for card in cards] for place in places], np.int64).T
