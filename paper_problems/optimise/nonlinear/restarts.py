"""What to try if the outer steps find no minimum: round kinks, leave a saddle, start anew."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.method import Infeasible
from paper_problems.optimise.nonlinear.method import SequentialQuadratic
from paper_problems.optimise.nonlinear.problem import NonlinearProblem, Start
from paper_problems.optimise.nonlinear.widths import first_width, narrowed, rounded_rows
from paper_problems.optimise.optimiser import Settings
from paper_problems.optimise.problem import Optimum

log = logging.getLogger(__name__)

_SADDLE = (
    "the optimum may be a saddle: the cost seems to curve down from it, but no better one was "
    "found. Try a `guess` that is less symmetric"
)


class _Found(NamedTuple):
    cost: float
    optimum: Optimum
    method: SequentialQuadratic
    width: float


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

    def last_iterate(self, weight: float) -> Optimum:
        return self._method.last_iterate(weight)

    def solve(self, weight: float, tolerance: float) -> Optimum:
        """A local optimum, or else the last iterate that comes nearest to solving the equation.

        An unstable state is a sign of several solutions. So then too, the other starts are tried.

        Raises:
            Infeasible: If there is no optimum, and some start has ended beyond the state's bounds.
        """
        problem = self._problem
        misses = []
        failures = []
        found = []
        while True:
            try:
                optimum = self._from_latest(weight, tolerance)
                if optimum.failure:
                    failures.append(optimum)
                else:
                    cost = self._method.cost(weight)
                    found.append(_Found(cost, optimum, self._method, problem.width))
                    if problem.is_stable(optimum.state):
                        break
            except Infeasible as error:
                misses.append(error.miss)
            problem.width = 0
            if (other := next(self._others, None)) is None:
                break
            log.info("no stable optimum near that start; trying another")
            self._method = other
        if found:
            _, optimum, self._method, problem.width = min(found, key=lambda each: each.cost)
            return optimum
        if misses:
            raise Infeasible(min(misses))
        return min(failures, key=lambda failure: failure.residual or 0)

    def _from_latest(self, weight: float, tolerance: float) -> Optimum:
        """Where a coefficient may jump, even convergence proves nothing: the gradient misses it."""
        problem = self._problem
        if problem.width:  # from another weight
            problem.width = 0
            self._method.start_again()
        optimum = self._past_saddles(self._on_true_branch(weight, tolerance), weight, tolerance)
        if optimum.failure and problem.has_kinks:
            point = Start(optimum.state, optimum.control)
            must_round = rounded_rows(problem, point, first_width(point.state)).sum() > 0
        else:
            must_round = problem.spans_jump(optimum.state)
        return self._with_rounded_kinks(optimum, weight, tolerance) if must_round else optimum

    def _on_true_branch(self, weight: float, tolerance: float) -> Optimum:
        optimum = self._method.solve(weight, tolerance)
        for _ in range(thresholds.BRANCH_RESTARTS):
            reached = None if optimum.failure else self._problem.reached_instead(optimum.state)
            if reached is None:
                return optimum
            log.info("that control leads to another state; starting again there")
            self._method.start_again(Start(reached, optimum.control))
            optimum = _after(optimum, self._method.solve(weight, tolerance))
        return optimum

    def _past_saddles(self, optimum: Optimum, weight: float, tolerance: float) -> Optimum:
        """A start beside a saddle counts only if it leads to a lower cost."""
        if optimum.failure:
            return optimum
        with suppress(ConvergenceError, Infeasible):
            for _ in range(thresholds.SADDLES):
                start = self._method.beside_saddle(optimum, weight)
                if start is None:
                    return optimum
                log.info("this is a saddle; starting again beside it")
                method = SequentialQuadratic(self._problem, start, self.settings)
                other = method.solve(weight, tolerance)
                enough = (1 - tolerance) * self._method.cost(weight)
                if other.failure or method.cost(weight) >= enough:
                    break
                self._method = method
                optimum = _after(optimum, other)
        return replace(optimum, remarks=[_SADDLE])

    def _with_rounded_kinks(self, sharp: Optimum, weight: float, tolerance: float) -> Optimum:
        failure = sharp.failure or "a coefficient jumps, and no optimum was found with that rounded"
        best = replace(sharp, failure=failure)

        def solve(start: Start) -> Start:
            nonlocal best
            self._method.start_again(start)
            try:
                optimum = self._method.solve(weight, tolerance)
            except Infeasible as error:  # that says nothing of the equation itself
                raise ConvergenceError(str(error)) from None
            if optimum.failure:
                raise ConvergenceError(optimum.failure)
            best = _after(best, optimum)
            return Start(best.state, best.control)

        narrowed(self._problem, Start(sharp.state, sharp.control), solve)
        self._method.start_again(Start(best.state, best.control))
        return best


def _after(earlier: Optimum, later: Optimum) -> Optimum:
    """The later one, with the steps of both."""
    counts = earlier.inner_iterations + later.inner_iterations
    history = [*earlier.history, *later.history]
    return replace(later, history=history, inner_iterations=counts, iterations=len(counts))
