"""Abaqus and CalculiX input files.

Element sets, parts and instances are regions. Surfaces and node sets are boundary parts. A set of
a part is known as INSTANCE.NAME in one instance. Its own name means it in all instances, unless the
assembly has a set of that name.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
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

#: Keywords that make or move nodes and elements, which is not done here.
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_INCLUDE = r'(?mi)^[ \t]*\*include\s*,\s*input\s*=[ \t]*("[^"]*"|[^,\n]*).*$'
_COMMENT = r"(?m)^[ \t]*\*\*.*\n?"
#: A keyword's line. After a comma it goes on in the next line, if that has an option.
_KEYWORD_LINE = r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?![ \t]*\*)(?=.*=))*.*)$"
#: What stands between two commas, except for commas in quotes.
_FIELD = r'(?:"[^"]*"|[^,])+'
#: A whole file may have a few reference nodes that are in no element.
_SPARE_NODES = 2
#: It may have one more for so many nodes.
_NODES_PER_SPARE = 1000
#: The corners of the sides S1, S2, ... by dimension.
_CORNERS = {
    1: [[0], [1]],
    2: [[0, 1], [1, 2], [2, 0]],
    3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
}


@dataclass(frozen=True)
class _Elements:
    """All elements, in one block for each type, however many sections list them.

    Attributes:
        block_of, row_of: For each element in the file's order, its block and its row there.
    """

    blocks: list[Block]
    block_of: NDArray
    row_of: NDArray

    def by_block(self, elements: NDArray) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Each block's number, a mask of those of `elements` that it has, and their rows in it."""
        for number in np.unique(self.block_of[elements]):
            is_here = self.block_of[elements] == number
            yield number, is_here, self.row_of[elements[is_here]]


def read(path: Path) -> Content:
    assembly = Part()  # it holds all that stands outside the parts and instances
    parts: dict[str, Part] = {}
    instances: dict[str, Part] = {}
    current = assembly
    unclosed = []
    keyword = ""
    for keyword, options, data in _sections(path):
        if keyword in _GENERATORS and (data.strip() or options.get("old set")):
            raise FormatError(
                f"it uses *{keyword.upper()}. Have Abaqus write all nodes and elements out"
            )
        if keyword in ("part", "instance", "assembly"):
            unclosed.append(keyword)
        if keyword == "part":
            current = Part(names=[options["name"]])
            parts[options["name"].casefold()] = current
        elif keyword == "instance":
            current = _instance(parts, options, data)
            instances[options["name"].casefold()] = current
        elif keyword in ("end part", "end instance", "end assembly"):
            current = assembly
            unclosed.remove(keyword.removeprefix("end "))
        else:
            current.add(keyword, options, data)
    if unclosed:
        raise FormatError(f"it is cut off: *{unclosed[-1].upper()} has no end")
    content = _joined([assembly, *(instances or parts).values()])
    if keyword == "element":
        _require_closed(content)
    return content


def _instance(parts: dict[str, Part], options: dict[str, str], data: str) -> Part:
    part = parts.get(options["part"].casefold())
    if part is None:
        raise FormatError(f"an instance is of the part {options['part']}, which it does not have")
    return part.placed(options["name"], data)


def _sections(path: Path) -> Iterator[Section]:
    """Each keyword with its options and its data, which may stand in another file."""
    pieces = re.split(_KEYWORD_LINE, with_includes(path, _INCLUDE, _COMMENT))
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        first, *others = re.findall(_FIELD, line)
        keyword = " ".join(first.partition("=")[0].lower().split())
        options = {}
        for option in others:
            key, _, value = option.partition("=")
            options[key.strip().lower()] = value.strip().strip('"')
        if "input" in options and keyword in ("node", "element", "nset", "elset"):
            file = path.parent / options["input"].replace("\\", "/")
            data = with_includes(file, _INCLUDE, _COMMENT, (path,))
        yield keyword, options, data


def _joined(parts: list[Part]) -> Content:
    """The assembly and its instances in one numbering."""
    points = [part.points() for part in parts]
    shapes = []
    sections = []
    whole_parts = []
    first_node = 0
    first_cell = 0
    for part in parts:
        labels = part.labels("nset")
        for shape, rows in part.elements:
            shapes.append(shape)
            sections.append(first_node + labels.rows(rows[:, 1:]))
        cells = first_cell + np.arange(len(part.labels("elset")))
        whole_parts += [(name, cells) for name in part.names]
        first_node += len(labels)
        first_cell += len(cells)

    sets = Sets(parts, sections)
    regions = sets.named("elset")
    taken = {name.casefold() for name in regions}
    regions |= united((name, cells) for name, cells in whole_parts if name.casefold() not in taken)
    elements = _merged(shapes, sections)
    for name, cells in regions.items():
        for number, _, rows in elements.by_block(cells):
            elements.blocks[number].groups[name] = rows
    warnings = [text for part in parts for text in part.warnings]
    return Content(
        np.concatenate(points),
        elements.blocks + _surface_blocks(sets.named("surface"), elements),
        node_groups=sets.named("nset") | sets.named("node surface"),
        warnings=list(dict.fromkeys(warnings)),
    )


