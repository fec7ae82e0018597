"""The optimality condition R(w) = w − project(−g(w)/ν) = 0, as SNES sees it."""

import logging

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError, Interrupted
from paper_problems.optimise import thresholds
from paper_problems.optimise.line_search import Iterate, step_length
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.step import Step, StepEquation, StepSolver
from paper_problems.solvers.blocks import product
from paper_problems.solvers.snes import CONVERGED, STEP_FAILED, Equations

log = logging.getLogger(__name__)


class FixedPoint(Equations):
    """The condition at one weight.

    Attributes:
        iterate: It follows that of SNES, so that the gradient needs no solve.
        counts: The Krylov iterations of each step.
        failure: What stopped the latest step. An exception must not pass through PETSc.
    """

    finds_own_steps = True

    def __init__(
        self, problem: LinearQuadraticProblem, steps: StepSolver, start: Iterate, tolerance: float
    ) -> None:
        self.iterate = start
        self.counts: list[int] = []
        self.failure: BaseException | None = None
        self._problem = problem
        self._steps = steps
        self._tolerance = tolerance
        self._step: Step | None = None
        self._last_inactive: PETSc.Vec | None = None

    def residual(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        if not x.equal(self.iterate.control):  # the user has chosen another line search
            gradient = self._problem.gradient(x)
            self.iterate = Iterate(self.iterate.controls, self.iterate.weight, x.copy(), gradient)
        result.waxpy(-1, self.iterate.projected, x)

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        return self.iterate.controls.mass  # SNES wants a matrix, but the steps need none

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Find the step δ, with δ = R on the active set and (νM + H) δ = νM R on the rest."""
        try:
            self._step = self._steps(self._step_equation(residual))
        except (ConvergenceError, InputError, Interrupted) as error:
            self._step = None
            self.failure = error
            result.set(0)
        else:
            self.counts.append(self._step.iterations)
            self._step.change.copy(result)

    def shorten(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        if self._step is None:
            return False
        length = step_length(self.iterate, self._step)
        step.scale(length)
        self.iterate = self.iterate.after(self._step, length)
        return True

    def verdict(self, snes: PETSc.SNES, residual_norm: float) -> int | None:
        PETSc.garbage_cleanup(snes.comm)
        log.debug("weight %.3g, Newton step %d", self.iterate.weight, snes.its + 1)
        if self.iterate.is_optimal(self._tolerance):
            return CONVERGED
        return STEP_FAILED if self.failure else None

    def _step_equation(self, residual: PETSc.Vec) -> StepEquation:
        controls = self.iterate.controls
        inactive = self.iterate.inactive
        weight = self.iterate.weight
        tolerance = thresholds.STEP_SHARE * self._tolerance * controls.norm(self.iterate.control)
        has_settled = self._last_inactive is not None and inactive.equal(self._last_inactive)
        if controls.is_bounded and not has_settled:
            tolerance = max(tolerance, thresholds.FORCING * controls.norm(residual))
        self._last_inactive = inactive
        inactive_part = inactive * residual
        load = weight * product(controls.mass, inactive_part)
        return StepEquation(inactive, weight, residual - inactive_part, load, tolerance)
