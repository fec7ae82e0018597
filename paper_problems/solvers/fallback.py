"""Multigrid that gives way to a factorisation where it is slower than one, or fails.

Thin cells and a strongly anisotropic diffusion do that to it: point smoothers stall, and the
algebraic levels fill in. MUMPS's analysis tells what the factors of this very matrix would cost,
which for a plate is far less than for a cube with as many unknowns.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from petsc4py import PETSc

from paper_problems.solvers import memory
from paper_problems.solvers.linear import LinearSolver, Solver
from paper_problems.solvers.multigrid import complexity, entries
from paper_problems.solvers.options import Options

log = logging.getLogger(__name__)

#: Work is counted in iterations on the finest level. A multigrid that suits needs less than this.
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

    def solver(self, matrix: PETSc.Mat, prefix: str, accuracy: float | None) -> LinearSolver:
        return LinearSolver(_without_blocks(matrix), prefix, self.options, accuracy=accuracy)


class MultigridFirst(Solver):
    """Solves by `multigrid` until that has become too slow, and from then on by its `fallback`."""

    def __init__(self, multigrid: LinearSolver, fallback: Fallback) -> None:
        self._current = multigrid
        self._fallback = fallback

    @property
    def matrix(self) -> PETSc.Mat:
        return self._current.matrix

    @property
    def iterations(self) -> int:
        return self._current.iterations

    def attempt(
        self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False, rtol: float = 0
    ) -> str | None:
        def solve() -> str | None:
            return self._current.attempt(load, solution, transpose, rtol)

        fallback = self._fallback
        database = PETSc.Options(self._current.prefix)
        if fallback.is_taken or any(map(database.hasName, _OWN_CHOICES)):
            return solve()
        work = max(fallback.work or 0, _USUAL_WORK)
        with _spending(self._current, work):
            failure = solve()
        if failure and fallback.work is None:
            fallback.work = _work_of_factors(self.matrix, fallback.options) / fallback.solves
            log.debug("a factorisation would cost as much as %.3g iterations", fallback.work)
            if fallback.work > work:
                with _spending(self._current, fallback.work):
                    failure = solve()
        if not failure:
            return None
        if fallback.work == math.inf:
            return f"{failure}, and a factorisation would not fit in memory"
        log.debug("%s; factorising instead", failure)
        self._give_way()
        return solve()

    def transposed_solves(self, loads: PETSc.Mat) -> PETSc.Mat:
        return self._current.transposed_solves(loads)

    def _give_way(self) -> None:
        multigrid = self._current
        multigrid.destroy()
        self._current = self._fallback.solver(self.matrix, multigrid.prefix, multigrid.accuracy)
        self._fallback.is_taken = True


@contextmanager
def _spending(multigrid: LinearSolver, work: float) -> Iterator[None]:
    """Allow each solve no more iterations than this work pays for."""
    multigrid.set_up()
    ksp = multigrid.ksp
    limit = ksp.max_it
    ksp.setTolerances(max_it=math.ceil(min(limit, work / complexity(ksp.pc))))
    yield
    ksp.setTolerances(max_it=limit)


def _without_blocks(matrix: PETSc.Mat) -> PETSc.Mat:
    """PETSc's Cholesky factorisation takes no matrix of blocks."""
    return matrix if matrix.block_size == 1 else matrix.convert("aij", PETSc.Mat())


def _work_of_factors(matrix: PETSc.Mat, options: Options) -> float:
    """The cost of a factorisation, or infinity if it would not fit in memory. Collective."""
    comm = matrix.comm.tompi4py()
    size = matrix.size[0]
    if size > _LARGEST or not memory.has_room(comm, _LEAST_BYTES * size):
        return math.inf
    # With one megabyte to work in, MUMPS stops after its analysis.
    analysis = {**options, "mat_mumps_icntl_14": 20, "mat_mumps_icntl_23": 1}
    solver = LinearSolver(_without_blocks(matrix), "analysis_", analysis)
    solver.set_up()
    factors = solver.ksp.pc.getFactorMatrix()
    megabytes = factors.getMumpsInfog(17)
    flops = factors.getMumpsRinfog(1)
    solver.destroy()
    if not memory.has_room(comm, 1e6 * megabytes):
        return math.inf
    return flops / (_FLOPS_PER_ENTRY * entries(matrix))
