"""Vectors and matrices over space and time.

Each unknown in space has its values at all times side by side. So a rank holds all times of its own
part of the mesh, and a matrix that is constant in time is a Kronecker product.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from paper_problems.solvers.assembly import from_rows, rows_of


class Blocks(NamedTuple):
    """The matrix whose block for the times k and l is `factors`[k, l] × `matrices`[k].

    A matrix that does not change is the same object at each time.
    """

    matrices: Sequence[PETSc.Mat]
    factors: sparse.sparray


def stacked(comm: MPI.Intracomm, rows: NDArray) -> PETSc.Vec:
    """The vector with these values (time, unknown) on this rank."""
    vector = PETSc.Vec().createMPI((rows.size, None), comm=comm)
    vector.array[:] = flattened(rows)
    return vector


def flattened(rows: NDArray) -> NDArray:
    """Values (time, unknown), in the order of a vector."""
    return rows.T.ravel()


def by_time(vector: PETSc.Vec, count: int) -> NDArray:
    """A copy of this rank's values as (time, unknown)."""
    return vector.array_r.reshape(vector.local_size // count, count).T.copy()


def assembled(*terms: Blocks) -> PETSc.Mat:
    """The sum of the terms, as one sparse matrix."""
    first, factors = terms[0].matrices[0], terms[0].factors
    rows = _rows(terms[0])
    for term in terms[1:]:
        rows = rows + _rows(term)
    rows.sort_indices()
    local_columns, columns = first.sizes[1]
    count = factors.shape[1]
    return from_rows(first.comm.tompi4py(), rows, (count * local_columns, count * columns))


def repeated(matrix: PETSc.Mat, factors: NDArray) -> PETSc.Mat:
    """The block diagonal matrix with these multiples of one matrix."""
    return assembled(Blocks([matrix] * len(factors), sparse.diags_array(factors)))


def _rows(term: Blocks) -> sparse.csr_array:
    factors = sparse.csr_array(term.factors)
    count = factors.shape[0]
    parts = []
    for _, run in groupby(range(count), lambda time: id(term.matrices[time])):
        times = list(run)
        own = factors[times[0] : times[-1] + 1].tocoo()
        own = sparse.coo_array((own.data, (own.row + times[0], own.col)), factors.shape)
        own.eliminate_zeros()
        in_space = rows_of(term.matrices[times[0]])
        in_space.eliminate_zeros()
        parts.append(sparse.kron(in_space, own, "coo"))
    if len(parts) == 1:
        return parts[0].tocsr()
    values, rows, columns = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col")
    )
    return sparse.csr_array((values, (rows, columns)), parts[0].shape)
