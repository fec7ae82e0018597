"""Exodus II, in classic NetCDF or in HDF5. Blocks are regions, and side and node sets are parts."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import SIMPLICES, Block, Content, FormatError, whole
from meshes.formats.files import dataset, first_bytes, word

_SHAPES = {"TRI": "triangle", "TET": "tetrahedron", "QUA": "quadrilateral", "SHE": "quadrilateral"}
_SHAPES |= {"HEX": "hexahedron", "WED": "prism", "PYR": "pyramid", "SPH": "vertex"}
_SHAPES |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line")
#: The corners of each side. A triangle in space has its two faces before its edges.
_SIDES = {
    1: [[0], [1]],
    2: [[0, 1], [1, 2], [2, 0]],
    3: [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
}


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
    for number in sorted(int(name[7:]) for name in variables if name.startswith("connect")):
        variable = variables[f"connect{number}"]
        kind = np.array(getattr(variable, "elem_type", None) or variable.attrs["elem_type"], "S")
        shape, nodes = word(kind).upper(), whole(dataset(variable)) - 1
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
    cells = list(found.blocks)
    for number, title in titles("ss").items():
        if f"elem_ss{number}" in variables:
            found.blocks += _sides(
                cells, get(f"elem_ss{number}") - 1, get(f"side_ss{number}") - 1, title, len(axes)
            )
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


def _sides(
    cells: list[Block], elements: NDArray, sides: NDArray, title: list[str], axes: int
) -> list[Block]:
    found, start = [], 0
    for block in cells:
        is_here = (start <= elements) & (elements < start + len(block.nodes))
        if is_here.any() and block.shape in SIMPLICES[1:]:
            local = sides[is_here] - 2 * (block.dim == 2 and axes == 3 and sides.max() > 2)
            rows, local = elements[is_here][local >= 0] - start, local[local >= 0]
            nodes = block.nodes[rows[:, None], np.array(_SIDES[block.dim])[local]]
            found.append(
                Block(SIMPLICES[block.dim - 1], nodes, dict.fromkeys(title, np.arange(len(nodes))))
            )
        start += len(block.nodes)
    if elements.min() < 0 or elements.max() >= start or sides.min() < 0:
        raise FormatError("a side set refers to elements that it does not have")
    return found
