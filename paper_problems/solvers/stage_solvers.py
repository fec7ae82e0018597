"""The solvers for the stages of a sweep in time.

A matrix that does not change is factorised once, or gets its multigrid once. If they change, as
many get their own as there is room for. The others use a neighbour's, in a Krylov method.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, pairwise

import numpy as np
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.solvers import policy
from paper_problems.solvers.blocks import product
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.linear import LinearSolver
from paper_problems.solvers.multigrid import FACTORS_ON_EVERY_RANK
from paper_problems.solvers.options import EXACT, KRYLOV, Options
from paper_problems.solvers.rounding import with_random_signs
from paper_problems.solvers.symmetry import is_marked_symmetric

#: Takes a load and the vector for its solution, whether to transpose, and a tolerance that will do.
type StageSolver = Callable[[PETSc.Vec, PETSc.Vec, bool, float], None]

#: PETSc's own factors solve a small system many times as fast as those of MUMPS.
_OWN_FACTORS: Options = {"pc_type": "lu", "pc_factor_zeropivot": 0}
#: MUMPS and parallel factors each take some of MPI's communicators, of which there are only 2048.
_MOST_WITH_COMMUNICATOR = 48
#: A multigrid takes as long to set up as dozens of its iterations.
_MOST_MULTIGRIDS = 4
#: The factors of so many unknowns take about a GiB, by dimension.
_FACTORISED_UNKNOWNS = (10_000_000, 1_000_000, 200_000)


def stage_solvers(
    matrices: Sequence[PETSc.Mat], operator_of: Callable[[PETSc.Mat], EllipticOperator]
) -> list[StageSolver]:
    """One for each matrix. Collective."""
    groups = _groups(matrices, _room(operator_of(matrices[0])))
    solvers: list[StageSolver] = []
    for _, run in groupby(zip(groups, matrices, strict=True), lambda pair: pair[0]):
        similar = [matrix for _, matrix in run]
        operator = operator_of(similar[len(similar) // 2])
        if all(matrix is similar[0] for matrix in similar):
            solvers += [_own_solver(operator)] * len(similar)
        else:
            shared = _Shared(operator, all(map(is_marked_symmetric, similar)))
            solvers += [partial(shared.solve, matrix) for matrix in similar]
    return solvers


def _is_small(operator: EllipticOperator) -> bool:
    return policy.factorises("stage", operator.matrix.size[0], operator.dim)


def _small_factors(operator: EllipticOperator) -> Options:
    factors = _OWN_FACTORS if operator.matrix.comm.size == 1 else FACTORS_ON_EVERY_RANK
    return {"ksp_type": "preonly", **factors}


def _room(operator: EllipticOperator) -> int:
    """For how many matrices of this size."""
    if operator.is_iterative:
        return _MOST_MULTIGRIDS
    fitting = math.ceil(_FACTORISED_UNKNOWNS[operator.dim - 1] / max(operator.matrix.size[0], 1))
    if _is_small(operator) and operator.matrix.comm.size == 1:
        return fitting
    return min(fitting, _MOST_WITH_COMMUNICATOR)


def _groups(matrices: Sequence[PETSc.Mat], room: int) -> list[int]:
    """A rising number for each matrix. The matrices change by equally much within each group."""
    is_new = [False, *(later is not earlier for earlier, later in pairwise(matrices))]
    if sum(is_new) < room:
        return np.cumsum(is_new).tolist()
    changes = np.cumsum([0, *(_change(*pair) for pair in pairwise(matrices))])
    return np.minimum(room * changes // (changes[-1] or 1), room - 1).astype(int).tolist()


def _change(earlier: PETSc.Mat, later: PETSc.Mat) -> float:
    """About the largest relative change of a row."""
    if later is earlier:
        return 0
    sizes = abs(earlier.getDiagonal()) + abs(later.getDiagonal())
    probe = with_random_signs(0 * sizes + 1)
    return ((product(later, probe) - product(earlier, probe)) / sizes).norm(PETSc.NormType.INFINITY)


def _own_solver(operator: EllipticOperator) -> StageSolver:
    if _is_small(operator):
        return _Factors(operator.matrix, operator.prefix, _small_factors(operator)).solve

    def solve(load: PETSc.Vec, solution: PETSc.Vec, transpose: bool, rtol: float) -> None:
        operator(load, transpose, rtol).copy(solution)

    return solve


class _Factors(LinearSolver):
    """A check would take ten times as long as a small solve. So only the first one is checked."""

    _is_trusted = False

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool, rtol: float) -> None:
        if self._is_trusted:
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(load, solution)
            return
        if failure := self.attempt(load, solution, transpose, rtol):
            raise ConvergenceError(failure)
        is_exact = self.ksp.getType() == "preonly" and self.ksp.pc.getType() in EXACT
        self._is_trusted = is_exact and load.norm() > 0


class _Shared(LinearSolver):
    """A Krylov method for several matrices, with the factors or the multigrid of one."""

    def __init__(self, operator: EllipticOperator, are_symmetric: bool) -> None:
        self._preconditioner = operator.matrix
        if not are_symmetric:  # the preconditioner must then have a transpose of its own
            self._preconditioner = operator.matrix.copy()
            self._preconditioner.setOption(PETSc.Mat.Option.SYMMETRIC, False)
            operator = operator.with_matrix(self._preconditioner)
        options = _small_factors(operator) if _is_small(operator) else operator.options(0)
        options = {**options, **KRYLOV, "pc_use_amat": False}
        prepare = operator.hierarchy().attach if operator.is_iterative else None
        super().__init__(self._preconditioner, operator.prefix, options, prepare=prepare)
        self._are_symmetric = are_symmetric

    def solve(
        self, matrix: PETSc.Mat, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool, rtol: float
    ) -> None:
        self._matrix = matrix
        self.ksp.setOperators(matrix, self._preconditioner)
        if failure := self.attempt(load, solution, transpose and not self._are_symmetric, rtol):
            raise ConvergenceError(failure)
