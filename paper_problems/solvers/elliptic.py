"""The matrix of an elliptic equation in P1, with the solvers for it and for its transpose."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from meshes.parallel import fetch
from paper_problems.solvers import memory, policy
from paper_problems.solvers.assembly import from_rows
from paper_problems.solvers.blocks import diagonal_blocks, join, split
from paper_problems.solvers.coupled import CoupledMultigrid
from paper_problems.solvers.fallback import Fallback, MultigridFirst
from paper_problems.solvers.linear import LinearSolver, Solver, factorisation
from paper_problems.solvers.multigrid import Hierarchy
from paper_problems.solvers.options import Options
from paper_problems.solvers.rounding import SUM_ROUNDING
from paper_problems.solvers.symmetry import is_marked_symmetric

#: An optimiser solves the state or the adjoint equation at least about so often.
_SOLVES = 10
#: In place of a factorisation, a Krylov method must come about as near as one,
_TOLERANCE = 1e-12
#: and gets many times the iterations that it usually needs.
_MAX_ITERATIONS = 2000
#: Dropping a smaller share of a matrix's entries does not pay for the copy.
_WORTH_DROPPING = 0.1


class EllipticOperator:
    """A matrix A that is solved with many times. Its solver is made on first use.

    Args:
        hierarchy: Gives the multigrid levels.
        is_iterative: Whether to use those. By default the `policy` decides.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        dim: int,
        hierarchy: Callable[[], Hierarchy],
        is_iterative: bool | None = None,
    ) -> None:
        self.matrix = matrix
        self.prefix = prefix
        self.dim = dim
        self.hierarchy = hierarchy
        if is_iterative is None:
            is_iterative = not policy.factorises("state", matrix.size[0], dim)
        self.is_iterative = is_iterative
        self._direct = factorisation(dim, symmetric=is_marked_symmetric(matrix))
        self._fallback = Fallback(self._direct, _SOLVES)

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        return self._solver(load, transpose, rtol)

    @property
    def has_fallen_back(self) -> bool:
        """Whether multigrid has proved slower than a factorisation."""
        return self._fallback.is_taken

    def solve_once(self, load: PETSc.Vec) -> PETSc.Vec:
        """Solve, and keep no factors or levels for later."""
        return self._new_solver()(load)

    def transposed_solves(self, loads: PETSc.Mat) -> PETSc.Mat:
        return self._solver.transposed_solves(loads)

    def factorised(self) -> "EllipticOperator":
        """The same operator with a factorisation at any size, for very many solves."""
        return EllipticOperator(self.matrix, self.prefix, self.dim, self.hierarchy, False)

    def with_matrix(self, matrix: PETSc.Mat) -> "EllipticOperator":
        return EllipticOperator(matrix, self.prefix, self.dim, self.hierarchy, self.is_iterative)

    def options(self, rtol: float) -> Options:
        """Those of a solver for A, or for a matrix much like it. Multigrid then needs `attach`."""
        if not self.is_iterative:
            return self._direct
        is_symmetric = is_marked_symmetric(self.matrix)
        return {
            **self.hierarchy().options(self.matrix.size[0], is_symmetric),
            "ksp_type": "cg" if is_symmetric else "gmres",
            "ksp_rtol": rtol,
            "ksp_max_it": _MAX_ITERATIONS,
        }

    @property
    def factorises_coupled(self) -> bool:
        """Whether that is faster than multigrid for the state and the adjoint together."""
        return policy.factorises("coupled", self.matrix.size[0], self.dim)

    def coupled(
        self, *, is_iterative: bool = True, smoother: Options | None = None
    ) -> CoupledMultigrid:
        """Multigrid, or else factorisations, for the state and the adjoint together."""
        hierarchy = self.hierarchy().completed(self.matrix) if is_iterative else None
        return CoupledMultigrid(self.matrix, self.dim, hierarchy, smoother or {})

    @cached_property
    def _solver(self) -> Solver:
        return self._new_solver()

    def _new_solver(self) -> Solver:
        matrix = without_zeros(self.matrix)
        if not self.is_iterative or self.has_fallen_back:
            return LinearSolver(matrix, self.prefix, self._direct)
        options = self.options(_TOLERANCE)
        multigrid = LinearSolver(matrix, self.prefix, options, prepare=self.hierarchy().attach)
        return MultigridFirst(multigrid, self._fallback)


class BlockDiagonal:
    """Several operators at once, for vectors that `join` has made."""

    def __init__(self, blocks: Sequence[EllipticOperator]) -> None:
        self.blocks = blocks
        self.is_iterative = any(block.is_iterative for block in blocks)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return diagonal_blocks([block.matrix for block in self.blocks])

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        parts = [block.matrix.createVecLeft() for block in self.blocks]
        split(load, *parts)
        pairs = zip(self.blocks, parts, strict=True)
        return join(*(block(part, transpose, rtol) for block, part in pairs))


def bytes_per_cell(dim: int, cells: float) -> float:
    """The measured memory of one operator's solver."""
    if policy.factorises("state", cells / math.factorial(dim), dim):
        return memory.factorised(dim, cells, plane=30, space=20)
    return 100


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """On a grid of right angles, up to half the Laplacian's entries are zero but for rounding."""
    comm = matrix.comm.tompi4py()
    starts, columns, values = matrix.getValuesCSR()
    diagonal = np.abs(matrix.getDiagonal().array_r)
    smaller = np.minimum(np.repeat(diagonal, np.diff(starts)), fetch(comm, diagonal, columns))
    is_zero = np.abs(values) < SUM_ROUNDING * smaller
    if comm.allreduce(int(is_zero.sum())) < _WORTH_DROPPING * comm.allreduce(len(values)):
        return matrix
    rows = sparse.csr_array((values * ~is_zero, columns, starts), (len(diagonal), matrix.size[1]))
    rows.eliminate_zeros()
    sparser = from_rows(comm, rows, matrix.sizes[1])
    sparser.setOption(PETSc.Mat.Option.SYMMETRIC, is_marked_symmetric(matrix))
    return sparser
