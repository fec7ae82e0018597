"""Save a domain as NumPy files, of which each rank writes and reads a slice."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from meshes import walls
from meshes.distribution import MeshArrays, distribute
from meshes.domain import Domain
from meshes.parallel import deliver, fetch, on_root

_ARRAYS = ("points", "cells", "regions", "sides")
#: Only a mesh from red-green refinement has these.
_FAMILIES = ("eldest", "family_nodes")
_NAMES = ("region_names", "boundary_names")


def save(domain: Domain, folder: Path) -> None:
    """Write a domain with its labels and arrays into an existing folder.

    Of its coarser meshes only the first is written, and only if that tells of a curved wall.
    """
    first, holders = domain.origin()
    if first is not domain and domain.comm.allreduce(int(walls.sags(first).any())):
        on_root(domain.comm, lambda: (folder / "origin").mkdir(exist_ok=True))
        save(replace(first, arrays={}), folder / "origin")
        _write(domain.comm, folder / "holders.npy", holders)
    arrays = MeshArrays.of(domain)
    for name in _ARRAYS + (_FAMILIES if domain.families else ()):
        _write(domain.comm, folder / f"{name}.npy", getattr(arrays, name))
    for number, values in enumerate(arrays.arrays.values()):
        _write(domain.comm, folder / f"array-{number}.npy", values)
    names = json.dumps(
        {key: dict(getattr(arrays, key)) for key in _NAMES} | {"arrays": list(arrays.arrays)}
    )
    on_root(domain.comm, lambda: (folder / "names.json").write_text(names, "utf-8"))


def load(folder: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """Read what `save` has written, on any number of ranks."""

    def share(name: str) -> NDArray:
        return np.array(
            np.array_split(np.load(folder / f"{name}.npy", mmap_mode="r"), comm.size)[comm.rank]
        )

    names = json.loads((folder / "names.json").read_text("utf-8"))
    parts: dict[str, Any] = {
        name: share(name)
        for name in _ARRAYS + (_FAMILIES if (folder / "eldest.npy").exists() else ())
    }
    parts |= {key: {name: tuple(found) for name, found in names[key].items()} for key in _NAMES}
    parts["arrays"] = {name: share(f"array-{n}") for n, name in enumerate(names.get("arrays", []))}
    domain = distribute(comm, MeshArrays(**parts))
    if not (folder / "holders.npy").exists():
        return domain
    first = load(folder / "origin", comm)
    # Both meshes have been numbered anew.
    numbers = np.zeros(first.num_owned_cells, np.int64)
    own = first.first_cell + np.arange(first.num_owned_cells)
    deliver(comm, numbers, first.mesh.topology.original_cell_index, own, np.add)
    holders = fetch(comm, share("holders"), domain.mesh.topology.original_cell_index)
    return replace(domain, kept_origin=(first, fetch(comm, numbers, holders)))


def _write(comm: MPI.Intracomm, path: Path, rows: NDArray) -> None:
    counts = comm.allgather(len(rows))
    shape = (sum(counts), *rows.shape[1:])
    header = on_root(comm, lambda: np.lib.format.open_memmap(path, "w+", rows.dtype, shape).offset)
    row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
    start = comm.bcast(header) + sum(counts[: comm.rank]) * row_bytes
    file = MPI.File.Open(comm, str(path), MPI.MODE_WRONLY)
    file.Write_at_all(start, np.ascontiguousarray(rows))
    file.Sync()
    file.Close()
