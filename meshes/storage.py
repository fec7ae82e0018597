"""Save a domain as NumPy files, of which each rank writes and reads a slice."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.lib.format import open_memmap
from numpy.typing import NDArray

from meshes.distribution import MeshArrays, distribute
from meshes.domain import Domain
from meshes.parallel import deliver, fetch, on_root
from meshes.walls import sags

#: The fields of `MeshArrays` that get a file each.
_ARRAYS = ("points", "cells", "regions", "sides")
#: Only a mesh from red-green refinement has these.
_FAMILIES = ("eldest", "family_nodes")
#: The fields that go into names.json.
_NAMES = ("region_names", "boundary_names")


def save(domain: Domain, folder: Path) -> None:
    """Write a domain with its labels and arrays into an existing folder.

    Of its coarser meshes only the first is written, and only if that tells of a curved wall.
    """
    comm = domain.comm
    unrefined, holders = domain.origin()
    if unrefined is not domain and comm.allreduce(int(sags(unrefined).any())):
        on_root(comm, lambda: (folder / "origin").mkdir(exist_ok=True))
        save(replace(unrefined, arrays={}), folder / "origin")
        _write(comm, folder / "holders.npy", holders)

    share = MeshArrays.of(domain)
    keys = _ARRAYS + _FAMILIES if domain.families else _ARRAYS
    for key in keys:
        _write(comm, folder / f"{key}.npy", getattr(share, key))
    for number, values in enumerate(share.arrays.values()):
        _write(comm, folder / f"array-{number}.npy", values)
    names: dict[str, Any] = {key: dict(getattr(share, key)) for key in _NAMES}
    names["arrays"] = list(share.arrays)
    on_root(comm, lambda: (folder / "names.json").write_text(json.dumps(names), "utf-8"))


def load(folder: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Domain:
    """Read what `save` has written, on any number of ranks."""
    domain = distribute(comm, _read_arrays(comm, folder))
    if not (folder / "holders.npy").exists():
        return domain

    # Loading has numbered the cells of both meshes anew, but the file has the saved numbers.
    unrefined = load(folder / "origin", comm)
    saved_numbers = unrefined.mesh.topology.original_cell_index
    new_numbers = unrefined.first_cell + np.arange(unrefined.num_owned_cells)
    new_by_saved = np.zeros(unrefined.num_owned_cells, np.int64)
    deliver(comm, new_by_saved, saved_numbers, new_numbers, np.add)
    saved_holders = _read(comm, folder / "holders.npy")
    saved_holders = fetch(comm, saved_holders, domain.mesh.topology.original_cell_index)
    return replace(domain, kept_origin=(unrefined, fetch(comm, new_by_saved, saved_holders)))


def _read_arrays(comm: MPI.Intracomm, folder: Path) -> MeshArrays:
    names = json.loads((folder / "names.json").read_text("utf-8"))
    has_families = (folder / "eldest.npy").exists()
    keys = _ARRAYS + _FAMILIES if has_families else _ARRAYS
    fields: dict[str, Any] = {key: _read(comm, folder / f"{key}.npy") for key in keys}
    for key in _NAMES:
        fields[key] = {name: tuple(labels) for name, labels in names[key].items()}
    fields["arrays"] = {
        name: _read(comm, folder / f"array-{number}.npy")
        for number, name in enumerate(names.get("arrays", []))
    }
    return MeshArrays(**fields)


def _read(comm: MPI.Intracomm, path: Path) -> NDArray:
    """This rank's slice of the rows of a file."""
    mapped = np.load(path, mmap_mode="r")
    return np.array(np.array_split(mapped, comm.size)[comm.rank])


def _write(comm: MPI.Intracomm, path: Path, rows: NDArray) -> None:
    """Write all ranks' rows into one file, in rank order."""
    counts = comm.allgather(len(rows))
    shape = (sum(counts), *rows.shape[1:])
    header_bytes = on_root(comm, lambda: open_memmap(path, "w+", rows.dtype, shape).offset)
    row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
    start = comm.bcast(header_bytes) + sum(counts[: comm.rank]) * row_bytes
    file = MPI.File.Open(comm, str(path), MPI.MODE_WRONLY)
    file.Write_at_all(start, np.ascontiguousarray(rows))
    file.Sync()
    file.Close()
