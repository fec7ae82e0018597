"""The connected pieces of a set of cells, across ranks."""

import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from meshes.domain import Domain
from meshes.facets import cell_facets
from meshes.parallel import combined


def least_in_piece(
    comm: MPI.Intracomm, index_map: IndexMap, links: NDArray, values: NDArray
) -> NDArray:
    """For each cell, the least of `values` over all cells that it is connected to. Collective.

    A row of `links` lists a cell's vertices or facets, and cells that share one are connected.
    """
    from scipy.sparse.csgraph import connected_components  # slow to load, and seldom needed

    size = index_map.size_local + index_map.num_ghosts
    # The graph joins each cell's first link to its others. A spare node keeps it from being empty.
    starts = np.repeat(links[:, 0], links.shape[1] - 1)
    ends = links[:, 1:].ravel()
    graph = sparse.coo_array((np.ones(len(ends), bool), (starts, ends)), shape=(size + 1, size + 1))
    count, piece_of = connected_components(graph, directed=False)
    piece_of = piece_of[:size]
    least = np.full(count, np.inf)
    np.minimum.at(least, piece_of[links[:, 0]], values)

    # Pieces that meet at a shared link pass their minima on, until none changes.
    while True:
        shared = combined(comm, index_map, np.arange(size), least[piece_of], np.minimum, np.inf)
        num_lowered = int((shared < least[piece_of]).sum())
        if not comm.allreduce(num_lowered):
            return least[piece_of[links[:, 0]]]
        np.minimum.at(least, piece_of, shared)


def is_connected_to(domain: Domain, is_source: NDArray) -> NDArray[np.bool_]:
    """For each owned cell, whether a path through facets leads to a source cell. Collective."""
    facets = cell_facets(domain.mesh)
    index_map = domain.mesh.topology.index_map(domain.dim - 1)
    zero_at_sources = np.where(is_source, 0.0, 1.0)
    return least_in_piece(domain.comm, index_map, facets, zero_at_sources) == 0
