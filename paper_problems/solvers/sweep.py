"""The matrix of an equation in time. A sweep forward inverts it, and one backward its transpose.

Its row for the stage k is

    matrices[k] y[k] − masses[k] Σ before[k, l] y[l],    with l < k.
"""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from paper_problems.errors import ConvergenceError
from paper_problems.solvers import interruption, policy
from paper_problems.solvers.coupled import CoupledMultigrid
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.multigrid import Hierarchy
from paper_problems.solvers.options import Options
from paper_problems.solvers.space_time import Blocks, assembled, by_time, repeated, stacked
from paper_problems.solvers.stage_solvers import StageSolver, stage_solvers

log = logging.getLogger(__name__)

#: From this many unknowns in space on, a sweep shows its progress.
_LONG = 20_000
#: The coarsest level has all times, and so must be far smaller in space than a stationary one.
_COARSEST = 30


class Sweep:
    """An operator for the vectors of `space_time`. All methods are collective.

    Args:
        operator_of: Gives a stage's matrix its solvers.

    Attributes:
        stages_per_step: Only the last stage of a step has a say in the later steps.
    """

    def __init__(
        self,
        matrices: Sequence[PETSc.Mat],
        masses: Sequence[PETSc.Mat],
        before: sparse.csr_array,
        stages_per_step: int,
        operator_of: Callable[[PETSc.Mat], EllipticOperator],
    ) -> None:
        self.stages = len(matrices)
        self.stages_per_step = stages_per_step
        self._matrices = matrices
        self._masses = masses
        self._before = before
        self._operator_of = operator_of
        self._comm = matrices[0].comm.tompi4py()
        self._in_space = operator_of(matrices[0])
        self.is_iterative = self._in_space.is_iterative

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        interruption.check(self._comm)
        PETSc.garbage_cleanup(self._comm)  # in parallel, dropped vectors of all times wait for this
        if load.norm() == 0:
            return 0 * load
        rows = by_time(load, self.stages)
        sweep = self._backward if transpose else self._forward
        sweep(rows, rtol / self.stages)  # the stages' errors add up
        solution = stacked(self._comm, rows)
        if not solution.norm() < math.inf:
            raise ConvergenceError("the state grows beyond all bounds in time")
        return solution

    def without_history(self) -> "Sweep":
        """The operator whose stages all start from zero. It shares the solvers."""
        nothing = sparse.csr_array(self._before.shape)
        other = Sweep(
            self._matrices, self._masses, nothing, self.stages_per_step, self._operator_of
        )
        other._solvers = self._solvers
        return other

    @cached_property
    def matrix(self) -> PETSc.Mat:
        diagonal = Blocks(self._matrices, sparse.eye_array(self.stages))
        return assembled(diagonal, Blocks(self._masses, -self._before))

    @property
    def factorises_coupled(self) -> bool:
        return policy.factorises_in_time(self._matrices[0].size[0], self.stages, self._in_space.dim)

    def coupled(
        self, *, is_iterative: bool = True, smoother: Options | None = None
    ) -> CoupledMultigrid:
        """Multigrid, or else factorisations, for state and adjoint at all times together.

        Its levels are coarser in space alone. The smoother follows each vertex through time.
        """
        hierarchy = None
        if is_iterative:
            in_space = self._in_space.hierarchy().completed(self._matrices[0], _COARSEST)
            ones = np.ones(self.stages)
            hierarchy = Hierarchy(tuple(repeated(step, ones) for step in in_space.prolongations))
        return CoupledMultigrid(self.matrix, self._in_space.dim + 1, hierarchy, smoother or {})

    @cached_property
    def _solvers(self) -> list[StageSolver]:
        return stage_solvers(self._matrices, self._operator_of)

    @cached_property
    def _earlier(self) -> list[tuple[NDArray, NDArray]]:
        """For each stage, those that it starts from, and their factors."""
        splits = self._before.indptr[1:-1]
        stages, factors = (
            np.split(self._before.indices, splits),
            np.split(self._before.data, splits),
        )
        return list(zip(stages, factors, strict=True))

    def _forward(self, rows: NDArray, rtol: float) -> None:
        """Each stage's load gives way to its solution."""
        solution, load = self._matrices[0].createVecs()
        before = solution.duplicate()
        for stage, (earlier, factors) in enumerate(self._earlier):
            self._show("forward", stage)
            before.array = factors @ rows[earlier]
            load.array = rows[stage]
            self._masses[stage].multAdd(before, load, load)
            self._solvers[stage](load, solution, False, rtol)
            rows[stage] = solution.array_r

    def _backward(self, rows: NDArray, rtol: float) -> None:
        solution, load = self._matrices[0].createVecs()
        for stage in reversed(range(self.stages)):
            self._show("backward", stage)
            load.array = rows[stage]
            self._solvers[stage](load, solution, True, rtol)
            rows[stage] = solution.array_r
            self._masses[stage].multTranspose(solution, load)
            earlier, factors = self._earlier[stage]
            rows[earlier] += factors[:, None] * load.array_r

    @cached_property
    def _is_long(self) -> bool:
        return self._matrices[0].size[0] > _LONG

    def _show(self, direction: str, stage: int) -> None:
        if self._is_long:
            count = self.stages_per_step
            log.debug(
                "%s in time: step %d of %d", direction, stage // count + 1, self.stages // count
            )
