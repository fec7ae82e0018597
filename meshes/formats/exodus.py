"""Exodus II, in classic NetCDF or in HDF5. Blocks are regions, and side and node sets are parts."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import (
    SIMPLICES,
    Block,
    Content,
    FormatError,
    are_among,
    lone_facets,
    whole,
)
from meshes.formats.files import dataset, first_bytes, word

#: By the first three letters of an element type.
_SHAPES = {"TRI": "triangle", "TET": "tetrahedron", "QUA": "quadrilateral", "SHE": "quadrilateral"}
_SHAPES |= {"HEX": "hexahedron", "WED": "prism", "PYR": "pyramid", "SPH": "vertex"}
_SHAPES |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line")
#: The corners of each side.
_SIDES = {
    1: [[0], [1]],
    2: [[0, 1], [1, 2], [2, 0]],
    3: [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
}
#: A shell, and any triangle in space, counts its two faces before its edges.
_FACES = 2


class _SideSet(NamedTuple):
    """Its number and name, and pairs of an element and a side, which are counted from 0."""

    title: list[str]
    elements: NDArray
    sides: NDArray


class _File:
    """The variables of an Exodus file, in either container."""

    def __init__(self, path: Path) -> None:
        start = first_bytes(path)
        if start.startswith(b"CDF\x05"):
            raise FormatError("it is in 64-bit NetCDF. Convert it first: nccopy -k nc4")
        self.variables: Any
        if start.startswith(b"CDF"):
            from scipy.io import netcdf_file

            self.variables = dict(netcdf_file(path, mmap=True).variables)
        else:
            import h5py

            self.variables = h5py.File(path)

    def __contains__(self, key: str) -> bool:
        return key in self.variables

    def values(self, key: str) -> NDArray:
        return dataset(self.variables[key])

    def indices(self, key: str) -> NDArray:
        """Numbers of nodes, elements or sides, counted from 0."""
        return whole(self.values(key)) - 1

    def names(self, key: str) -> list[str]:
        return [word(row) for row in self.values(key)] if key in self else []

    def element_type(self, key: str) -> str:
        variable = self.variables[key]
        text = getattr(variable, "elem_type", None) or variable.attrs["elem_type"]
        return word(np.array(text, "S")).upper()

    def titles(self, kind: str) -> dict[int, list[str]]:
        """The number and any name of each block or set, by its place in the file."""
        numbers: Any = self.values(f"{kind}_prop1") if f"{kind}_prop1" in self else []
        names = self.names(f"{kind}_names") or [""] * len(numbers)
        titles = {}
        for place, (number, name) in enumerate(zip(numbers, names, strict=True), 1):
            titles[place] = [str(number), name] if name else [str(number)]
        return titles

    def last_step(self, kind: str, ending: str = "") -> dict[str, NDArray]:
        """The last values of the variables of the kind `nod`, or `elem` in the block `ending`."""
        arrays = {}
        for place, name in enumerate(self.names(f"name_{kind}_var"), 1):
            key = f"vals_{kind}_var{place}{ending}"
            if key in self and self.variables[key].shape[0]:
                arrays[name] = self.values(key)[-1]
        return arrays


def read(path: Path) -> Content:
    file = _File(path)
    points = _points(file)
    blocks, are_shells = _cell_blocks(file)
    side_sets = [
        _SideSet(title, file.indices(f"elem_ss{place}"), file.indices(f"side_ss{place}"))
        for place, title in file.titles("ss").items()
        if f"elem_ss{place}" in file
    ]
    is_in_space = points.shape[1] == 3
    facet_blocks, warnings = _facet_blocks(blocks, are_shells, side_sets, is_in_space)
    node_groups: dict[str, NDArray] = {}
    for place, title in file.titles("ns").items():
        if f"node_ns{place}" in file:
            node_groups |= dict.fromkeys(title, file.indices(f"node_ns{place}"))
    arrays = file.last_step("nod")
    return Content(points, blocks + facet_blocks, arrays, node_groups, warnings=warnings)


def _points(file: _File) -> NDArray:
    """The coordinates stand in one variable for each axis, or in one for all."""
    axes = [file.values(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in file]
    return np.transpose(axes or file.values("coord")).astype(float)


def _cell_blocks(file: _File) -> tuple[list[Block], list[bool]]:
    """The blocks of elements, and whether each is of shells."""
    titles = file.titles("eb")
    keys = [key for key in file.variables if key.startswith("connect")]
    blocks = []
    are_shells = []
    for place in sorted(int(key.removeprefix("connect")) for key in keys):
        element_type = file.element_type(f"connect{place}")
        nodes = file.indices(f"connect{place}")
        if element_type.startswith("SHELL") and nodes.shape[1] == 3:
            shape = "triangle"
        else:
            shape = _SHAPES.get(element_type[:3], element_type)
        groups = dict.fromkeys(titles.get(place, [str(place)]), np.arange(len(nodes)))
        blocks.append(Block(shape, nodes, groups, file.last_step("elem", f"eb{place}")))
        are_shells.append("SHELL" in element_type)
    return blocks, are_shells


def _facet_blocks(
    blocks: list[Block], are_shells: list[bool], side_sets: list[_SideSet], is_in_space: bool
) -> tuple[list[Block], list[str]]:
    """A block of facets for each side set and block of elements, and any warnings."""
    by_block = _split_by_block(blocks, side_sets)
    triangles = [
        (blocks[number], parts)
        for number, parts in by_block.items()
        if blocks[number].dim == 2 and not are_shells[number]
    ]
    warnings = []
    if is_in_space and _are_counted_as_plane(triangles):
        warnings.append("its triangles' sides 1 to 3 are taken as their edges, as in a plane")
        is_in_space = False

    facet_blocks = []
    for number, parts in by_block.items():
        block = blocks[number]
        has_faces = block.dim == 2 and (is_in_space or are_shells[number])
        first_edge = _FACES if has_faces else 0
        for title, rows, sides in parts:
            is_edge = sides >= first_edge
            nodes = _facets(block, rows[is_edge], sides[is_edge] - first_edge)
            groups = dict.fromkeys(title, np.arange(len(nodes)))
            facet_blocks.append(Block(SIMPLICES[block.dim - 1], nodes, groups))
            if not is_edge.all():
                warnings.append(
                    f"the side set {title[-1]} has faces of triangles; only edges are taken"
                )
    return facet_blocks, list(dict.fromkeys(warnings))


def _split_by_block(blocks: list[Block], side_sets: list[_SideSet]) -> dict[int, list[_SideSet]]:
    """For each block of simplices, its share of the side sets, with its own rows as elements."""
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    by_block: dict[int, list[_SideSet]] = {}
    for title, elements, sides in side_sets:
        if ((elements < 0) | (elements >= starts[-1]) | (sides < 0)).any():
            raise FormatError("a side set refers to elements that it does not have")
        block_of = np.searchsorted(starts, elements, side="right") - 1
        for number in np.unique(block_of):
            if blocks[number].shape in SIMPLICES[1:]:
                is_here = block_of == number
                part = _SideSet(title, elements[is_here] - starts[number], sides[is_here])
                by_block.setdefault(number, []).append(part)
    return by_block


def _are_counted_as_plane(triangles: list[tuple[Block, list[_SideSet]]]) -> bool:
    """Some programs write a third coordinate, and still give the edges the sides 1 to 3.

    Then the sides 1 or 2 occur, 4 and 5 do not, and as edges all lie on their blocks' boundaries.
    """
    sides = [part.sides for _, parts in triangles for part in parts]
    if not sides or min(map(np.min, sides)) >= _FACES or max(map(np.max, sides)) > _FACES:
        return False
    for block, parts in triangles:
        edges = np.concatenate([_facets(block, part.elements, part.sides) for part in parts])
        if not are_among(edges, lone_facets(block.nodes[:, :3])).all():
            return False
    return True


def _facets(block: Block, rows: NDArray, sides: NDArray) -> NDArray:
    return block.nodes[rows[:, None], np.array(_SIDES[block.dim])[sides]]
