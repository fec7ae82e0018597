"""The line search of the active-set method. It solves no PDE, because the slope s is affine.

The method's step δ is also Newton's for the dual problem, whose cost is convex and differentiable,
with the derivative (Hδ)·R(w) along δ. Minimising that cost makes the method converge from anywhere.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

from paper_problems.optimise.problem import ControlSet
from paper_problems.solvers.blocks import like


@dataclass(frozen=True)
class Iterate:
    """A control w, which may pass the bounds, and the slope s(w) of the misfit there."""

    controls: ControlSet
    weight: float
    control: PETSc.Vec
    slope: PETSc.Vec

    @cached_property
    def projected(self) -> PETSc.Vec:
        """project(−s/ν), which equals w at the optimum."""
        return self.controls.project(self.slope / -self.weight)

    @cached_property
    def inactive(self) -> PETSc.Vec:
        """1 where that lies between the bounds, and 0 where it is on one."""
        values = self.projected.array_r
        return like(self.control, (values > self.controls.lower) & (values < self.controls.upper))

    def moved(self, length: float, step: PETSc.Vec, curvature: PETSc.Vec) -> "Iterate":
        """At w + length δ, given Hδ. Updating s saves solves, and keeps their rounding out of R."""
        control, slope = self.control + length * step, self.slope + length * curvature
        return Iterate(self.controls, self.weight, control, slope)

    def distance(self, other: "Iterate") -> float:
        """The distance between two iterates, in the norm of the cost's Hessian νM + H."""
        step = self.control - other.control
        return math.sqrt(
            self.weight * self.controls.square(step) + abs(step.dot(self.slope - other.slope))
        )


def step_length(iterate: Iterate, step: PETSc.Vec, curvature: PETSc.Vec) -> float:
    """The share of a step to subtract: 1, or near the minimum of the dual cost."""

    def descent(length: float) -> float:
        PETSc.garbage_cleanup(step.comm)
        moved = iterate.moved(-length, step, curvature) if length else iterate
        return curvature.dot(moved.control - moved.projected)

    initial = descent(0)
    # The descent falls with the length, so the full step gains at least the mean of these two.
    if initial <= 0 or (final := descent(1)) >= 0 or descent(0.5) + final >= 1e-4 * initial:
        return 1.0
    short, long = 0.0, 1.0
    while long - short > 0.1 * long and long > 1e-12:
        middle = (short + long) / 2
        short, long = (middle, long) if descent(middle) > 0 else (short, middle)
    return short or long
