"""The line search of the outer steps. Its iterates need not solve the equation.

So they are judged by a merit: the cost, plus the equation's residual and the violation of the
state's bounds, each at a price above its multiplier. A step that solves a convex linearised
problem then leads downhill (Han, 1977, and Powell, 1978).
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.newton import StateSolver
from paper_problems.optimise.nonlinear.problem import (
    Linearisation,
    NonlinearProblem,
    OutsideDomain,
)
from paper_problems.optimise.problem import Optimum, largest_violation, state_range
from paper_problems.solvers.blocks import like


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state and an admissible control. Its properties are collective, and may raise."""

    problem: NonlinearProblem
    state: PETSc.Vec
    control: PETSc.Vec

    @cached_property
    def residual(self) -> PETSc.Vec:
        return self.problem.residual(self.state, self.control)

    @cached_property
    def squared_misfit(self) -> float:
        return self.problem.squared_misfit(self.state)

    @cached_property
    def linearisation(self) -> Linearisation:
        return self.problem.linearised(self.state)

    @cached_property
    def error(self) -> float:
        """By how much Newton's method would still correct the state."""
        operator = self.linearisation.problem.operator
        correction = operator(self.residual, rtol=thresholds.SCALE_TOLERANCE)
        return correction.norm(PETSc.NormType.INFINITY)

    def cost(self, weight: float) -> float:
        return self.squared_misfit / 2 + self.problem.controls.cost(self.control, weight)


@dataclass(frozen=True)
class Prices:
    """Those of each row's residual, and of the largest violation."""

    residual: PETSc.Vec
    violation: float

    @classmethod
    def of(cls, optimum: Optimum, earlier: Self | None, may_fall: bool) -> Self:
        """They rise at once, but fall only part of the way. Falling prices let steps cycle."""
        sizes = abs(optimum.adjoint)
        # Where the adjoint vanishes, the equation must still be solved.
        residual = thresholds.PRICE_FACTOR * (sizes + sizes.sum() / max(sizes.size, 1))
        forces = sum(float(np.sum(force)) for force in optimum.forces)
        violation = thresholds.PRICE_FACTOR * sizes.comm.tompi4py().allreduce(forces)
        if earlier is None:
            return cls(residual, violation)
        share = thresholds.PRICE_FALL if may_fall else 0
        lowest = earlier.residual + share * (residual - earlier.residual)
        residual = like(residual, np.maximum(residual.array_r, lowest.array_r))
        lowest_violation = earlier.violation + share * (violation - earlier.violation)
        return cls(residual, max(violation, lowest_violation))


