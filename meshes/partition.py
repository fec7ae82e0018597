"""Share cells out among the ranks, and make a DOLFINx mesh of them."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as dmesh
from mpi4py import MPI
from numpy.typing import NDArray

from meshes.parallel import fetch

#: The cuts are placed by a random sample of about this many cells for each rank.
_SAMPLES_PER_RANK = 4000
#: Tilting each cut slightly separates the cells of one layer of a structured mesh.
_TILT = 1e-4 * np.sqrt([2, 3, 5])


def partitioned_mesh(
    comm: MPI.Intracomm, points: NDArray, cells: NDArray, eldest: NDArray | None = None
) -> dmesh.Mesh:
    """A mesh without ghost cells, with about the same number of cells on each rank. Collective.

    Args:
        comm: The ranks that share it.
        points: This rank's share of the coordinates. Their numbers run on from rank to rank.
        cells: Its share of the cells, as global point numbers.
        eldest: For each cell, the global number of a cell whose rank it must share.
    """
    dim = points.shape[1]
    midpoints = sum(fetch(comm, points, corner) for corner in cells.T) / (dim + 1)
    owners = _owners(comm, midpoints)
    if eldest is not None:
        owners = fetch(comm, owners, eldest)
    ranks = graph.adjacencylist(owners[:, None])._cpp_object
    shape = ("interval", "triangle", "tetrahedron")[dim - 1]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    return dmesh.create_mesh(comm, cells, geometry, points, lambda *_: ranks)


def _owners(comm: MPI.Intracomm, midpoints: NDArray) -> NDArray[np.int32]:
    """A rank for each cell, by recursive coordinate bisection of a sample.

    It needs two collectives where a graph partitioner needs thousands, and copes with ranks
    that get no cell.
    """
    sampled_share = _SAMPLES_PER_RANK * comm.size / max(comm.allreduce(len(midpoints)), 1)
    is_sampled = np.random.default_rng(comm.rank).random(len(midpoints)) < sampled_share
    sample = np.concatenate(comm.allgather(midpoints[is_sampled]))
    dim = midpoints.shape[1]
    owners = np.zeros(len(midpoints), np.int32)
    # Each pending part is its sample, this rank's cells in it, and the ranks that will share it.
    pending = [(sample, np.arange(len(midpoints)), range(comm.size))]
    while pending:
        sample, cells, ranks = pending.pop()
        if len(ranks) == 1 or len(sample) < 2:
            owners[cells] = ranks[0]
            continue
        widest_axis = np.argmax(sample.std(axis=0))
        normal = np.eye(dim)[widest_axis] + _TILT[:dim]
        half = len(ranks) // 2
        heights = sample @ normal
        cut = np.quantile(heights, half / len(ranks))
        is_below = midpoints[cells] @ normal <= cut
        pending.append((sample[heights <= cut], cells[is_below], ranks[:half]))
        pending.append((sample[heights > cut], cells[~is_below], ranks[half:]))
    return owners
