"""Abaqus and CalculiX input files.

Element sets, parts and instances are regions. Surfaces and node sets are boundary parts. A set of
a part is known as INSTANCE.NAME in one instance. Its own name means it in all instances, unless the
assembly has a set of that name.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.formats.abaqus_parts import Part, Section
from meshes.formats.abaqus_sets import FREE, SIDES, WHOLE, Sets
from meshes.formats.content import (
    SIMPLICES,
    Block,
    Content,
    FormatError,
    are_among,
    lone_facets,
    numbered,
    united,
)
from meshes.formats.files import with_includes

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_INCLUDE = r'(?mi)^[ \t]*\*include\s*,\s*input\s*=[ \t]*("[^"]*"|[^,\n]*).*$'
_COMMENT = r"(?m)^[ \t]*\*\*.*\n?"
#: The corners of the sides S1, S2, ... by dimension.
_CORNERS = {
    1: [[0], [1]],
    2: [[0, 1], [1, 2], [2, 0]],
    3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
}


@dataclass
class _Model:
    """What stands outside all parts belongs to `top`, which is the instance without a name."""

    top: Part = field(default_factory=Part)
    parts: dict[str, Part] = field(default_factory=dict)
    instances: dict[str, Part] = field(default_factory=dict)


def read(path: Path) -> Content:
    model, opened, word = _Model(), list[str](), ""
    current = model.top
    for word, options, data in _sections(path):
        if word in _GENERATORS and data.strip() + options.get("old set", ""):
            raise FormatError(
                f"it uses *{word.upper()}. Have Abaqus write all nodes and elements out"
            )
        if word in ("part", "instance", "assembly"):
            opened.append(word)
        if word == "part":
            current = model.parts[options["name"].casefold()] = Part(names=[options["name"]])
        elif word == "instance":
            if options["part"].casefold() not in model.parts:
                raise FormatError(
                    f"an instance is of the part {options['part']}, which it does not have"
                )
            current = model.parts[options["part"].casefold()].placed(options["name"], data)
            model.instances[options["name"].casefold()] = current
        elif word in ("end part", "end instance", "end assembly"):
            current = model.top
            opened.remove(word[4:])
        else:
            current.add(word, options, data)
    if opened:
        raise FormatError(f"it is cut off: *{opened[-1].upper()} has no end")
    found = _joined([model.top, *(model.instances or model.parts).values()])
    if word == "element":
        _require_closed(found)
    return found


def _sections(path: Path) -> Iterator[Section]:
    """A keyword's line may go on after a comma, and its data may stand in another file."""
    text = with_includes(path, _INCLUDE, _COMMENT)
    pieces = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?![ \t]*\*)(?=.*=))*.*)$", text)
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        first, *pairs = (part.partition("=") for part in re.findall(r'(?:"[^"]*"|[^,])+', line))
        word = " ".join(first[0].lower().split())
        options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        if "input" in options and word in ("node", "element", "nset", "elset"):
            file = path.parent / options["input"].replace("\\", "/")
            data = with_includes(file, _INCLUDE, _COMMENT, (path,))
        yield word, options, data


def _joined(parts: list[Part]) -> Content:
    """One block for each type of element, however many sections list them."""
    points = [part.points() for part in parts]
    shapes, elements, whole_parts = [], [], []
    first_node = first_cell = 0
    for part in parts:
        labels = part.labels("nset")
        shapes += [shape for shape, _ in part.elements]
        elements += [first_node + labels.rows(rows[:, 1:]) for _, rows in part.elements]
        cells = first_cell + np.arange(len(part.labels("elset")))
        whole_parts += [(name, cells) for name in part.names]
        first_node += len(labels)
        first_cell += len(cells)
    sets = Sets(parts, elements)
    regions = sets.named("elset")
    taken = set(map(str.casefold, regions))
    regions |= united(pair for pair in whole_parts if pair[0].casefold() not in taken)
    blocks, block_of, row_of = _merged(shapes, elements)
    for name, cells in regions.items():
        for number in np.unique(block_of[cells]):
            blocks[number].groups[name] = row_of[cells[block_of[cells] == number]]
    return Content(
        np.concatenate(points),
        blocks + _faces(sets.named("surface"), blocks, block_of, row_of),
        node_groups=sets.named("nset") | sets.named("node surface"),
        warnings=list(dict.fromkeys(text for part in parts for text in part.warnings)),
    )


