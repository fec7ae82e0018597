"""Turn an interior point into a result: put the control onto its bounds and zeros, and check it.

The check solves for state and adjoint afresh, so it trusts none of the method's own residuals.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.parallel import extrema
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.path import Point
from paper_problems.optimise.interior.scales import Scales, largest_violation
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import like, product


@dataclass(frozen=True)
class Candidate:
    """An iterate with its μ, and the result that it would give. All properties are collective."""

    problem: LinearQuadraticProblem
    weight: float
    scales: Scales
    point: Point
    mu: float

    @cached_property
    def gap(self) -> float:
        """μ, which bounds the cost's error, over the part of the cost that decides the control."""
        controls = self.problem.controls
        control = self.point.fields.control
        moved = self._distance * self.scales.control
        forces = sum(np.abs(barrier.force()) for barrier in self.point.control_barriers)
        work = forces @ moved + self._state_size * np.abs(self.point.state_barrier.force()).sum()
        own_cost = self.weight * controls.square(controls.deviation(control))
        floor = thresholds.LEAST_COST * self.scales.cost
        return self.mu / (own_cost + self._sum(work) + floor)

    @cached_property
    def control(self) -> PETSc.Vec:
        """On its bounds, and zero, wherever it is too near to tell the difference."""
        controls = self.problem.controls
        values = self.point.fields.control.array_r
        near = self._nearness * self._distance * self.scales.control
        nearer_bound = np.where(
            values - controls.lower < controls.upper - values, controls.lower, controls.upper
        )
        rounded = np.where(np.abs(values - nearer_bound) <= near, nearer_bound, values)
        if controls.sparsity is not None:
            is_zero = np.abs(values) <= np.minimum(near, np.abs(values - nearer_bound))
            rounded[is_zero] = 0
        return controls.clip(controls.constant(rounded))

    @cached_property
    def state(self) -> PETSc.Vec:
        return self.problem.state(self.control)

    @cached_property
    def multiplier(self) -> PETSc.Vec:
        """That of the state's bounds: positive on an upper one, negative on a lower, or zero."""
        barrier = self.point.state_barrier
        is_active = barrier.slack <= self._nearness * self._state_size
        return like(self.state, barrier.by_dof(is_active * barrier.sides * barrier.multiplier))

    @cached_property
    def adjoint(self) -> PETSc.Vec:
        return self.problem.adjoint(self.state, like(self.state, self.point.state_barrier.force()))

    @cached_property
    def violation(self) -> float:
        """How far the state passes its bounds, relative to its range."""
        return largest_violation(self.problem, self.state) / self._state_size

    @cached_property
    def stationarity(self) -> float:
        """How far a step of projected gradient descent moves the control, relative to its size."""
        controls = self.problem.controls
        scales = self.scales
        distance = self._distance
        sizes = distance * scales.control
        misfit_gradient = self.problem.on_control(self.adjoint)
        gradient = misfit_gradient + self.weight * product(
            controls.mass, controls.deviation(self.control)
        )
        cost = distance * scales.slope + distance**2 * scales.curvature
        cost += self._sum(np.abs(misfit_gradient.array_r) @ sizes)
        lengths = sizes**2 / (cost * scales.shares)
        moved = self.control.array_r - lengths * gradient.array_r
        if controls.sparsity is not None:
            moved = np.sign(moved) * np.maximum(np.abs(moved) - lengths * controls.sparsity, 0)
        step = np.clip(moved, controls.lower, controls.upper) - self.control.array_r
        return self._mean_size(step / sizes)

    @property
    def optimality(self) -> float:
        """The largest relative residual of the optimality conditions."""
        return float(np.max([self.stationarity, self.violation, self.gap]))

    @property
    def _nearness(self) -> float:
        """With s λ ≈ μ, either the slack or the multiplier is below the root of the gap."""
        return math.sqrt(self.gap)

    @cached_property
    def _distance(self) -> float:
        """The control's size, in multiples of its scale."""
        size = self._mean_size(self.point.fields.control.array_r / self.scales.control)
        return max(size, thresholds.LEAST_SIZE)

    @cached_property
    def _state_size(self) -> float:
        """Its range. An offset, as of kelvin, counts only as far as it causes rounding."""
        state = self.point.fields.state
        low, high = extrema(state.comm.tompi4py(), state.array_r)
        return max(high - low, 0) + thresholds.LEAST_SIZE * max(-low, high, self.scales.state)

    def _mean_size(self, values: NDArray) -> float:
        return math.sqrt(self._sum(self.scales.shares @ values**2))

    def _sum(self, value: float) -> float:
        return self.problem.load.comm.tompi4py().allreduce(float(value))
