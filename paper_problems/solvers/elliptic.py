"""The solver of a positive definite P1 system that is solved many times."""

from collections.abc import Callable

from petsc4py import PETSc

from paper_problems.solvers.linear import LinearSolver, factorisation
from paper_problems.solvers.multigrid import Hierarchy

#: In 3D, a factorisation of more unknowns costs more than it saves.
_FACTORISED = 30_000


def is_factorised(dim: int, unknowns: float) -> bool:
    return dim < 3 or unknowns <= _FACTORISED


def elliptic_solver(
    matrix: PETSc.Mat, dim: int, prefix: str, hierarchy: Callable[[], Hierarchy]
) -> LinearSolver:
    """A factorisation where that is cheap, and else a Krylov method with multigrid."""
    is_symmetric = matrix.isSymmetricKnown()[1]
    if is_factorised(dim, matrix.size[0]):
        return LinearSolver(matrix, prefix, factorisation(dim, symmetric=is_symmetric))
    symmetric = matrix
    if not is_symmetric:  # one cycle then serves the transpose too
        symmetric = matrix.copy().transpose()
        symmetric.axpy(1, matrix)
    levels = hierarchy()
    options = {"ksp_type": "cg" if is_symmetric else "gmres", "ksp_rtol": 1e-12, "ksp_max_it": 2000}
    return LinearSolver(
        matrix,
        prefix,
        {**levels.options(matrix), **options},
        preconditioner=symmetric,
        prepare=lambda ksp: levels.attach(ksp.pc),
    )
