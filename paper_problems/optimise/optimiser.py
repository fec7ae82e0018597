"""Choose the optimiser and the solver of its steps."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.active_set import Newton
from paper_problems.optimise.interior.coupled_system import CoupledSystem
from paper_problems.optimise.interior.dense_system import DenseSystem
from paper_problems.optimise.interior.method import InteriorPoint
from paper_problems.optimise.interior.reduced_system import OwnCost, ReducedSystem
from paper_problems.optimise.interior.riccati import Riccati
from paper_problems.optimise.interior.system import NewtonSystem
from paper_problems.optimise.problem import INTERRUPTED, LinearQuadraticProblem, Optimum
from paper_problems.optimise.step_choice import StepChoice
from paper_problems.solvers.blocks import product
from paper_problems.solvers.rounding import SUM_ROUNDING
from paper_problems.solvers.sweep import Sweep

log = logging.getLogger(__name__)

_NEGLIGIBLE = (
    "is so small beside the misfit that it acts like 0. Where the control has little effect, it "
    "may be far from the least one"
)
_AMBIGUOUS = (
    "other amplitudes are as good as these, or if huge a little better, since the misfit can "
    "hardly tell the actuators apart. A larger weight chooses the least"
)


@dataclass(frozen=True)
class Settings:
    """How to minimise a linear-quadratic problem.

    Attributes:
        is_fixed: Whether the `method` stays even if it fails.
        factors_fit: Whether there is memory to factorise the active-set method's whole system.
        prefix: That of the PETSc options.
        max_steps: A limit for either method, below its own.
    """

    method: Literal["active-set", "interior-point"]
    is_fixed: bool
    factors_fit: bool
    prefix: str
    max_steps: int | None = None


class Optimiser:
    """Minimises a problem at one weight after another.

    Args:
        squared_misfit: That of a state.
        start: A control near the optimum, for the first solve.

    Attributes:
        settings: Their method is the one that ran last.
    """

    def __init__(
        self,
        problem: LinearQuadraticProblem,
        squared_misfit: Callable[[PETSc.Vec], float],
        settings: Settings,
        start: PETSc.Vec | None = None,
    ) -> None:
        self._start = start
        self.settings = settings
        self._problem = problem
        self._squared_misfit = squared_misfit

    def solve(self, weight: float, tolerance: float) -> Optimum:
        start = self._start
        self._start = None
        if self.settings.method == "active-set":
            optimum = self._by_active_sets(weight, tolerance, start)
            if self.settings.is_fixed or not optimum.failure:
                return optimum
            log.info("active sets: %s; going on by interior points", optimum.failure)
            self.settings = replace(self.settings, method="interior-point")
            start = None
        return self._interior_point.solve(weight, tolerance, start)

    def last_iterate(self, weight: float) -> Optimum:
        """After an interrupted solve."""
        problem = self._problem
        if self.settings.method == "active-set":
            control = self._uncentred(self._newton.iterate.control.copy())
            counts, method = self._newton.counts, self._newton.steps.method
        else:
            control, counts, method = self._interior_point.latest
        state = problem.state(problem.controls.clip(control))
        optimum = Optimum(control, state, 0 * state, method, len(counts), counts, INTERRUPTED)
        return self.assessed(optimum, weight)

    def assessed(self, optimum: Optimum, weight: float) -> Optimum:
        """Another problem's optimum, with the adjoint and the optimality that it has here."""
        if self.settings.method != "active-set":
            return self._interior_point.assessed(optimum, weight)
        problem = self._problem
        optimum = replace(optimum, adjoint=problem.adjoint(optimum.state))
        centred = replace(optimum, control=problem.controls.deviation(optimum.control))
        return replace(optimum, optimality=_centred(problem).optimality(centred, weight))

    @cached_property
    def hessian_size(self) -> float:
        """About ‖H‖. Actuators may cancel in a constant control, but not along the gradient."""
        problem = self._problem
        if not problem.controls.are_amplitudes:
            return problem.hessian_size
        gradient = problem.gradient_at_zero
        along_gradient = problem.squared_observation(problem.response(gradient))
        return max(problem.hessian_size, along_gradient / (gradient.dot(gradient) or 1))

    def ambiguity(self, optimum: Optimum, weight: float) -> str | None:
        """A warning if the weight does not single out one of the best controls."""
        if self.settings.method == "active-set" or optimum.failure:
            return None
        is_tiny = weight <= thresholds.NEGLIGIBLE_WEIGHT * self.hessian_size
        if not (is_tiny or optimum.is_weight_lost):
            return None
        system = self._interior_point.system
        if not isinstance(system, DenseSystem):
            return _NEGLIGIBLE if weight else None
        assert optimum.multiplier is not None
        is_free = self._problem.controls.is_free(optimum.control)
        return None if system.determines(is_free, optimum.multiplier.array_r != 0) else _AMBIGUOUS

    def _by_active_sets(self, weight: float, tolerance: float, start: PETSc.Vec | None) -> Optimum:
        newton = self._newton
        if start is not None:
            newton.start_at(self._problem.controls.deviation(start).copy(), weight)
        optimum = newton.solve(weight, tolerance)
        optimality = newton.problem.optimality(optimum, weight)
        optimum = replace(optimum, optimality=optimality)
        if not (optimum.failure or optimality <= max(tolerance, thresholds.STALLED_OPTIMALITY)):
            optimum = replace(
                optimum, failure=f"it has stopped at an optimality of {optimality:.2g}"
            )
        return replace(optimum, control=self._uncentred(optimum.control))

    def _uncentred(self, deviation: PETSc.Vec) -> PETSc.Vec:
        """The control itself. Newton's steps, and adding the target, round it off its bounds."""
        controls = self._problem.controls
        control = deviation if controls.target is None else deviation + controls.target
        values = control.array_r
        size = max(each.norm(PETSc.NormType.INFINITY) for each in (control, deviation))
        bounds = [controls.lower, controls.upper]
        are_near = [np.abs(values - bound) <= SUM_ROUNDING * size for bound in bounds]
        return controls.clip(controls.constant(np.select(are_near, bounds, values)))

    @cached_property
    def _newton(self) -> Newton:
        problem = _centred(self._problem)
        prefix = self.settings.prefix
        steps = StepChoice(problem, None, prefix, self.settings.factors_fit)
        return Newton(problem, steps, prefix, self.settings.max_steps or thresholds.MAX_STEPS)

    @cached_property
    def _interior_point(self) -> InteriorPoint:
        prefix = self.settings.prefix
        system_for = partial(_system_for, prefix)
        max_steps = self.settings.max_steps or thresholds.MAX_INTERIOR_STEPS
        return InteriorPoint(self._problem, self._squared_misfit, system_for, prefix, max_steps)


def _system_for(prefix: str, problem: LinearQuadraticProblem) -> NewtonSystem:
    operator = problem.operator
    are_amplitudes = problem.controls.are_amplitudes
    if not isinstance(operator, Sweep):
        return DenseSystem(problem) if are_amplitudes else CoupledSystem(problem, prefix)
    if are_amplitudes:
        return ReducedSystem(problem, Riccati(problem))
    if not (problem.state_bounds or operator.factorises_coupled):
        return ReducedSystem(problem, OwnCost(problem))
    return CoupledSystem(problem, prefix)


def _centred(problem: LinearQuadraticProblem) -> LinearQuadraticProblem:
    """The problem for the control's distance from its target."""
    controls = problem.controls
    target = controls.target
    if target is None:
        return problem
    lower, upper = controls.lower - target.array_r, controls.upper - target.array_r
    return replace(
        problem,
        load=problem.load + product(problem.coupling, target),
        controls=replace(controls, lower=lower, upper=upper, target=None),
    )
