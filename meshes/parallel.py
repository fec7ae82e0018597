"""Array exchanges between ranks. All but `global_numbers` are collective."""

import time
from collections.abc import Callable

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from mpi4py import MPI
from numpy.typing import NDArray

#: A waiting rank sleeps for a hundredth of the time so far, and at most for this many seconds.
_LONGEST_SLEEP = 0.02


def on_root[T](comm: MPI.Intracomm, action: Callable[[], T]) -> T | None:
    """Run `action` on rank 0 and return its result there. Its exception is raised on all ranks."""
    result = None
    failure = None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    _sleeping_barrier(comm)
    shared_failure = comm.bcast(failure)
    if shared_failure is not None:
        raise failure or shared_failure  # only the original has a traceback
    return result


def _sleeping_barrier(comm: MPI.Intracomm) -> None:
    """Wait for all ranks. A blocking barrier spins, and would take the cores from rank 0."""
    barrier = comm.Ibarrier()
    start = time.monotonic()
    while not barrier.Test():
        waited = time.monotonic() - start
        time.sleep(min(waited / 100, _LONGEST_SLEEP))


def global_numbers(index_map: IndexMap) -> NDArray[np.int64]:
    """The global number of each local index, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def exchange(comm: MPI.Intracomm, rows: NDArray, counts: NDArray) -> tuple[NDArray, NDArray]:
    """Send the first counts[0] rows to rank 0, and so on. Returns what arrives, and its counts."""
    arriving = np.array(comm.alltoall(counts.tolist()))
    width = int(np.prod(rows.shape[1:]))
    received = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), counts * width], [received, arriving * width])
    return received, arriving


def fetch(comm: MPI.Intracomm, owned: NDArray, wanted: NDArray) -> NDArray:
    """Rows `wanted` of the array that is made of every rank's `owned` rows, in rank order."""
    starts = np.cumsum([0, *comm.allgather(len(owned))])
    first, end = starts[comm.rank : comm.rank + 2]
    is_local = wanted.size == 0 or (wanted.min() >= first and wanted.max() < end)
    if comm.allreduce(bool(is_local), MPI.LAND):
        return owned[wanted - first]
    order, counts = _by_owner(starts, wanted)
    asked, asked_counts = exchange(comm, wanted[order].astype(np.int64), counts)
    answers, _ = exchange(comm, owned[asked - first], asked_counts)
    rows = np.empty_like(answers)
    rows[order] = answers
    return rows


def deliver(
    comm: MPI.Intracomm, owned: NDArray, numbers: NDArray, rows: NDArray, combine: np.ufunc
) -> None:
    """The reverse of `fetch`: combine `rows` into the rows `numbers`, wherever they are owned."""
    starts = np.cumsum([0, *comm.allgather(len(owned))])
    order, counts = _by_owner(starts, numbers)
    arrived_numbers, _ = exchange(comm, numbers[order].astype(np.int64), counts)
    arrived_rows, _ = exchange(comm, rows[order], counts)
    combine.at(owned, arrived_numbers - starts[comm.rank], arrived_rows)


def _by_owner(starts: NDArray, numbers: NDArray) -> tuple[NDArray, NDArray]:
    """The order that sorts global numbers by their rank, and how many each rank has."""
    owner = np.searchsorted(starts, numbers, side="right") - 1
    order = np.argsort(owner, kind="stable")
    counts = np.bincount(owner, minlength=len(starts) - 1)
    return order, counts


def combined(
    comm: MPI.Intracomm,
    index_map: IndexMap,
    listed: NDArray,
    values: NDArray,
    combine: np.ufunc,
    initial: float,
) -> NDArray:
    """For each local index, ghosts included, the values that all ranks list for it, combined."""
    result = np.full(index_map.size_local + index_map.num_ghosts, float(initial))
    combine.at(result, listed.ravel(), values.ravel())
    owned, ghosts = np.split(result, [index_map.size_local])
    deliver(comm, owned, index_map.ghosts, ghosts, combine)
    ghosts[:] = fetch(comm, owned, index_map.ghosts)
    return result


def summed(index_map: IndexMap, values: NDArray) -> NDArray:
    """For each local index, ghosts included, the sum of all ranks' values for it."""
    sums = la.vector(index_map, dtype=values.dtype)
    sums.array[:] = values
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array


def multiplicity(index_map: IndexMap, listed: NDArray) -> NDArray[np.int32]:
    """For each local index, ghosts included, how often all ranks together have listed it."""
    counts = np.bincount(listed.ravel(), minlength=index_map.size_local + index_map.num_ghosts)
    return summed(index_map, counts.astype(np.int32))


def extrema(comm: MPI.Intracomm, values: NDArray) -> tuple[float, float]:
    """The smallest and the largest of all ranks' values. A rank may have none."""
    # With the minimum negated, one reduction finds both.
    local = np.array([-np.min(values, initial=np.inf), np.max(values, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, local, MPI.MAX)
    return -float(local[0]), float(local[1])


def extrema_by_row(comm: MPI.Intracomm, rows: NDArray) -> tuple[NDArray, NDArray]:
    """Likewise for each row. All ranks have equally many."""
    local = np.array([-rows.min(axis=1, initial=np.inf), rows.max(axis=1, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, local, MPI.MAX)
    return -local[0], local[1]
