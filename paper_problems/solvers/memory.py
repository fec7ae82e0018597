"""Whether a mesh of a given size still fits on the machines that run it."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

#: Matrix entries and connectivities are counted in 32 bits, with up to 16 for each cell.
MAX_CELLS_PER_RANK = 2**31 // 16


def available_bytes(root: Path = Path("/")) -> float:
    """What this machine, and each control group around this process, can still give.

    Infinite where that is unknown. `root` holds `proc` and `sys`.
    """
    limits = [math.inf]
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * _number_after("MemAvailable:", root / "proc/meminfo"))
    for folder, limit, used in _control_groups(root):
        with suppress(OSError, ValueError, IndexError):  # also for the limit "max"
            allowed = int((folder / limit).read_text())
            limits.append(allowed - _number_after(used, folder / "memory.stat"))
    return min(limits)


def _control_groups(root: Path) -> Iterator[tuple[Path, str, str]]:
    """Each group's folder, its limit's file, and the word for its use without the file cache."""
    lines = ["0::/"]  # a container may show its own group as the root
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = Path(path.lstrip("/"))
        for part in (group, *group.parents):
            if not controllers:
                yield root / "sys/fs/cgroup" / part, "memory.max", "anon"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / part, "memory.limit_in_bytes", "total_rss"


def _number_after(word: str, path: Path) -> int:
    words = path.read_text().split()
    return int(words[words.index(word) + 1])


def resident_bytes() -> int:
    """What this process holds now."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def factorised(dim: int, cells: float, plane: float, space: float) -> float:
    """Bytes per cell under nested dissection, from a method's constants in 2D and 3D."""
    return space * cells ** (1 / 3) if dim == 3 else plane * math.log2(cells + 1)


def shortage(comm: MPI.Intracomm, cells: float, total_bytes: float) -> str | None:
    """Why a problem of this size would not fit, or None if it would. Collective."""
    if cells / comm.size > MAX_CELLS_PER_RANK or cells > np.iinfo(PETSc.IntType).max:
        return f"{cells:.3g} cells on {comm.size} ranks exceed 32-bit indices"
    # What the ranks hold now is mostly the previous level, and is part of the estimate.
    needed, offered = _tightest(comm, total_bytes, max(resident_bytes() - _AT_START, 0))
    if needed <= offered:
        return None
    need = f"about {cells:.3g} cells need {needed / 2**30:.1f} GiB"
    return f"{need}, and {offered / 2**30:.1f} GiB are free"


def has_room(comm: MPI.Intracomm, more_bytes: float) -> bool:
    """Whether the ranks together can take this much beyond what they hold. Collective."""
    needed, offered = _tightest(comm, more_bytes, 0)
    return needed <= offered


def _tightest(comm: MPI.Intracomm, total_bytes: float, reusable: int) -> tuple[float, float]:
    """The bytes needed and offered on the machine that has the least to spare."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = total_bytes * machine.size / comm.size
    offered = available_bytes() + machine.allreduce(reusable)
    machine.Free()
    return max(comm.allgather((needed, offered)), key=lambda pair: pair[0] - pair[1])


_AT_START = resident_bytes()
