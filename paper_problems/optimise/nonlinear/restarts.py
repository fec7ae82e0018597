"""What to try if the outer steps find no minimum: round kinks, leave a saddle, start anew."""

import logging
from collections.abc import Iterator
from dataclasses import replace

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.method import Infeasible
from paper_problems.optimise.nonlinear.method import SequentialQuadratic
from paper_problems.optimise.nonlinear.problem import NonlinearProblem, Start
from paper_problems.optimise.optimiser import Settings
from paper_problems.optimise.problem import Optimum, state_range

log = logging.getLogger(__name__)


class NonlinearOptimiser:
    """Like an `Optimiser`. Each of the `starts` is only made once those before it have failed."""

    def __init__(
        self, problem: NonlinearProblem, starts: Iterator[Start], settings: Settings
    ) -> None:
        self._problem = problem
        self._method = SequentialQuadratic(problem, next(starts), settings)
        self._others = (SequentialQuadratic(problem, start, settings) for start in starts)

    @property
    def settings(self) -> Settings:
        return self._method.settings

    @property
    def hessian_size(self) -> float:
        return self._method.hessian_size

    def ambiguity(self, optimum: Optimum, weight: float) -> str | None:
        return self._method.ambiguity(optimum, weight)

    def solve(self, weight: float, tolerance: float) -> Optimum:
        """A local optimum, or else the last iterate that comes nearest to solving the equation.

        Raises:
            Infeasible: If there is no optimum, and some start has ended beyond the state's bounds.
        """
        misses = []
        failures = []
        while True:
            try:
                optimum = self._from_latest(weight, tolerance)
                if not optimum.failure:
                    return optimum
                failures.append(optimum)
            except Infeasible as error:
                misses.append(error.miss)
            self._problem.width = 0
            if (other := next(self._others, None)) is None:
                break
            log.info("no optimum near that start; trying another")
            self._method = other
        if misses:
            raise Infeasible(min(misses))
        return min(failures, key=lambda failure: failure.residual or 0)

    def _from_latest(self, weight: float, tolerance: float) -> Optimum:
        """Where a coefficient may jump, even convergence proves nothing: the gradient misses it."""
        problem = self._problem
        if problem.width:  # from another weight
            problem.width = 0
            self._method.start_again()
        optimum = self._past_saddles(self._method.solve(weight, tolerance), weight, tolerance)
        is_doubtful = problem.may_jump or (problem.has_kinks and optimum.failure)
        if not is_doubtful:
            return optimum
        size = optimum.state.norm(PETSc.NormType.INFINITY)
        width = thresholds.FIRST_WIDTH * (
            state_range(optimum.state) + thresholds.FIRST_WIDTH * size
        )
        if not self._is_changed_by(width, optimum):
            return optimum
        return self._with_rounded_kinks(optimum, width, weight, tolerance)

    def _past_saddles(self, optimum: Optimum, weight: float, tolerance: float) -> Optimum:
        """A start beside a saddle counts only if it leads to a lower cost."""
        for _ in range(thresholds.SADDLES):
            start = None if optimum.failure else self._method.beside_saddle(optimum, weight)
            if start is None:
                break
            log.info("this is a saddle; starting again beside it")
            try:
                method = SequentialQuadratic(self._problem, start, self.settings)
                other = method.solve(weight, tolerance)
            except (ConvergenceError, Infeasible):
                break
            if other.failure or method.cost(weight) >= (1 - tolerance) * self._method.cost(weight):
                break
            self._method = method
            optimum = _after(optimum, other)
        return optimum

    def _with_rounded_kinks(
        self, sharp: Optimum, width: float, weight: float, tolerance: float
    ) -> Optimum:
        """The optimum for the narrowest width that gives one. The problem keeps that width."""
        problem = self._problem
        failure = sharp.failure or "a coefficient jumps, and no optimum was found with that rounded"
        best = replace(sharp, failure=failure)
        best_width = 0.0
        for _ in range(thresholds.WIDTHS):
            log.info("rounding the coefficients' kinks over ±%.2g", width)
            problem.width = width
            try:
                self._method.start_again()
                optimum = self._method.solve(weight, tolerance)
            except ConvergenceError:  # the rounded coefficient has no value at the iterate
                break
            if optimum.failure:
                break
            best = _after(best, optimum)
            best_width = width if self._is_changed_by(width, optimum) else 0
            if best_width == 0:
                break
            width /= thresholds.WIDTH_FACTOR
        problem.width = best_width
        self._method.start_again(Start(best.state, best.control))
        return best

    def _is_changed_by(self, width: float, optimum: Optimum) -> bool:
        """Whether this width changes the equation at its state. The width is 0 afterwards."""
        problem = self._problem
        try:
            problem.width = width
            rounded = problem.residual(optimum.state, optimum.control)
            problem.width = 0
            return not rounded.equal(problem.residual(optimum.state, optimum.control))
        except ConvergenceError:
            problem.width = 0
            return True


def _after(earlier: Optimum, later: Optimum) -> Optimum:
    """The later one, with the steps of both."""
    counts = earlier.inner_iterations + later.inner_iterations
    history = [*earlier.history, *later.history]
    return replace(later, history=history, inner_iterations=counts, iterations=len(counts))
