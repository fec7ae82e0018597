"""Salome's MED. A cell carries a family's number, and a family lists the groups that it is in."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, by_value, united, whole
from meshes.formats.files import dataset, word

_SHAPES = {"PO": "vertex", "SE": "line", "TR": "triangle", "TE": "tetrahedron", "T1": "tetrahedron"}
_SHAPES |= {
    "QU": "quadrilateral",
    "HE": "hexahedron",
    "H2": "hexahedron",
    "PE": "prism",
    "PY": "pyramid",
}
#: The profile of values that are given for all nodes or cells.
_ALL = "MED_NO_PROFILE_INTERNAL"


def read(path: Path) -> Content:
    import h5py

    with h5py.File(path) as file:
        if len(names := list(file["ENS_MAA"])) != 1:
            raise FormatError(
                f"it has {len(names)} meshes ({', '.join(names)}). Export one of them"
            )
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("REP", 0) in (1, 2):
            raise FormatError("its coordinates are cylindrical or spherical. Export Cartesian ones")
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        step = mesh if "NOE" in mesh else mesh[sorted(mesh)[0]]
        found = Content(_rows(step["NOE/COO"]), [])
        found.node_groups = {
            name: rows
            for name, rows in _groups(step["NOE"], families.get("NOEUD", {})).items()
            if not name.isdigit()
        }
        for kind, cells in step["MAI"].items():
            if kind in ("POG", "POE"):
                raise FormatError("it has polygons or polyhedra; only simplices are supported")
            nodes = whole(_rows(cells["NOD"])) - 1
            found.blocks.append(
                Block(_SHAPES.get(kind[:2], kind), nodes, _groups(cells, families.get("ELEME", {})))
            )
        for name, field in file.get("CHA", {}).items():
            last = field[sorted(field)[-1]]
            places = [("NOE", found.arrays, len(found.points))] + [
                (f"MAI.{kind}", block.arrays, len(block.nodes))
                for kind, block in zip(step["MAI"], found.blocks, strict=True)
            ]
            if any(place.startswith("NOE.") for place in last):
                found.warnings.append(f"its field '{name}' is given at each cell's nodes; left out")
            for place, arrays, count in places:
                parts = last.get(place, {})  # by profile
                if any(part.attrs.get("NGA", 1) > 1 for part in parts.values()):
                    found.warnings.append(f"its field '{name}' is given at Gauss points; left out")
                elif parts:
                    arrays[name] = _values(file, parts, count, field.attrs["NCO"])
    return found


def _values(file: Any, parts: Any, count: int, width: int) -> NDArray:
    """A profile lists the nodes or cells that some values belong to. The others get NaN."""
    if _ALL in parts:
        return dataset(parts[_ALL]["CO"]).reshape(width, -1).T
    found = np.full((count, width), np.nan)
    for profile, part in parts.items():
        rows = whole(dataset(file["PROFILS"][profile]["PFL"])) - 1
        if ((rows < 0) | (rows >= count)).any():
            raise FormatError(f"its profile '{profile}' lists nodes or cells that it does not have")
        found[rows] = dataset(part["CO"]).reshape(width, -1).T
    return found


def _rows(array: Any) -> NDArray:
    """MED stores one column after the other."""
    return dataset(array).reshape(-1, array.attrs["NBR"]).T


def _names(array: Any) -> NDArray:
    """Rows of 80 characters. MED 2 ends the last one with a further zero."""
    characters = dataset(array).view(np.uint8).ravel()
    return characters[: len(characters) // 80 * 80].reshape(-1, 80)


def _groups(entities: Any, families: Any) -> dict[str, NDArray]:
    if "FAM" not in entities:
        return {}
    numbered = by_value(dataset(entities["FAM"]))
    pairs = [
        (word(name), numbered.get(str(family.attrs["NUM"]), np.empty(0, int)))
        for family in families.values()
        if "GRO" in family
        for name in _names(family["GRO/NOM"])
    ]
    return united([*numbered.items(), *pairs])
