"""Gmsh, for a child process: see `meshes.child`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def started() -> Any:
    """The module `gmsh`, initialised."""
    try:
        import gmsh
    except OSError as error:
        raise ImportError(
            f"Gmsh cannot start ({error}). On Debian or Ubuntu: apt install libglu1-mesa libgl1 "
            "libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from None
    gmsh.initialize(readConfigFiles=False)
    return gmsh


def round_shape(dim: int, size: float) -> tuple[NDArray, NDArray]:
    """The points and cells of the unit disc or ball."""
    gmsh = started()
    if dim == 2:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    _, _, nodes_by_type = gmsh.model.mesh.getElements(dim)
    by_tag = np.argsort(tags)
    rows = by_tag[np.searchsorted(tags, nodes_by_type[0], sorter=by_tag)]
    cells = rows.reshape(-1, dim + 1)
    return coordinates.reshape(-1, 3)[:, :dim], cells
