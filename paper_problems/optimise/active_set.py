"""A semismooth Newton method for a problem with bounds on the control.

SNES solves the equation of `fixed_point`. With full steps that is the primal-dual active set
method, which can cycle for a small weight. `line_search` prevents that, and continuation in the
weight keeps its steps long.
"""

import math
from dataclasses import replace

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError, Interrupted
from paper_problems.optimise import thresholds
from paper_problems.optimise.fixed_point import FixedPoint
from paper_problems.optimise.line_search import Iterate
from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum
from paper_problems.optimise.step import StepEquation, StepSolver
from paper_problems.solvers.blocks import product
from paper_problems.solvers.rounding import SOLVE_ROUNDING
from paper_problems.solvers.snes import solve_by_snes

_DEFAULTS = {"snes_linesearch_type": "basic", "snes_max_funcs": 10_000}


class Newton:
    """Minimises a problem at one weight after another. Each solve starts from the last.

    Attributes:
        steps: Solves the linear system of each step.
        counts: The Krylov iterations of all steps so far.
    """

    def __init__(
        self,
        problem: LinearQuadraticProblem,
        steps: StepSolver,
        prefix: str,
        max_steps: int = thresholds.MAX_STEPS,
    ) -> None:
        problem.require_projectable()
        self.problem = problem
        self.steps = steps
        zero = problem.controls.constant(0)  # the optimum for an infinite weight
        self.iterate = Iterate(problem.controls, math.inf, zero, problem.gradient_at_zero)
        self._prefix = prefix
        self._options = {**_DEFAULTS, "snes_max_it": max_steps}
        self.counts: list[int] = []

    def start_at(self, control: PETSc.Vec, weight: float) -> None:
        """Take this control for the solution at this weight."""
        gradient = self.problem.gradient(control)
        self.iterate = Iterate(self.problem.controls, weight, control, gradient)

    def solve_unchecked(self, weight: float, tolerance: float) -> tuple[PETSc.Vec, str | None]:
        """The control as the updated gradient has it, and why the solve failed if it did."""
        for larger in self._weights_down_to(weight):
            self._run(larger, thresholds.START_TOLERANCE)  # a failure here decides nothing
        failure = self._run(weight, tolerance)
        return self.problem.controls.clip(self.iterate.control.copy()), failure

    def solve(self, weight: float, tolerance: float) -> Optimum:
        """The optimum, checked by fresh state and adjoint solves. It counts all steps so far."""
        is_inexact = self.problem.operator.is_iterative and tolerance < thresholds.INEXACT_GRADIENT
        if is_inexact and self.iterate.weight != weight:
            rough, _ = self.solve_unchecked(weight, thresholds.INEXACT_GRADIENT)
            self.start_at(rough, weight)
        optimum = self._evaluated(*self.solve_unchecked(weight, tolerance))
        return self._checked(optimum, weight, tolerance)

    def _checked(self, optimum: Optimum, weight: float, tolerance: float) -> Optimum:
        """The optimum, corrected until its fresh gradient confirms it.

        H/ν magnifies the rounding in that gradient, so a good control may never be confirmed. It
        is then enough that a correction is within the tolerance, or stalls at that rounding.
        """
        last_change = math.inf
        for count in range(thresholds.CORRECTIONS + 1):
            gradient = self.problem.on_control(optimum.adjoint)
            fresh = Iterate(self.problem.controls, weight, optimum.control, gradient)
            if optimum.failure or fresh.is_optimal(thresholds.FRESH_SLACK * tolerance):
                return optimum
            if count == thresholds.CORRECTIONS:
                break
            corrected = self._evaluated(*self._corrected(fresh, tolerance))
            change = self.iterate.distance(fresh)
            control_size, state_size = self._sizes(corrected, weight)
            if _has_stalled(last_change, change, control_size + state_size):
                # A correction that has grown has only added noise.
                better = corrected if change < last_change else optimum
                return self._evaluated(better.control, corrected.failure)
            if change <= tolerance * control_size + SOLVE_ROUNDING * state_size:
                return corrected
            optimum = corrected
            last_change = change
        failure = f"the control still changes after {thresholds.CORRECTIONS} corrections"
        return replace(optimum, failure=failure)

    def _sizes(self, optimum: Optimum, weight: float) -> tuple[float, float]:
        """Those of the control and of the state, in the cost's two norms."""
        control_size = math.sqrt(weight * self.problem.controls.square(optimum.control))
        return control_size, math.sqrt(self.problem.squared_observation(optimum.state))

    def _evaluated(self, control: PETSc.Vec, failure: str | None) -> Optimum:
        state = self.problem.state(control)
        adjoint = self.problem.adjoint(state)
        counts = list(self.counts)
        return Optimum(control, state, adjoint, self.steps.method, len(counts), counts, failure)

    def _corrected(self, fresh: Iterate, tolerance: float) -> tuple[PETSc.Vec, str | None]:
        """Solve again from a fresh gradient. The first step keeps the active set despite noise."""
        controls = self.problem.controls
        equation = StepEquation(
            inactive=self.iterate.inactive,
            weight=fresh.weight,
            active_part=controls.constant(0),
            load=fresh.weight * product(controls.mass, fresh.control) + fresh.gradient,
            tolerance=thresholds.STEP_SHARE * tolerance * controls.norm(fresh.control),
        )
        try:
            step = self.steps(equation)
        except ConvergenceError as error:
            return fresh.control, str(error)
        self.counts.append(step.iterations)
        self.iterate = fresh.after(step)
        return self.solve_unchecked(fresh.weight, tolerance)

    def _weights_down_to(self, weight: float) -> list[float]:
        """The larger weights to solve for first."""
        factor = thresholds.WEIGHT_FACTOR
        if not self.problem.controls.is_bounded or self.iterate.weight <= factor * weight:
            return []
        small = thresholds.SMALL_WEIGHT * self.problem.hessian_size
        first = min(small, self.iterate.weight / factor)
        count = math.ceil(math.log10(first / weight) / math.log10(factor)) if first > weight else 0
        return [weight * float(factor) ** power for power in range(count, 0, -1)]

    def _run(self, weight: float, tolerance: float) -> str | None:
        start = replace(self.iterate, weight=weight)
        equations = FixedPoint(self.problem, self.steps, start, tolerance)
        outcome = solve_by_snes(equations, start.control.copy(), self._prefix, self._options)
        self.iterate = equations.iterate
        self.counts += equations.counts
        if isinstance(equations.failure, InputError | Interrupted):
            raise equations.failure
        if outcome.failure and equations.failure:
            return str(equations.failure)
        return outcome.failure


def _has_stalled(last_change: float, change: float, size: float) -> bool:
    """Whether the corrections have come down to the rounding of the PDE solves."""
    is_tiny = min(last_change, change) <= thresholds.STALLED_SIZE * size
    return is_tiny and change > thresholds.STALLED * last_change
