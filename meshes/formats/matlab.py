"""MATLAB's .mat with `node` and `elem`, as iso2mesh has them, also inside a struct.

Labels stand in one more column of `elem`, or in `prop` or `elemprop`. Likewise for `face`.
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


def read(path: Path) -> Content:
    arrays = {_SYNONYMS.get(name.lower(), name.lower()): array for name, array in _variables(path)}
    if not {"node", "elem"} <= arrays.keys():
        raise FormatError(
            f"it needs the variables node and elem (it has: {', '.join(arrays) or 'none'})"
        )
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
        points,
        [block]
        + ([_block(np.atleast_2d(arrays.pop("face")), dim - 1)] if "face" in arrays else []),
    )
    found.arrays = optical_arrays(
        **{name: a.ravel() for name, a in arrays.items() if a.size == len(points)}
    )
    block.arrays |= {
        name: a.ravel() for name, a in arrays.items() if a.size == len(cells) != len(points)
    }
    return found


def _block(rows: NDArray, dim: int) -> Block:
    has_labels = rows.shape[1] == dim + 2
    nodes = whole(rows[:, :-1] if has_labels else rows) - 1
    return Block(SIMPLICES[dim], nodes, by_value(rows[:, -1]) if has_labels else {})


def _variables(path: Path) -> Iterator[tuple[str, NDArray]]:
    if first_bytes(path).startswith(b"MATLAB 7.3"):
        import h5py

        return _numeric(h5py.File(path))
    from scipy import io

    for _, shape, _ in io.whosmat(path):
        require_size(8 * np.prod(shape, dtype=float))
    return _numeric(io.loadmat(path, simplify_cells=True))


def _numeric(struct: Mapping[str, Any]) -> Iterator[tuple[str, NDArray]]:
    for name, value in struct.items():
        if isinstance(value, Mapping) and not name.startswith("#"):
            yield from _numeric(value)
        elif getattr(value, "dtype", np.dtype("O")).kind in "iuf":
            yield name, value if isinstance(value, np.ndarray) else dataset(value).T
