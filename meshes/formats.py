"""Parse a mesh file into plain arrays: `python formats.py FILE RESULT`.

This runs as a program of its own, without MPI, because the readers of Gmsh and meshio may crash,
hang, print or exit on a broken file.
"""

import pickle
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

#: Cells of one shape: its name, its dimension, node rows with the corners first, and the rows
#: that belong to each named or numbered group.
type Block = tuple[str, int, NDArray, dict[str, NDArray]]
type Parsed = tuple[NDArray, list[Block]]

#: What programs call their region numbers, in order of preference.
_TAG_WORDS = ("physical", "region", "material", "subdomain", "tag", "marker", "label", "ref", "id")
_XDMF_SHAPES = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "quadrilateral": 2}


def _by_value(values: NDArray) -> dict[str, NDArray]:
    return {str(int(value)): np.flatnonzero(values == value) for value in np.unique(values)}


def _with_gmsh(path: Path, scratch: Path) -> Parsed:
    import gmsh

    # Gmsh would run the script FILE.opt if there were one.
    copy = shutil.copyfile(path, scratch / "mesh.msh")
    gmsh.initialize(readConfigFiles=False)
    gmsh.open(str(copy))
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order, blocks = np.argsort(tags), []
    for dim, entity in gmsh.model.getEntities():
        numbers = gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        names = [*map(str, numbers), *(gmsh.model.getPhysicalName(dim, n) for n in numbers)]
        for kind, cells, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            rows = order[np.searchsorted(tags, nodes, sorter=order)].reshape(len(cells), -1)
            shape = gmsh.model.mesh.getElementProperties(kind)[0].split()[0].lower()
            groups = dict.fromkeys(filter(None, names), np.arange(len(rows)))
            blocks.append((shape, dim, rows, groups))
    return coordinates.reshape(-1, 3), blocks


def _with_meshio(path: Path, _: Path, file_format: str | None = None) -> Parsed:
    import meshio

    mesh = meshio.read(path, file_format)
    tags, blocks = _tag_arrays(mesh.cell_data), []
    for index, block in enumerate(mesh.cells):
        groups = _by_value(np.ravel(tags[index])) if tags else {}
        for name, field in mesh.field_data.items():  # Gmsh's names, as (number, dimension)
            if np.shape(field) == (2,) and field[1] == block.dim and str(field[0]) in groups:
                groups[name] = groups[str(field[0])]
        for name, rows in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and rows[index] is not None and len(rows[index]):
                groups[name] = np.asarray(rows[index], int)
        shape = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        blocks.append((shape, block.dim, block.data, groups))
    return mesh.points, blocks


def _tag_arrays(cell_data: dict[str, list[Any]]) -> list[NDArray] | None:
    """The cell array that most likely holds region numbers."""
    candidates = {
        name.lower(): arrays
        for name, arrays in cell_data.items()
        if name != "gmsh:geometrical"
        and all(np.size(a) == len(a) and np.all(np.mod(a, 1) == 0) for a in arrays)
        and len(np.unique(np.concatenate([np.ravel(a) for a in arrays]))) <= 1000
    }
    likely = (name for word in (*_TAG_WORDS, "") for name in candidates if word in name)
    return candidates.get(next(likely, ""))


def _as_dolfinx_xdmf(path: Path, _: Path) -> Parsed:
    """A mesh and its tags, each in a grid of its own, which meshio refuses."""
    import h5py

    def array(parent: Any) -> NDArray:
        item = parent.find("DataItem")
        if item.get("Format") == "HDF":
            file, name = item.text.strip().rsplit(":", 1)
            with h5py.File(path.parent / file) as data:
                return data[name][()]
        rows = int(item.get("Dimensions").split()[0])
        return np.array(item.text.split(), float).reshape(rows, -1)

    root, blocks = ElementTree.parse(path).getroot(), []
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is not None:
            shape = topology.get("TopologyType", "").lower().split("_")[0]
            values = grid.find("Attribute[@Center='Cell']")
            groups = {} if values is None else _by_value(array(values).ravel())
            blocks.append((shape, _XDMF_SHAPES.get(shape, 3), array(topology), groups))
    return array(root.find(".//Geometry")), blocks


def _readers(path: Path) -> list[Callable[[Path, Path], Parsed]]:
    with path.open("rb") as file:
        words = file.read(200).split()
    if words[:1] != [b"$MeshFormat"]:
        is_xdmf = path.suffix.lower() in (".xdmf", ".xmf")
        return [_with_meshio, _as_dolfinx_xdmf] if is_xdmf else [_with_meshio]
    # In format 4, meshio loses a cell's second group, and fails if some cells have none. In
    # format 2, Gmsh merges the groups of cells that other programs put into one entity.
    readers = [_with_gmsh, lambda path, scratch: _with_meshio(path, scratch, "gmsh")]
    return readers if words[1].startswith(b"4") else readers[::-1]


def _main(path: Path, result: Path) -> None:
    causes = []
    for reader in _readers(path):
        try:
            result.write_bytes(pickle.dumps(reader(path, result.parent)))
            return
        except SystemExit:  # meshio's way to say so
            causes.append("its content does not fit its ending")
        except Exception as error:
            causes.append(" ".join(str(error).split()) or type(error).__name__)
    sys.exit(f"\n{causes[0]}")


if __name__ == "__main__":
    _main(Path(sys.argv[1]), Path(sys.argv[2]))
