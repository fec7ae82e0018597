"""MATLAB's .mat with `node` and `elem`, as iso2mesh has them, also inside a struct.

Labels stand in one more column of `elem`, or in `prop` or `elemprop`. Likewise for `face`.
MMC's `unitinmm` turns the coordinates into millimetres, the unit of its coefficients.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import SIMPLICES, Block, Content, FormatError, by_value, whole
from meshes.formats.files import dataset, first_bytes, require_size
from meshes.formats.optics import by_label, optical_arrays

_SYNONYMS = {"nodes": "node", "elements": "elem", "faces": "face", "seg": "elemprop"}
#: The variables that make a mesh.
_MESH = {"node", "elem"}

#: The numeric variables of each struct, by its name. Those outside all structs have the name "".
type Structs = dict[str, dict[str, NDArray]]


def read(path: Path) -> Content:
    variables = _of_one_mesh(_structs(path))
    unit = variables.pop("unitinmm", np.ones(1))
    if unit.size != 1 or not 0 < unit.item() < np.inf:
        raise FormatError("its unitinmm is not a positive number")
    points = np.atleast_2d(variables.pop("node"))[:, :3].astype(float)
    cells = np.atleast_2d(variables.pop("elem"))
    space_dim = points.shape[1] if np.ptp(points[:, -1]) else 2
    dim = min(space_dim, cells.shape[1] - 1)

    cell_block = _cell_block(cells, dim, variables)
    facet_blocks = []
    if "face" in variables:
        facet_blocks.append(_block(np.atleast_2d(variables.pop("face")), dim - 1))

    # The remaining variables are arrays, if their size fits.
    on_nodes = {}
    on_cells = {}
    for name, values in variables.items():
        if values.size == len(points):
            on_nodes[name] = values.ravel()
        elif values.size == len(cells):
            on_cells[name] = values.ravel()
    blocks = [replace(cell_block, arrays=cell_block.arrays | on_cells), *facet_blocks]
    warnings = []
    if unit.item() != 1:
        warnings.append(f"its coordinates are multiplied by its unitinmm, {unit.item():g}")
    return Content(points * unit.item(), blocks, optical_arrays(**on_nodes), warnings=warnings)


def _cell_block(cells: NDArray, dim: int, variables: dict[str, NDArray]) -> Block:
    """The cells with their labels and optical coefficients, which are taken out of `variables`."""
    block = _block(cells, dim)
    # `prop` has either a row of MMC's four coefficients for each label from 0 on, or the labels.
    properties = variables.pop("prop", np.empty(0))
    is_optical = properties.ndim == 2 and properties.shape[1] == 4
    if cells.shape[1] == dim + 2:
        labels = cells[:, dim + 1]
    elif "elemprop" in variables:
        labels = variables.pop("elemprop")
    elif is_optical:
        return block
    else:
        labels = properties
    if labels.size != len(cells):
        return block
    labels = whole(labels.ravel())
    arrays = by_label(labels, np.arange(len(properties)), properties) if is_optical else {}
    return replace(block, groups=by_value(labels), arrays=arrays)


def _of_one_mesh(structs: Structs) -> dict[str, NDArray]:
    """The variables beside the mesh, and any others whose name means one thing in the file."""
    meshes = {name: struct for name, struct in structs.items() if _MESH.issubset(struct)}
    first = next(iter(meshes.values()), {})
    if not all(_is_same_mesh(first, other) for other in meshes.values()):
        names = ", ".join(name or "node and elem" for name in meshes)
        raise FormatError(f"it has {len(meshes)} meshes ({names}). Save one of them by itself")

    variables, ambiguous = _agreed(list(structs.values()))
    beside_mesh, ambiguous_beside_mesh = _agreed(list(meshes.values()))
    if meshes:
        # A workspace often has the mesh twice, and only once with its labels.
        beside_mesh["node"] = first["node"]
        beside_mesh["elem"] = max((mesh["elem"] for mesh in meshes.values()), key=np.size)
        if "unitinmm" not in structs.get("", {}):  # another struct's may be that of its voxels
            variables.pop("unitinmm", None)
    if needed := {"prop", "elemprop", "unitinmm"} & ambiguous_beside_mesh:
        raise FormatError(f"its structs differ in {min(needed)}. Save one of them by itself")
    variables |= beside_mesh

    missing = _MESH - variables.keys()
    if needed := missing & ambiguous:
        raise FormatError(f"its structs differ in {min(needed)}. Save one mesh by itself")
    if missing:
        known = ", ".join(variables) or "none"
        raise FormatError(f"it needs the variables node and elem (it has: {known})")
    return variables


def _agreed(structs: list[dict[str, NDArray]]) -> tuple[dict[str, NDArray], set[str]]:
    """The variables that have one value in all these structs, and the names of the others."""
    last = {name: array for struct in structs for name, array in struct.items()}
    unclear = {
        name
        for struct in structs
        for name, array in struct.items()
        if not np.array_equal(array, last[name], equal_nan=True)
    }
    return {name: array for name, array in last.items() if name not in unclear}, unclear


def _is_same_mesh(first: dict[str, NDArray], second: dict[str, NDArray]) -> bool:
    """One of them may have a further column, of labels."""
    for name in ("node", "elem"):
        one, other = np.atleast_2d(first[name], second[name])
        width = min(one.shape[1], other.shape[1])
        if not np.array_equal(one[:, :width], other[:, :width]):
            return False
    return True


def _block(rows: NDArray, dim: int) -> Block:
    has_labels = rows.shape[1] == dim + 2
    nodes = whole(rows[:, :-1] if has_labels else rows) - 1
    return Block(SIMPLICES[dim], nodes, by_value(rows[:, -1]) if has_labels else {})


def _structs(path: Path) -> Structs:
    if first_bytes(path).startswith(b"MATLAB 7.3"):
        import h5py

        variables = h5py.File(path)
    else:
        from scipy import io

        for _, shape, _ in io.whosmat(path):
            require_size(8 * np.prod(shape, dtype=float))
        variables = io.loadmat(path, simplify_cells=True)
    structs: Structs = {}
    for struct, name, array in _numeric(variables, ""):
        usual_name = _SYNONYMS.get(name.lower(), name.lower())
        structs.setdefault(struct, {})[usual_name] = array
    return structs


def _numeric(struct: Mapping[str, Any], title: str) -> Iterator[tuple[str, str, NDArray]]:
    """The struct, name and value of each array of numbers in this struct, or below it."""
    for name, value in struct.items():
        inner = f"{title}.{name}" if title else name
        if isinstance(value, Mapping) and not name.startswith("#"):
            yield from _numeric(value, inner)
        elif isinstance(value, list):  # an array of structs
            for number, entry in enumerate(value, 1):
                if isinstance(entry, Mapping):
                    yield from _numeric(entry, f"{inner}({number})")
        elif isinstance(value, int | float):
            yield title, name, np.array([value])
        elif getattr(value, "dtype", np.dtype("O")).kind in "iuf":
            is_in_hdf5 = not isinstance(value, np.ndarray)  # where MATLAB stores the transpose
            yield title, name, dataset(value).T if is_in_hdf5 else value
