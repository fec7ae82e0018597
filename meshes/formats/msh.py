"""Gmsh's .msh, as text or binary. Physical groups give the names and numbers."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from meshes.formats import msh_data, others
from meshes.formats.content import Block, Content, FormatError, named, rows_of
from meshes.formats.files import read_bytes, require_size
from meshes.gmsh_session import started


def read(path: Path) -> Content:
    content = read_bytes(path).lstrip()
    if b"$EndElements" not in content:
        raise FormatError(
            "it is cut off, or was saved before it was meshed: it has no $EndElements"
        )
    version, is_binary = content.split(b"$MeshFormat", 1)[1][:40].split()[:2]
    for counts in re.findall(rb"\$(?:Nodes|Elements)\s+([\d ]+)\r?\n", content):
        require_size(8 * int(counts.split()[:2][-1]), path)
    if is_binary == b"0" and b"\0" in content:
        raise FormatError("it is damaged: it has zero bytes in its text")
    # In format 4, meshio loses a cell's second group, and fails if some cells have none. In
    # format 2, Gmsh merges the groups of cells that other programs put into one entity.
    if not version.startswith(b"2"):
        return with_gmsh(content, ".msh")
    found = _version_2(msh_data.SECTION.sub(b"", content))
    msh_data.add_data(found, content, is_binary != b"0")
    return found


def _version_2(content: bytes) -> Content:
    import meshio

    with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
        Path(copy.name).write_bytes(content)
        mesh = meshio.gmsh.read(copy.name)
    tags = mesh.cell_data.pop("gmsh:physical", [])
    mesh.cell_data.pop("gmsh:geometrical", None)
    found = others.content_of(mesh)
    section = content.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    names = re.findall(r'(\d) +(\d+) +"(.*)"', section.decode("utf-8", "replace"))
    for block, numbers in zip(found.blocks, tags, strict=bool(tags)):
        block.groups = named(
            np.abs(numbers), {int(n): name for d, n, name in names if int(d) == block.dim}
        )
    return found


def with_gmsh(content: bytes, ending: str) -> Content:
    """Have Gmsh read a copy of the file. Beside the original, it would run any script FILE.opt."""
    gmsh = started()
    gmsh.logger.start()
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch) / f"mesh{ending}").write_bytes(content)
        try:
            gmsh.open(str(copy))
        except Exception as error:
            errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
            raise ValueError((errors or [str(error)])[0].replace(str(copy), "it")) from None
    labels, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    found, cell_labels = Content(coordinates.reshape(-1, 3), []), []
    for dim, entity in gmsh.model.getEntities():
        # A minus sign only turns the entity round.
        numbers = [abs(number) for number in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
        names = [*map(str, numbers), *(gmsh.model.getPhysicalName(dim, n) for n in numbers)]
        for kind, cells, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            shape = gmsh.model.mesh.getElementProperties(kind)[0].split()[0].lower()
            groups = dict.fromkeys(filter(None, names), np.arange(len(cells)))
            found.blocks.append(
                Block(shape.replace("point", "vertex"), nodes.reshape(len(cells), -1), groups)
            )
            cell_labels.append(cells)
    listed = np.concatenate([labels[:0], *(block.nodes.ravel() for block in found.blocks)])
    rows = rows_of(labels.astype(np.int64), listed.astype(np.int64), "node")
    for block in found.blocks:
        block.nodes, rows = (
            rows[: block.nodes.size].reshape(block.nodes.shape),
            rows[block.nodes.size :],
        )
    _add_views(gmsh, found, labels, cell_labels)
    return found


def _add_views(gmsh: Any, found: Content, labels: Any, cell_labels: list[Any]) -> None:
    """The last step of each $NodeData and $ElementData."""
    for view in gmsh.view.getTags():
        name, steps = (
            gmsh.view.option.getString(view, "Name"),
            gmsh.view.option.getNumber(view, "NbTimeStep"),
        )
        kind, tags, values, _, width = gmsh.view.getHomogeneousModelData(view, int(steps) - 1)
        if kind not in ("NodeData", "ElementData") or len(tags) == 0:
            continue
        values = values.reshape(-1, width)
        places = (
            [(found, labels)] if kind == "NodeData" else zip(found.blocks, cell_labels, strict=True)
        )
        for holder, wanted in places:
            holder.arrays[name] = msh_data.values_at(wanted, tags, values)
