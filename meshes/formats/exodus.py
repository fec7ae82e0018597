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


def read(path: Path) -> Content:
    variables = _variables(path)

    def get(name: str) -> NDArray:
        return dataset(variables[name])

    def names(key: str) -> list[str]:
        return list(map(word, get(key))) if key in variables else []

    def titles(kind: str) -> dict[int, list[str]]:
        """The number and any name of each block or set, by its place in the file."""
        numbers: Any = get(f"{kind}_prop1") if f"{kind}_prop1" in variables else []
        given = names(f"{kind}_names") or [""] * len(numbers)
        return {
            n: list(filter(None, (str(i), name)))
            for n, (i, name) in enumerate(zip(numbers, given, strict=True), 1)
        }

    def last_step(key: str) -> NDArray | None:
        return get(key)[-1] if key in variables and variables[key].shape[0] else None

    axes = [get(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in variables] or get("coord")
    found, regions = Content(np.transpose(axes).astype(float), []), titles("eb")
    shells = []
    for number in sorted(int(name[7:]) for name in variables if name.startswith("connect")):
        variable = variables[f"connect{number}"]
        kind = np.array(getattr(variable, "elem_type", None) or variable.attrs["elem_type"], "S")
        shape, nodes = word(kind).upper(), whole(dataset(variable)) - 1
        shells.append("SHELL" in shape)
        shape = (
            "triangle"
            if shape[:5] == "SHELL" and nodes.shape[1] == 3
            else _SHAPES.get(shape[:3], shape)
        )
        values = {
            name: last_step(f"vals_elem_var{n}eb{number}")
            for n, name in enumerate(names("name_elem_var"), 1)
        }
        groups = dict.fromkeys(regions.get(number, [str(number)]), np.arange(len(nodes)))
        found.blocks.append(
            Block(shape, nodes, groups, {name: a for name, a in values.items() if a is not None})
        )
    side_sets = [
        _SideSet(title, whole(get(f"elem_ss{number}")) - 1, whole(get(f"side_ss{number}")) - 1)
        for number, title in titles("ss").items()
        if f"elem_ss{number}" in variables
    ]
    _add_sides(found, side_sets, shells)
    for number, title in titles("ns").items():
        if f"node_ns{number}" in variables:
            found.node_groups |= dict.fromkeys(title, whole(get(f"node_ns{number}")) - 1)
    values = {
        name: last_step(f"vals_nod_var{n}") for n, name in enumerate(names("name_nod_var"), 1)
    }
    found.arrays = {name: array for name, array in values.items() if array is not None}
    return found


def _variables(path: Path) -> Any:
    start = first_bytes(path)
    if start.startswith(b"CDF\x05"):
        raise FormatError("it is in 64-bit NetCDF. Convert it first: nccopy -k nc4")
    if start.startswith(b"CDF"):
        from scipy.io import netcdf_file

        return dict(netcdf_file(path, mmap=True).variables)
    import h5py

    return h5py.File(path)


def _add_sides(found: Content, side_sets: list[_SideSet], shells: list[bool]) -> None:
    """Add a block of facets for each side set and block. `shells` says which blocks are such."""
    cells = list(found.blocks)
    starts = np.cumsum([0, *(len(block.nodes) for block in cells)])
    by_block: dict[int, list[_SideSet]] = {}
    for title, elements, sides in side_sets:
        if ((elements < 0) | (elements >= starts[-1]) | (sides < 0)).any():
            raise FormatError("a side set refers to elements that it does not have")
        block_of = np.searchsorted(starts, elements, side="right") - 1
        for n in np.unique(block_of):
            part = _SideSet(title, elements[block_of == n] - starts[n], sides[block_of == n])
            by_block.setdefault(n, []).append(part)
    by_block = {n: parts for n, parts in by_block.items() if cells[n].shape in SIMPLICES[1:]}
    triangles = [(cells[n], by_block[n]) for n in by_block if cells[n].dim == 2 and not shells[n]]
    is_in_space = found.points.shape[1] == 3
    if is_in_space and _are_counted_as_plane(triangles):
        found.warnings.append("its triangles' sides 1 to 3 are taken as their edges, as in a plane")
        is_in_space = False
    for number, parts in by_block.items():
        block = cells[number]
        first_edge = _FACES if block.dim == 2 and (is_in_space or shells[number]) else 0
        for title, rows, sides in parts:
            is_edge = sides >= first_edge
            nodes = _facets(block, rows[is_edge], sides[is_edge] - first_edge)
            groups = dict.fromkeys(title, np.arange(len(nodes)))
            found.blocks.append(Block(SIMPLICES[block.dim - 1], nodes, groups))
            if not is_edge.all():
                text = f"the side set {title[-1]} has faces of triangles; only edges are taken"
                found.warnings += [] if text in found.warnings else [text]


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
