"""Multigrid that gives way to a factorisation where it is slower than one, or fails.

Thin cells and a strongly anisotropic diffusion do that to it: point smoothers stall, and the
algebraic levels fill in. MUMPS's analysis tells what the factors of this very matrix would cost,
which for a plate is far less than for a cube with as many unknowns.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc

from paper_problems.solvers import memory
from paper_problems.solvers.linear import LinearSolver, Options
from paper_problems.solvers.multigrid import complexity, entries
from paper_problems.solvers.options import petsc_options

log = logging.getLogger(__name__)

#: Work is counted in iterations on the finest level alone. Where multigrid suits, it needs less.
_USUAL_WORK = 150
#: MUMPS does about this many operations in the time that an iteration spends on a matrix entry.
_FLOPS_PER_ENTRY = 100
#: MUMPS analyses on one rank, so larger systems are not even analysed.
_LARGEST = 3_000_000
#: The factors take at least this much for each unknown, even in the plane.
_LEAST_BYTES = 500
#: A user who sets one of these wants that solver, and no other.
_OWN_CHOICES = ("pc_type", "ksp_type", "ksp_max_it")


@dataclass
class Fallback:
    """What is known about factorising the matrices of one sparsity pattern.

    Attributes:
        options: Those of the factorisation.
        solves: About how many solves the factors of one matrix serve.
        work: Their share of its cost, once analysed. Infinite if they would not fit in memory.
        is_taken: Whether multigrid has given way.
    """

    options: Options
    solves: int = 1
    work: float | None = None
    is_taken: bool = False


class MultigridFirst(LinearSolver):
    """A `LinearSolver` with the options of multigrid, which turns into its `fallback` for good."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        defaults: Options,
        fallback: Fallback,
        *,
        preconditioner: PETSc.Mat | None = None,
        prepare: Callable[[PETSc.KSP], None] | None = None,
        accuracy: float | None = None,
    ) -> None:
        self.fallback = fallback
        if fallback.is_taken:
            super().__init__(_plain(matrix), prefix, fallback.options, accuracy=accuracy)
            return
        super().__init__(
            matrix,
            prefix,
            defaults,
            preconditioner=preconditioner,
            prepare=prepare,
            accuracy=accuracy,
        )

    def attempt(self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False) -> str | None:
        solve = partial(super().attempt, load, solution, transpose)
        fallback = self.fallback
        if fallback.is_taken or any(map(PETSc.Options(self.prefix).hasName, _OWN_CHOICES)):
            return solve()
        work = max(fallback.work or 0, _USUAL_WORK)
        failure = self._within(work, solve)
        if failure and fallback.work is None:
            fallback.work = _work_of_factors(self.matrix, fallback.options) / fallback.solves
            log.debug("a factorisation would cost as much as %.3g iterations", fallback.work)
            if fallback.work > work:
                failure = self._within(fallback.work, solve)
        if not failure:
            return None
        if fallback.work == math.inf:
            return f"{failure}, and a factorisation would not fit in memory"
        log.debug("%s; factorising instead", failure)
        fallback.is_taken = True
        self.ksp.destroy()
        super().__init__(
            _plain(self.matrix), self.prefix, fallback.options, accuracy=self._accuracy
        )
        return solve()

    def _within(self, work: float, solve: Callable[[], str | None]) -> str | None:
        """Solve with no more iterations than this work pays for."""
        ksp, limit = self.ksp, self.ksp.max_it
        with petsc_options({} if self._used else self._defaults, self.prefix):
            ksp.setUp()
        ksp.setTolerances(max_it=math.ceil(min(limit, work / complexity(ksp.pc))))
        failure = solve()
        ksp.setTolerances(max_it=limit)
        return failure


def _plain(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix without blocks, which PETSc's Cholesky factorisation does not take."""
    return matrix if matrix.block_size == 1 else matrix.convert("aij", PETSc.Mat())


def _work_of_factors(matrix: PETSc.Mat, options: Options) -> float:
    """The cost of a factorisation, or infinity if it would not fit in memory. Collective."""
    comm, size = matrix.comm.tompi4py(), matrix.size[0]
    if size > _LARGEST or not memory.has_room(comm, _LEAST_BYTES * size):
        return math.inf
    # With one megabyte to work in, MUMPS stops after its analysis.
    analysis = {**options, "mat_mumps_icntl_14": 20, "mat_mumps_icntl_23": 1}
    ksp = LinearSolver(_plain(matrix), "analysis_", analysis).ksp
    with petsc_options(analysis, "analysis_"):
        ksp.setUp()
    factors = ksp.pc.getFactorMatrix()
    megabytes, flops = factors.getMumpsInfog(17), factors.getMumpsRinfog(1)
    ksp.destroy()
    if not memory.has_room(comm, 1e6 * megabytes):
        return math.inf
    return flops / (_FLOPS_PER_ENTRY * entries(matrix))
