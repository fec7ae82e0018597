"""The solver of a positive definite P1 system that is solved many times."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from meshes.parallel import fetch
from paper_problems.solvers import memory
from paper_problems.solvers.assembly import from_rows
from paper_problems.solvers.blocks import diagonal_blocks, join, split
from paper_problems.solvers.fallback import Fallback, MultigridFirst
from paper_problems.solvers.linear import LinearSolver, factorisation
from paper_problems.solvers.multigrid import Hierarchy

#: A factorisation of more unknowns costs more than it saves: in 3D, and in the plane.
_FACTORISED, _FACTORISED_IN_PLANE = 12_000, 3_000_000
#: An optimiser solves the state or the adjoint equation at least about so often.
_SOLVES = 10


def is_factorised(dim: int, unknowns: float) -> bool:
    return dim == 1 or unknowns <= (_FACTORISED if dim == 3 else _FACTORISED_IN_PLANE)


def bytes_per_cell(dim: int, cells: float) -> float:
    """The memory that one such solver takes."""
    if is_factorised(dim, cells / math.factorial(dim)):
        return memory.factorised(dim, cells, 30, 20)
    return 100


class BlockDiagonal:
    """Solves with several matrices at once, for vectors that `join` has made."""

    def __init__(self, solvers: list[LinearSolver]) -> None:
        self.solvers = solvers

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return diagonal_blocks([solver.matrix for solver in self.solvers])

    def parts(self, vector: PETSc.Vec) -> list[PETSc.Vec]:
        found = [solver.matrix.createVecLeft() for solver in self.solvers]
        split(vector, *found)
        return found

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        return join(
            *(
                solve(part, transpose, rtol)
                for solve, part in zip(self.solvers, self.parts(load), strict=True)
            )
        )


def elliptic_solver(
    matrix: PETSc.Mat, prefix: str, levels: Hierarchy | None, dim: int
) -> LinearSolver:
    """A Krylov method with multigrid on these levels, or without any a factorisation."""
    is_symmetric = matrix.isSymmetricKnown()[1]
    matrix = _without_zeros(matrix)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
    direct = factorisation(dim, symmetric=is_symmetric)
    if levels is None:
        return LinearSolver(matrix, prefix, direct)
    symmetric = matrix
    if not is_symmetric:  # one cycle then serves the transpose too
        symmetric = matrix.copy().transpose()
        symmetric.axpy(1, matrix)
    options = {"ksp_type": "cg" if is_symmetric else "gmres", "ksp_rtol": 1e-12, "ksp_max_it": 2000}
    return MultigridFirst(
        matrix,
        prefix,
        {**levels.options(matrix.size[0]), **options},
        Fallback(direct, _SOLVES),
        preconditioner=symmetric,
        prepare=lambda ksp: levels.attach(ksp.pc),
    )


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """On a grid of right angles, up to half the Laplacian's entries are zero but for rounding."""
    starts, columns, values = matrix.getValuesCSR()
    comm, diagonal = matrix.comm.tompi4py(), np.abs(matrix.getDiagonal().array_r)
    smaller = np.minimum(np.repeat(diagonal, np.diff(starts)), fetch(comm, diagonal, columns))
    is_zero = np.abs(values) < 1e-14 * smaller
    if comm.allreduce(int(is_zero.sum())) < 0.1 * comm.allreduce(len(values)):
        return matrix
    rows = sparse.csr_array((values * ~is_zero, columns, starts), (len(diagonal), matrix.size[1]))
    rows.eliminate_zeros()
    return from_rows(comm, rows, matrix.sizes[1])
