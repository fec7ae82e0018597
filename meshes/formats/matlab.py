"""MATLAB's .mat with `node` and `elem`, as iso2mesh has them, also inside a struct.

Labels stand in one more column of `elem`, or in `prop` or `elemprop`. Likewise for `face`.
MMC's `unitinmm` turns the coordinates into millimetres, the unit of its coefficients.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import SIMPLICES, Block, Content, FormatError, by_value, whole
from meshes.formats.files import dataset, first_bytes, require_size
from meshes.formats.optics import by_label, optical_arrays

_SYNONYMS = {"nodes": "node", "elements": "elem", "faces": "face", "seg": "elemprop"}


#: The numeric variables of each struct, by its name. Those outside all structs have the name "".
type Structs = dict[str, dict[str, NDArray]]


def read(path: Path) -> Content:
    arrays = _of_one_mesh(_structs(path))
    unit = arrays.pop("unitinmm", np.ones(1))
    if unit.size != 1 or not 0 < unit.item() < np.inf:
        raise FormatError("its unitinmm is not a positive number")
    points, cells = (
        np.atleast_2d(arrays.pop("node"))[:, :3].astype(float),
        np.atleast_2d(arrays.pop("elem")),
    )
    dim = min(points.shape[1] if np.ptp(points[:, -1]) else 2, cells.shape[1] - 1)
    block, properties = _block(cells, dim), arrays.pop("prop", np.empty(0))
    is_optical = properties.ndim == 2 and properties.shape[1] == 4
    labels = (
        cells[:, dim + 1]
        if cells.shape[1] == dim + 2
        else arrays.pop("elemprop", None if is_optical else properties)
    )
    if labels is not None and labels.size == len(cells):
        block.groups = by_value(labels := whole(labels.ravel()))
        if is_optical:  # its first row is for the label 0
            block.arrays = by_label(labels, np.arange(len(properties)), properties)
    found = Content(
        points * unit.item(),
        [block]
        + ([_block(np.atleast_2d(arrays.pop("face")), dim - 1)] if "face" in arrays else []),
    )
    found.arrays = optical_arrays(
        **{name: a.ravel() for name, a in arrays.items() if a.size == len(points)}
    )
    block.arrays |= {
        name: a.ravel() for name, a in arrays.items() if a.size == len(cells) != len(points)
    }
    if unit.item() != 1:
        found.warnings.append(f"its coordinates are multiplied by its unitinmm, {unit.item():g}")
    return found


def _of_one_mesh(structs: Structs) -> dict[str, NDArray]:
    """The variables beside the mesh, and any others whose name means one thing in the file."""
    meshes = {name: own for name, own in structs.items() if {"node", "elem"} <= own.keys()}
    first = next(iter(meshes.values()), {})
    if not all(_is_same_mesh(first, other) for other in meshes.values()):
        names = ", ".join(name or "node and elem" for name in meshes)
        raise FormatError(f"it has {len(meshes)} meshes ({names}). Save one of them by itself")
    arrays, unclear = _agreed(list(structs.values()))
    own, unclear_own = _agreed(list(meshes.values()))
    if meshes:
        # A workspace often has the mesh twice, and only once with its labels.
        own["node"] = first["node"]
        own["elem"] = max((mesh["elem"] for mesh in meshes.values()), key=np.size)
        if "unitinmm" not in structs.get("", {}):  # another struct's may be that of its voxels
            arrays.pop("unitinmm", None)
    if needed := {"prop", "elemprop", "unitinmm"} & unclear_own:
        raise FormatError(f"its structs differ in {min(needed)}. Save one of them by itself")
    arrays |= own
    if needed := ({"node", "elem"} & unclear) - arrays.keys():
        raise FormatError(f"its structs differ in {min(needed)}. Save one mesh by itself")
    if not {"node", "elem"} <= arrays.keys():
        raise FormatError(
            f"it needs the variables node and elem (it has: {', '.join(arrays) or 'none'})"
        )
    return arrays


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
        structs.setdefault(struct, {})[_SYNONYMS.get(name.lower(), name.lower())] = array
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
            yield title, name, value if isinstance(value, np.ndarray) else dataset(value).T
