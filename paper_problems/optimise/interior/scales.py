"""The sizes of a problem's control, state and cost. They free the method of all units."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.parallel import extrema
from paper_problems.optimise import thresholds
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import like, product


@dataclass(frozen=True)
class Scales:
    """About how far the control must move from its cheapest value, and what that changes.

    Attributes:
        control: That distance, for each of this rank's dofs.
        shares: The share of each dof in the control's domain. They add up to 1.
        state: The largest change of the state.
        slope, curvature: The cost changes by about t `slope` + t² `curvature`, for t such moves.
    """

    control: NDArray
    shares: NDArray
    state: float
    slope: float
    curvature: float

    @property
    def cost(self) -> float:
        return self.slope + self.curvature

    @classmethod
    def of(cls, problem: LinearQuadraticProblem, weight: float) -> Self:
        """From a step of steepest descent, and from how far the state passes its bounds."""
        controls = problem.controls
        comm = controls.mass.comm.tompi4py()
        shares = controls.lumped.array_r / controls.lumped.sum()
        units = controls.constant(1 if controls.units is None else controls.units)
        cheapest = cheapest_control(problem)
        state = problem.state(cheapest)
        gradient = problem.on_control(problem.adjoint(state))
        gradient += weight * product(controls.mass, controls.deviation(cheapest))
        violation = largest_violation(problem, state)

        def curvature(direction: PETSc.Vec) -> tuple[float, float]:
            """The cost's second derivative, and the state's largest change."""
            response = problem.response(direction, thresholds.SCALE_TOLERANCE)
            second = weight * controls.square(direction) + problem.squared_observation(response)
            return max(second, 0), response.norm(PETSc.NormType.INFINITY)

        def size(control: PETSc.Vec) -> float:
            return math.sqrt(comm.allreduce(float(shares @ (control / units).array_r ** 2)))

        descent = gradient * units * units / controls.lumped
        along_descent, _ = curvature(descent)
        _, reach = curvature(units)
        distances = [violation / reach if reach else 0]
        if along_descent > 0:
            distances.append(gradient.dot(descent) / along_descent * size(descent))
        widths = controls.upper - controls.lower
        box = size(like(units, np.where(np.isfinite(widths), widths, 0)))
        distance = max(distances) or size(cheapest) or min(box, 1) or 1

        # A box without width must still leave the iterate some room.
        narrowest = thresholds.NARROWEST_BOX * distance * units.array_r
        control = np.clip(widths, narrowest, distance * units.array_r)
        second, reach = curvature(like(units, control))
        costs = 0 if controls.sparsity is None else controls.sparsity
        slope = comm.allreduce(float((np.abs(gradient.array_r) + costs) @ control))
        return cls(control, shares, max(reach, violation) or 1, slope, second or not slope)


def cheapest_control(problem: LinearQuadraticProblem) -> PETSc.Vec:
    """The admissible control nearest to its target, dof by dof."""
    controls = problem.controls
    return controls.clip(
        controls.constant(0) if controls.target is None else controls.target.copy()
    )


def largest_violation(problem: LinearQuadraticProblem, state: PETSc.Vec) -> float:
    """How far a state passes its bounds, or 0. Collective."""
    if problem.state_bounds is None:
        return 0
    lower, upper = problem.state_bounds
    beyond = np.maximum(lower - state.array_r, state.array_r - upper)
    return max(extrema(state.comm.tompi4py(), beyond)[1], 0)