def _merged(shapes: list[str], elements: list[NDArray]) -> tuple[list[Block], NDArray, NDArray]:
    """The blocks, and for each element of these sections its block and its row there."""
    types: dict[tuple[str, int], int] = {}
    numbers = [
        types.setdefault((shape, nodes.shape[1]), len(types))
        for shape, nodes in zip(shapes, elements, strict=True)
    ]
    block_of = np.repeat(np.array(numbers, int), [len(nodes) for nodes in elements])
    row_of = np.empty_like(block_of)
    blocks = []
    for (shape, _), number in types.items():
        nodes = np.concatenate([e for e, n in zip(elements, numbers, strict=True) if n == number])
        row_of[block_of == number] = np.arange(len(nodes))
        blocks.append(Block(shape, nodes))
    return blocks, block_of, row_of


def _faces(
    surfaces: dict[str, NDArray], blocks: list[Block], block_of: NDArray, row_of: NDArray
) -> list[Block]:
    """The facets of the surfaces. Where one names no side, it means those on the boundary."""
    if not (dim := max((block.dim for block in blocks), default=0)):
        return []
    corners = np.array(_CORNERS[dim])
    has_free_sides = any((members % SIDES == FREE).any() for members in surfaces.values())
    is_outer = _outer_sides(blocks, dim) if has_free_sides else {}
    found = []
    for name, members in surfaces.items():
        cells, all_sides = np.divmod(members, SIDES)
        for number in np.unique(block_of[cells]):
            block = blocks[number]
            is_here = block_of[cells] == number
            rows, sides = row_of[cells[is_here]], all_sides[is_here]
            is_named = (sides != FREE) & (sides != WHOLE)
            itself = rows[sides == WHOLE] if block.dim == dim else rows[~is_named]
            if len(itself):
                block.groups[name] = itself
            if block.dim == dim:
                facets = block.nodes[rows[is_named, None], corners[sides[is_named] - 1]]
                if len(free := rows[sides == FREE]):
                    outer = block.nodes[free][:, corners][is_outer[number][free]]
                    facets = np.concatenate([facets, outer])
                found.append(Block(SIMPLICES[dim - 1], facets, {name: np.arange(len(facets))}))
    return found


def _outer_sides(blocks: list[Block], dim: int) -> dict[int, NDArray]:
    """For each block of cells, whether each (cell, side) lies on the boundary."""
    solid = {n: block.nodes[:, : dim + 1] for n, block in enumerate(blocks) if block.dim == dim}
    boundary = lone_facets(np.concatenate(list(solid.values())))
    return {
        number: are_among(cells[:, _CORNERS[dim]].reshape(-1, dim), boundary).reshape(cells.shape)
        for number, cells in solid.items()
    }


def _require_closed(found: Content) -> None:
    """The format has no counts. Elements that are lost at its end leave nodes or holes behind."""
    dim = max(block.dim for block in found.blocks)
    cells: NDArray = np.concatenate([b.nodes[:, : dim + 1] for b in found.blocks if b.dim == dim])
    unused = len(found.points) - len(
        np.unique(np.concatenate([b.nodes.ravel() for b in found.blocks]))
    )
    if unused > 2 + len(found.points) // 1000:
        raise FormatError(
            f"it ends with its elements, and {unused} nodes are in none; is it cut off?"
        )
    if unused and dim > 1:
        facets = lone_facets(cells)
        ridges = np.concatenate([np.delete(facets, corner, axis=1) for corner in range(dim)])
        if np.bincount(numbered(ridges)).max() > 2:
            raise FormatError(
                "it ends with its elements, and their boundary is torn; is it cut off?"
            )