@dataclass
class LineSearch:
    """From an iterate towards the `optimum` of a `model` there. All methods are collective.

    Attributes:
        tolerance: That of the optimum. The merit may rise by this share of itself.
        obstacle: Why the shortest step that failed has left the coefficients' domain, if it has.
    """

    start: Iterate
    model: Linearisation
    optimum: Optimum
    prices: Prices
    weight: float
    tolerance: float
    obstacle: str | None = None

    def step(self, shortest: float) -> tuple[Iterate, float] | None:
        """The next iterate and the share of the way to it, if the merit falls along that way."""
        if self._slope > self._rounding:
            return None
        length = 1.0
        while length >= shortest:
            PETSc.garbage_cleanup(self.start.state.comm)
            obstacle = self.obstacle
            self.obstacle = None
            for trial in self._trials(length):
                if self._is_acceptable(trial, length):
                    self.obstacle = obstacle
                    return trial, length
            length /= 2
            if length * self.distance < thresholds.LEAST_MOVE * state_range(self.start.state):
                break
        return None

    @cached_property
    def distance(self) -> float:
        """The state's largest change in the whole step."""
        return _distance(self.optimum.state, self.start.state)

    def _trials(self, length: float) -> list[Iterate]:
        """The point on the line, and its control with the state that it truly has. The best first.

        The second follows the equation where that is strongly curved. The first can pass where the
        equation has no solution for the control, or has its nearest one on another branch.
        """
        on_line = self._on_line(length)
        is_inside = self._merit(on_line) < np.inf
        trials = [on_line] if is_inside else []
        if length >= thresholds.SHORTEST_SOLVED:
            with suppress(ConvergenceError):
                trials.append(self._solved(on_line))
        if len(trials) < 2:
            return trials
        correction = _distance(trials[1].state, on_line.state)
        noise = thresholds.MOST_ROUNDING * on_line.state.norm(PETSc.NormType.INFINITY)
        if correction <= thresholds.SAME_BRANCH * length * self.distance + noise:
            return trials[::-1]
        return sorted(trials, key=self._merit)

    def _on_line(self, length: float) -> Iterate:
        start = self.start
        optimum = self.optimum
        if length == 1:  # this keeps the control's exact zeros and bounds
            return Iterate(start.problem, optimum.state, optimum.control)
        control = start.control + length * (optimum.control - start.control)
        state = start.state + length * (optimum.state - start.state)
        return Iterate(start.problem, state, start.problem.controls.clip(control))

    def _solved(self, on_line: Iterate) -> Iterate:
        """Newton's method starts from the line, unless that has overshot."""
        problem = on_line.problem
        operator = self.model.problem.operator
        from_start = Iterate(problem, self.start.state, on_line.control)
        first = min(on_line, from_start, key=self._priced_residual)
        solver = StateSolver(problem, on_line.control, thresholds.FEW_TRIALS)
        return Iterate(problem, solver.solve(first.state, operator), on_line.control)

    def _is_acceptable(self, trial: Iterate, length: float) -> bool:
        """Armijo's rule. The next step must also be able to start there."""
        wanted = thresholds.SUFFICIENT_DECREASE * length * min(self._slope, 0)
        try:
            if self._merit(trial) - self._merit(self.start) <= wanted + self._rounding:
                return trial.error < np.inf
            return length == 1 and self._is_newtons(trial)
        except OutsideDomain as error:
            self.obstacle = str(error)
        except ConvergenceError:  # the derivative is singular
            pass
        return False

    def _is_newtons(self, trial: Iterate) -> bool:
        """Whether a full step lowers the Lagrangian, and is almost linear.

        Near an optimum the merit may refuse such steps for ever, which is the Maratos effect.
        """
        if not self._lagrangian(trial) < self._lagrangian(self.start):
            return False
        violation = largest_violation(self.model.problem.state_bounds, trial.state)
        return max(violation, trial.error) <= thresholds.NEARLY_LINEAR * self.distance

    def _lagrangian(self, iterate: Iterate) -> float:
        """With the optimum's multipliers, and but for a constant."""
        on_lower, on_upper = self.optimum.forces
        of_bounds = like(iterate.state, on_upper - on_lower).dot(iterate.state - self.start.state)
        return iterate.cost(self.weight) - self.optimum.adjoint.dot(iterate.residual) + of_bounds

    @cached_property
    def _slope(self) -> float:
        """The merit's derivative along the step, or more than that where it has kinks."""
        start = self.start
        optimum = self.optimum
        controls = start.problem.controls
        own = [controls.cost(each.control, self.weight) for each in (start, optimum)]
        second_order = self.weight * controls.square(optimum.control - start.control) / 2
        of_misfit = self.model.misfit_gradient.dot(optimum.state - start.state)
        return of_misfit + own[1] - own[0] - second_order - self._penalty(start)

    @cached_property
    def _rounding(self) -> float:
        """How much the merit may rise through the errors of the optimum and of the solves."""
        state = self.start.state
        in_cost = self.tolerance * (self._merit(self.start) + self.model.problem.noise_at(state))
        size = state.norm(PETSc.NormType.INFINITY)
        return in_cost + self.prices.violation * thresholds.STALLED_STATE * size

    def _merit(self, iterate: Iterate) -> float:
        penalty = self._penalty(iterate)
        return penalty + iterate.cost(self.weight) if penalty < np.inf else np.inf

    def _penalty(self, iterate: Iterate) -> float:
        violation = largest_violation(self.model.problem.state_bounds, iterate.state)
        return self._priced_residual(iterate) + self.prices.violation * violation

    def _priced_residual(self, iterate: Iterate) -> float:
        try:
            return self.prices.residual.dot(abs(iterate.residual))
        except OutsideDomain as error:
            self.obstacle = str(error)
            return np.inf


def _distance(state: PETSc.Vec, other: PETSc.Vec) -> float:
    return (state - other).norm(PETSc.NormType.INFINITY)
