"""Salome's MED. A cell carries a family's number, and a family lists the groups that it is in."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, by_value, united, whole
from meshes.formats.files import dataset, word

#: By the first two characters of a cell type.
_SHAPES = {
    "PO": "vertex",
    "SE": "line",
    "TR": "triangle",
    "TE": "tetrahedron",
    "T1": "tetrahedron",
    "QU": "quadrilateral",
    "HE": "hexahedron",
    "H2": "hexahedron",
    "PE": "prism",
    "PY": "pyramid",
}
#: The number of characters in a group's name.
_NAME_LENGTH = 80
#: The profile of values that are given for all nodes or cells.
_ALL = "MED_NO_PROFILE_INTERNAL"


def read(path: Path) -> Content:
    import h5py

    with h5py.File(path) as file:
        names = list(file["ENS_MAA"])
        if len(names) != 1:
            listed = ", ".join(names)
            raise FormatError(f"it has {len(names)} meshes ({listed}). Export one of them")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("REP", 0) in (1, 2):
            raise FormatError("its coordinates are cylindrical or spherical. Export Cartesian ones")
        # MED 2 keeps the families inside the mesh, and has no steps.
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        step = mesh if "NOE" in mesh else mesh[sorted(mesh)[0]]

        points = _rows(step["NOE/COO"])
        node_groups = _groups(step["NOE"], families.get("NOEUD", {}))
        node_groups = {name: rows for name, rows in node_groups.items() if not name.isdigit()}
        blocks = {
            kind: _block(kind, cells, families.get("ELEME", {}))
            for kind, cells in step["MAI"].items()
        }
        content = Content(points, list(blocks.values()), node_groups=node_groups)
        _add_fields(file, content, blocks)
    return content


def _block(kind: str, cells: Any, families: Any) -> Block:
    if kind in ("POG", "POE"):
        raise FormatError("it has polygons or polyhedra; only simplices are supported")
    nodes = whole(_rows(cells["NOD"])) - 1
    return Block(_SHAPES.get(kind[:2], kind), nodes, _groups(cells, families))


def _add_fields(file: Any, content: Content, blocks: dict[str, Block]) -> None:
    """Add each field's last step to the arrays of the nodes, or of the blocks by cell type."""
    places = [("NOE", content.arrays, len(content.points))]
    for kind, block in blocks.items():
        places.append((f"MAI.{kind}", block.arrays, len(block.nodes)))
    for name, field in file.get("CHA", {}).items():
        last_step = field[sorted(field)[-1]]
        if any(place.startswith("NOE.") for place in last_step):
            content.warnings.append(f"its field '{name}' is given at each cell's nodes; left out")
        for place, arrays, count in places:
            by_profile = last_step.get(place, {})
            if any(part.attrs.get("NGA", 1) > 1 for part in by_profile.values()):
                content.warnings.append(f"its field '{name}' is given at Gauss points; left out")
            elif by_profile:
                arrays[name] = _values(file, by_profile, count, field.attrs["NCO"])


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
    """A row of characters for each name. MED 2 ends the last one with a further zero."""
    characters = dataset(array).view(np.uint8).ravel()
    count = len(characters) // _NAME_LENGTH
    return characters[: count * _NAME_LENGTH].reshape(-1, _NAME_LENGTH)


def _groups(entities: Any, families: Any) -> dict[str, NDArray]:
    """The nodes or cells of each family's number, and of each group's name."""
    if "FAM" not in entities:
        return {}
    by_family = by_value(dataset(entities["FAM"]))
    groups = list(by_family.items())
    for family in families.values():
        if "GRO" in family:
            members = by_family.get(str(family.attrs["NUM"]), np.empty(0, int))
            groups += [(word(name), members) for name in _names(family["GRO/NOM"])]
    return united(groups)