def _merged(shapes: list[str], sections: list[NDArray]) -> _Elements:
    """Gather the sections that have the same shape and number of nodes."""
    by_type: dict[tuple[str, int], list[NDArray]] = {}
    section_blocks = []
    for shape, nodes in zip(shapes, sections, strict=True):
        element_type = shape, nodes.shape[1]
        by_type.setdefault(element_type, []).append(nodes)
        section_blocks.append(list(by_type).index(element_type))
    blocks = [Block(shape, np.concatenate(listed)) for (shape, _), listed in by_type.items()]
    block_of = np.repeat(np.array(section_blocks, int), [len(nodes) for nodes in sections])
    row_of = np.empty_like(block_of)
    for number, block in enumerate(blocks):
        row_of[block_of == number] = np.arange(len(block.nodes))
    return _Elements(blocks, block_of, row_of)


def _surface_blocks(surfaces: dict[str, NDArray], elements: _Elements) -> list[Block]:
    """The facets of the surfaces. Where one names no side, it means those on the boundary.

    Where it means an element itself, such as a shell, that element joins a group of its name.
    """
    dim = max((block.dim for block in elements.blocks), default=0)
    if dim == 0:
        return []
    corners = np.array(_CORNERS[dim])
    has_free_sides = any((members % SIDES == FREE).any() for members in surfaces.values())
    is_outer = _outer_sides(elements.blocks, dim) if has_free_sides else {}
    facet_blocks = []
    for name, members in surfaces.items():
        cells, all_sides = np.divmod(members, SIDES)
        for number, is_here, rows in elements.by_block(cells):
            block = elements.blocks[number]
            sides = all_sides[is_here]
            is_named = (sides != FREE) & (sides != WHOLE)
            is_itself = sides == WHOLE if block.dim == dim else ~is_named
            if is_itself.any():
                block.groups[name] = rows[is_itself]
            if block.dim != dim:
                continue
            last_side = sides[is_named].max(initial=0)
            if last_side > len(corners):
                raise FormatError(
                    f"its surface {name} has the side S{last_side}, which a {block.shape} lacks"
                )
            facets = block.nodes[rows[is_named, None], corners[sides[is_named] - 1]]
            free = rows[sides == FREE]
            if len(free):
                outer = block.nodes[free][:, corners][is_outer[number][free]]
                facets = np.concatenate([facets, outer])
            facet_blocks.append(Block(SIMPLICES[dim - 1], facets, {name: np.arange(len(facets))}))
    return facet_blocks


def _outer_sides(blocks: list[Block], dim: int) -> dict[int, NDArray]:
    """For each block of cells, whether each (cell, side) lies on the boundary."""
    cells_by_block = {
        number: block.nodes[:, : dim + 1] for number, block in enumerate(blocks) if block.dim == dim
    }
    boundary = lone_facets(np.concatenate(list(cells_by_block.values())))
    is_outer = {}
    for number, cells in cells_by_block.items():
        sides = cells[:, _CORNERS[dim]].reshape(-1, dim)
        is_outer[number] = are_among(sides, boundary).reshape(cells.shape)
    return is_outer


def _require_closed(content: Content) -> None:
    """The format has no counts. Elements that are lost at its end leave nodes or holes behind."""
    blocks = content.blocks
    dim = max(block.dim for block in blocks)
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    unused = len(content.points) - len(used)
    if unused > _SPARE_NODES + len(content.points) // _NODES_PER_SPARE:
        raise FormatError(
            f"it ends with its elements, and {unused} nodes are in none; is it cut off?"
        )
    if unused and dim > 1:
        cells = np.concatenate([block.nodes[:, : dim + 1] for block in blocks if block.dim == dim])
        facets = lone_facets(cells)
        ridges = np.concatenate([np.delete(facets, corner, axis=1) for corner in range(dim)])
        if np.bincount(numbered(ridges)).max() > 2:
            raise FormatError(
                "it ends with its elements, and their boundary is torn; is it cut off?"
            )
