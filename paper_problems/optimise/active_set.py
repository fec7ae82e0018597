"""A semismooth Newton method for `BoundedProblem`, driven by PETSc's SNES.

SNES solves R(w) = w − project(−s(w)/ν) = 0. With full steps that is the primal-dual active set
method, which can cycle for small ν; `line_search` prevents that. The steps are `newton_step`'s.
"""

import logging
import math

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise.line_search import Iterate, step_length
from paper_problems.optimise.newton_step import NewtonStep, StepSystem
from paper_problems.optimise.problem import Optimum
from paper_problems.solvers.blocks import product
from paper_problems.solvers.linear import snes_outcome
from paper_problems.solvers.options import petsc_options

log = logging.getLogger(__name__)

_REASON = PETSc.SNES.ConvergedReason
_DEFAULTS = {"snes_max_it": 200, "snes_linesearch_type": "basic", "snes_max_funcs": 10_000}
#: Below this share of ‖H‖, the weight is approached from above, in factors of ten.
_SMALL_WEIGHT = 1e-4
_CORRECTIONS = 8
#: Inexact PDE solves leave errors of about this size in the slope, which is then taken afresh.
_INEXACT = 1e-3


class Newton:
    """Minimises the problem of `system`, which solves for each step."""

    def __init__(self, system: StepSystem, prefix: str) -> None:
        self.system, self.prefix = system, prefix
        self.problem = problem = system.problem
        zero = problem.controls.constant(0)
        self.iterate = Iterate(problem.controls, math.inf, zero, problem.slope_at_zero)

    def start_at(self, control: PETSc.Vec, weight: float) -> None:
        """Take this control for the solution at this weight."""
        self.iterate = Iterate(self.problem.controls, weight, control, self.problem.slope(control))

    def approach(self, weight: float, tolerance: float) -> tuple[PETSc.Vec, str | None]:
        """An unchecked control, and why it failed if it did. Starts from the last one, or zero."""
        for larger in self._weights_down_to(weight):
            self._run(larger, 1e-2)  # only a start: a failure here decides nothing
        failure = self._run(weight, tolerance)
        return self.problem.controls.clip(self.iterate.control.copy()), failure

    def solve(self, weight: float, tolerance: float) -> Optimum:
        """`approach`, checked by fresh state and adjoint solves. The counts add up.

        Where H/ν magnifies the rounding in those, the check is that one more correction is small.
        """
        problem, controls = self.problem, self.problem.controls
        if problem.is_iterative and tolerance < _INEXACT and self.iterate.weight != weight:
            self.start_at(self.approach(weight, _INEXACT)[0], weight)
        control, failure = self.approach(weight, tolerance)
        changes, is_settled = [math.inf], False
        while True:
            state, adjoint = problem.state_and_adjoint(control)
            fresh = Iterate(controls, weight, control, problem.on_control(adjoint))
            if (
                failure
                or is_settled
                or controls.is_optimal(control, fresh.projected, 2 * tolerance)
            ):
                break
            if len(changes) > _CORRECTIONS:
                failure = f"the control still changes after {_CORRECTIONS} corrections"
                break
            try:
                self._correct(fresh, tolerance)
            except ConvergenceError as error:
                failure = str(error)
                break
            control, failure = self.approach(weight, tolerance)
            changes.append(self.iterate.distance(fresh))
            size = math.sqrt(weight * controls.square(control))
            seen = math.sqrt(abs(state.dot(product(problem.observation, state))))
            is_rounding = changes[-2] / 2 < changes[-1] <= 1e-6 * (size + seen)
            is_settled = is_rounding or changes[-1] <= tolerance * size + 1e-13 * seen
            if changes[-2] <= min(changes[-1], 1e-5 * (size + seen)):  # rounding feeds on itself
                control, is_settled = fresh.control, True
        counts = list(self.system.iterations)
        return Optimum(control, state, adjoint, self.system.method, len(counts), counts, failure)

    def _correct(self, fresh: Iterate, tolerance: float) -> None:
        """One step from a fresh slope, but on the active set found, which its noise would upset."""
        controls, weight = self.problem.controls, fresh.weight
        gradient = weight * product(controls.mass, fresh.control) + fresh.slope
        enough = 0.1 * tolerance * controls.norm(fresh.control)
        step = self.system.solve(
            self.iterate.inactive, weight, controls.constant(0), gradient, enough
        )
        self.iterate = fresh.moved(-1, *step)

    def _weights_down_to(self, weight: float) -> list[float]:
        if not self.problem.controls.is_bounded or self.iterate.weight <= 10 * weight:
            return []
        small = min(_SMALL_WEIGHT * self.problem.typical_curvature, self.iterate.weight / 10)
        count = math.ceil(math.log10(small / weight)) if small > weight else 0
        return [weight * 10.0**power for power in range(count, 0, -1)]

    def _run(self, weight: float, tolerance: float) -> str | None:
        problem, controls = self.problem, self.problem.controls
        self.iterate = Iterate(controls, weight, self.iterate.control, self.iterate.slope)
        inverse = NewtonStep(self.system, lambda: self.iterate, tolerance)

        def residual(_: PETSc.SNES, control: PETSc.Vec, result: PETSc.Vec) -> None:
            if not control.equal(self.iterate.control):  # the user has chosen another line search
                self.start_at(control.copy(), weight)
            result.waxpy(-1, self.iterate.projected, control)

        def damp(_: PETSc.Vec, step: PETSc.Vec) -> bool:
            length = step_length(self.iterate, step, inverse.curvature)
            step.scale(length)
            self.iterate = self.iterate.moved(-1, step, length * inverse.curvature)
            return True

        def test(snes: PETSc.SNES, step: int, _: object) -> int:
            PETSc.garbage_cleanup(snes.comm)
            log.debug("weight %.3g, Newton step %d", weight, step + 1)
            if controls.is_optimal(self.iterate.control, self.iterate.projected, tolerance):
                return _REASON.CONVERGED_FNORM_RELATIVE
            if inverse.failure:
                return _REASON.DIVERGED_LINEAR_SOLVE
            return _REASON.DIVERGED_MAX_IT if step >= snes.max_it else _REASON.CONVERGED_ITERATING

        snes = PETSc.SNES().create(controls.mass.comm)
        snes.setOptionsPrefix(self.prefix)
        snes.setFunction(residual, controls.constant(0))
        snes.setJacobian(lambda *_: None, problem.controls.mass)  # the step needs no matrix
        snes.ksp.setOptionsPrefix(self.prefix + "snes_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(inverse)
        snes.setLineSearchPreCheck(damp)
        snes.setConvergenceTest(test)
        with petsc_options(_DEFAULTS, self.prefix):
            snes.setFromOptions()
        snes.solve(None, self.iterate.control.copy())
        _, failure = snes_outcome(snes)
        if isinstance(inverse.failure, ValueError):
            raise inverse.failure
        return failure and str(inverse.failure or failure)
