"""Gmsh's .msh, as text or binary. Physical groups give the names and numbers."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.content import Block, Content, FormatError, Labels, named
from meshes.formats.files import read_bytes, require_size
from meshes.formats.msh_data import DATA_SECTION, add_data, values_at
from meshes.formats.others import content_of
from meshes.gmsh_session import started


def read(path: Path) -> Content:
    content = read_bytes(path).lstrip()
    if b"$EndElements" not in content:
        raise FormatError(
            "it is cut off, or was saved before it was meshed: it has no $EndElements"
        )
    header = content.split(b"$MeshFormat", 1)[1][:40]
    version, file_type = header.split()[:2]
    is_binary = file_type != b"0"
    for counts in re.findall(rb"\$(?:Nodes|Elements)\s+([\d ]+)\r?\n", content):
        count = counts.split()[:2][-1]  # format 4 has the number of entities before it
        require_size(8 * int(count), path)
    if not is_binary and b"\0" in content:
        raise FormatError("it is damaged: it has zero bytes in its text")
    # In format 4, meshio loses a cell's second group, and fails if some cells have none. In
    # format 2, Gmsh merges the groups of cells that other programs put into one entity.
    if not version.startswith(b"2"):
        return _with_gmsh(content)
    found = _version_2(DATA_SECTION.sub(b"", content))
    add_data(found, content, is_binary)
    return found


def _version_2(content: bytes) -> Content:
    import meshio

    with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
        Path(copy.name).write_bytes(content)
        mesh = meshio.gmsh.read(copy.name)
    tags = mesh.cell_data.pop("gmsh:physical", [])
    mesh.cell_data.pop("gmsh:geometrical", None)
    found = content_of(mesh)
    if not tags:
        return found
    names = _physical_names(content)
    blocks = [
        replace(block, groups=named(np.abs(numbers), names.get(block.dim, {})))
        for block, numbers in zip(found.blocks, tags, strict=True)
    ]
    return replace(found, blocks=blocks)


def _physical_names(content: bytes) -> dict[int, dict[int, str]]:
    """By dimension and number."""
    section = content.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    names: dict[int, dict[int, str]] = {}
    for dim, number, name in re.findall(r'(\d) +(\d+) +"(.*)"', section.decode("utf-8", "replace")):
        names.setdefault(int(dim), {})[int(number)] = name
    return names


def _with_gmsh(content: bytes) -> Content:
    gmsh = _opened(content)
    node_labels, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    nodes = Labels(node_labels.astype(np.int64), "node")
    blocks = []
    cell_labels = []
    for dim, entity in gmsh.model.getEntities():
        names = _group_names(gmsh, dim, entity)
        for kind, cells, listed in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            type_name = gmsh.model.mesh.getElementProperties(kind)[0]  # such as "Triangle 6"
            shape = type_name.split()[0].lower().replace("point", "vertex")
            rows = nodes.rows(listed.astype(np.int64)).reshape(len(cells), -1)
            blocks.append(Block(shape, rows, dict.fromkeys(names, np.arange(len(cells)))))
            cell_labels.append(cells)
    found = Content(coordinates.reshape(-1, 3), blocks)
    _add_views(gmsh, found, node_labels, cell_labels)
    return found


def _opened(content: bytes) -> Any:
    """Have Gmsh read a copy of the file. Beside the original, it would run any script FILE.opt."""
    gmsh = started()
    gmsh.logger.start()
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "mesh.msh"
        copy.write_bytes(content)
        try:
            gmsh.open(str(copy))
        except Exception as error:
            logged = [line for line in gmsh.logger.get() if line.startswith("Error")]
            cause = logged[0] if logged else str(error)
            raise ValueError(cause.replace(str(copy), "it")) from None
    return gmsh


def _group_names(gmsh: Any, dim: int, entity: int) -> list[str]:
    """The numbers and the names of an entity's physical groups."""
    # A minus sign only turns the entity round.
    numbers = [abs(number) for number in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
    names = [gmsh.model.getPhysicalName(dim, number) for number in numbers]
    return [str(number) for number in numbers] + [name for name in names if name]


def _add_views(gmsh: Any, found: Content, node_labels: NDArray, cell_labels: list[NDArray]) -> None:
    """Add the last step of each $NodeData and $ElementData to the arrays."""
    for view in gmsh.view.getTags():
        name = gmsh.view.option.getString(view, "Name")
        last_step = int(gmsh.view.option.getNumber(view, "NbTimeStep")) - 1
        kind, tags, values, _, width = gmsh.view.getHomogeneousModelData(view, last_step)
        if kind == "NodeData":
            found.arrays[name] = values_at(node_labels, tags, values.reshape(-1, width))
        elif kind == "ElementData":
            for block, labels in zip(found.blocks, cell_labels, strict=True):
                block.arrays[name] = values_at(labels, tags, values.reshape(-1, width))
