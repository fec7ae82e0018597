"""The line search of the active-set method. It solves no PDE, because the gradient g is affine.

The method's step δ is also Newton's for the dual problem, whose cost is convex and differentiable,
with the derivative (Hδ)·R(w) along δ. Minimising that cost makes the method converge from anywhere.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.controls import ControlSet
from paper_problems.optimise.step import Step
from paper_problems.solvers.blocks import like


@dataclass(frozen=True)
class Iterate:
    """A control w, which may pass the bounds, and the misfit's gradient g(w) there."""

    controls: ControlSet
    weight: float
    control: PETSc.Vec
    gradient: PETSc.Vec

    @cached_property
    def projected(self) -> PETSc.Vec:
        """project(−g/ν), which equals w at the optimum."""
        return self.controls.project(self.gradient / -self.weight)

    @cached_property
    def inactive(self) -> PETSc.Vec:
        """1 where that lies between the bounds, and 0 where it is on one."""
        values = self.projected.array_r
        return like(self.control, (values > self.controls.lower) & (values < self.controls.upper))

    def is_optimal(self, tolerance: float) -> bool:
        return self.controls.is_optimal(self.control, self.projected, tolerance)

    def after(self, step: Step, length: float = 1) -> "Iterate":
        """At w − length δ. Updating g by Hδ saves solves, and keeps their rounding out of R."""
        control = self.control - length * step.change
        gradient = self.gradient - length * step.hessian_action
        return Iterate(self.controls, self.weight, control, gradient)

    def distance(self, other: "Iterate") -> float:
        """The distance between two iterates, in the norm of the cost's Hessian νM + H."""
        change = self.control - other.control
        in_misfit = abs(change.dot(self.gradient - other.gradient))
        return math.sqrt(self.weight * self.controls.square(change) + in_misfit)


def step_length(iterate: Iterate, step: Step) -> float:
    """The share of a step to take: 1, or near the minimum of the dual cost."""

    def descent(length: float) -> float:
        PETSc.garbage_cleanup(step.change.comm)
        moved = iterate.after(step, length) if length else iterate
        return step.hessian_action.dot(moved.control - moved.projected)

    initial = descent(0)
    if initial <= 0:
        return 1.0
    final = descent(1)
    # The descent falls with the length, so the full step gains at least the mean of these two.
    if final >= 0 or descent(0.5) + final >= thresholds.SUFFICIENT_DECREASE * initial:
        return 1.0
    short, long = 0.0, 1.0
    while long - short > thresholds.LENGTH_ACCURACY * long and long > thresholds.SHORTEST_STEP:
        middle = (short + long) / 2
        if descent(middle) > 0:
            short = middle
        else:
            long = middle
    return short or long
