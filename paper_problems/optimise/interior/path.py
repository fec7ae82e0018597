"""Mehrotra's predictor-corrector steps along the central path.

With the forces of the `barriers`, the optimality conditions are

    Q y − q + force on y = Aᵀp
    νM (u − target) + Bᵀp + force on u = 0
    A y = f + B u

and s λ = 0. A step solves their linearisation twice with one matrix: first for μ = 0, which shows
how far μ can fall, and then for that μ, with the products ds dλ of the first solve.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.barriers import Barrier, BoundBarrier, Change, SparsityBarrier
from paper_problems.optimise.interior.certificate import Baseline
from paper_problems.optimise.interior.scales import Scales
from paper_problems.optimise.interior.system import Fields, NewtonSystem
from paper_problems.solvers.blocks import like, product, transposed_product


@dataclass(frozen=True)
class Point:
    """An iterate.

    Attributes:
        margin: By how much the state may pass its bounds. Only `feasibility` moves it.
    """

    fields: Fields
    state_barrier: BoundBarrier
    control_barriers: tuple[Barrier, ...]
    margin: float = 0

    @property
    def barriers(self) -> tuple[Barrier, ...]:
        return self.state_barrier, *self.control_barriers

    def moved(self, direction: "Direction", length: float) -> "Point":
        state_change, *changes = direction.barriers
        pairs = zip(self.control_barriers, changes, strict=True)
        return Point(
            self.fields.plus(length, direction.fields),
            self.state_barrier.moved(state_change, length),
            tuple(barrier.moved(change, length) for barrier, change in pairs),
            self.margin + length * direction.margin,
        )


class Direction(NamedTuple):
    fields: Fields
    barriers: list[Change]
    margin: float = 0


class CentralPath:
    """Follows it from a start inside the control's bounds. All methods are collective.

    Args:
        near: A control near the optimum. The path is then joined nearer to its end.

    Attributes:
        point: The latest iterate.
        length: That of the latest step, up to 1.
        unmet: The share that is left of the start's violation of the state's bounds.
    """

    def __init__(
        self,
        baseline: Baseline,
        scales: Scales,
        system: NewtonSystem,
        near: PETSc.Vec | None = None,
    ) -> None:
        self._baseline = baseline
        self._problem = problem = baseline.problem
        self._scales = scales
        self._system = system
        self._comm = problem.load.comm.tompi4py()
        self.point = self._start(near)
        self._all_shares = self._sum([each.shares for each in self.point.barriers])
        self.length = 1.0
        self.unmet = 1.0

    @property
    def mu(self) -> float:
        return self._mean_product(self.point)

    def step(self) -> None:
        """Raises `ConvergenceError` if there is none, and then keeps its point."""
        point = self.point
        mu = self.mu
        self._linearise()
        aims = [-barrier.products for barrier in point.barriers]
        predictor = self._direction(aims, 1)
        if self._all_shares == 0:  # without inequalities, that is Newton's step
            self.point = point.moved(predictor, 1)
            return
        predicted = point.moved(predictor, self._longest(predictor))
        centring = np.clip((self._mean_product(predicted) / mu) ** 3, thresholds.LEAST_CENTRING, 1)
        for aim, barrier, change in zip(aims, point.barriers, predictor.barriers, strict=True):
            aim += centring * mu * barrier.shares - change.slack * change.multiplier
        # The violation falls no faster than μ, or the multipliers could grow without bound.
        direction = self._direction(aims, 1 - centring)
        direction = self._recentred(direction, aims, centring)
        self.length = self._longest(direction, thresholds.TO_THE_BOUNDARY)
        self.unmet *= 1 - self.length * (1 - centring)
        moved = point.moved(direction, self.length)
        if not math.isfinite(self._mean_product(moved)):
            raise ConvergenceError("a step is not finite")
        self.point = moved

    def _recentred(self, direction: Direction, aims: list[NDArray], centring: float) -> Direction:
        """Gondzio's correctors, which lengthen a step that a few small products hold back."""
        point = self.point
        wanted = centring * self.mu
        spread = thresholds.PRODUCT_SPREAD
        length = self._longest(direction)
        for _ in range(self._system.correctors):
            if length >= thresholds.LONG_STEP:
                break
            trial = point.moved(direction, min(1, length + thresholds.STEP_GAIN))
            corrected_aims = []
            for aim, barrier in zip(aims, trial.barriers, strict=True):
                low, high = wanted / spread * barrier.shares, wanted * spread * barrier.shares
                correction = np.clip(barrier.products, low, high) - barrier.products
                corrected_aims.append(aim + np.maximum(correction, -high))
            corrected = self._direction(corrected_aims, 1 - centring)
            corrected_length = self._longest(corrected)
            if corrected_length < length * thresholds.LEAST_GAIN:
                break
            direction = corrected
            aims = corrected_aims
            length = corrected_length
        return direction

    def _start(self, near: PETSc.Vec | None) -> Point:
        """That control or the cheapest, moved into its box, with all products s λ equal."""
        problem = self._problem
        controls = problem.controls
        scales = self._scales
        shares = self._baseline.shares
        distance = 1 if near is None else thresholds.NEAR_START
        mu = distance * scales.cost
        widening = np.maximum(scales.control - (controls.upper - controls.lower), 0) / 2
        lower, upper = controls.lower - widening, controls.upper + widening
        control = (self._baseline.control if near is None else near).copy()
        inset = distance * scales.control / 2
        control.array[:] = np.minimum(np.maximum(control.array_r, lower + inset), upper - inset)
        barriers: list[Barrier] = [BoundBarrier.centred(control.array_r, lower, upper, shares, mu)]
        if controls.sparsity is not None:
            barriers.append(SparsityBarrier.centred(control.array_r, controls.sparsity, shares, mu))

        state = self._baseline.state_at(control)
        unbounded = np.full(state.local_size, np.inf)
        lower, upper = problem.state_bounds or (-unbounded, unbounded)
        # Bounds that only rounding keeps from holding would otherwise be infeasible.
        slack = thresholds.STATE_SLACK * self._baseline.state_size
        alike = np.full(state.local_size, 1 / max(state.size, 1))
        on_state = BoundBarrier.centred(
            state.array_r, lower - slack, upper + slack, alike, mu, distance * scales.state
        )
        return Point(Fields(state, control, problem.adjoint(state)), on_state, tuple(barriers))

    def _linearise(self) -> None:
        point = self.point
        state, control, _ = point.fields
        weight = self._baseline.weight
        on_control = sum(barrier.curvature() for barrier in point.control_barriers)
        controls = self._problem.controls
        if not controls.are_amplitudes:
            # A field is eliminated by its diagonal, which must not vanish. So it has at least the
            # curvature of a bound that is very far away. That damps steps, and moves no optimum.
            least = self._scales.cost * self._baseline.shares / self._farthest**2
            on_control = np.maximum(on_control, least - weight * controls.lumped.array_r)
        on_state = like(state, point.state_barrier.curvature())
        self._system.update(weight, on_state, like(control, on_control))

    @property
    def _farthest(self) -> NDArray:
        """The control that would move the state by `FARTHEST` times its scale."""
        baseline = self._baseline
        return thresholds.FARTHEST * self._scales.state * baseline.shares / baseline.effects

    def _direction(self, aims: list[NDArray], share: float) -> Direction:
        """For these changes of the products, and to remove this share of the violation."""
        point = self.point
        state, control, _ = point.fields
        residuals = [share * (point.state_barrier.residual(state.array_r) - point.margin)]
        residuals += [barrier.residual(control.array_r) for barrier in point.control_barriers]
        equations = list(zip(point.barriers, aims, residuals, strict=True))
        on_state, *on_control = (
            barrier.force() + barrier.load(aim, residual) for barrier, aim, residual in equations
        )
        fields = self._system(self._loads(like(state, on_state), like(control, sum(on_control))))
        steps = [fields.state, *[fields.control] * len(point.control_barriers)]
        changes = [
            barrier.change(aim, residual, step.array_r)
            for (barrier, aim, residual), step in zip(equations, steps, strict=True)
        ]
        return Direction(fields, changes)

    def _loads(self, on_state: PETSc.Vec, on_control: PETSc.Vec) -> Fields:
        """Minus the residuals of the three equations, with these forces."""
        problem = self._problem
        operator = problem.operator.matrix
        state, control, adjoint = self.point.fields
        misfit = product(problem.misfit_matrix, state) - problem.misfit_vector
        return Fields(
            transposed_product(operator, adjoint) - misfit - on_state,
            -(self._baseline.gradient_at(control, adjoint) + on_control),
            self._baseline.residual_at(control, state),
        )

    def _longest(self, direction: Direction, share: float = 1) -> float:
        """The length, up to 1, that goes this share of the way to the nearest s = 0 or λ = 0."""
        pairs = zip(self.point.barriers, direction.barriers, strict=True)
        fall = max(barrier.steepest_fall(change) for barrier, change in pairs)
        return share / max(self._comm.allreduce(fall, MPI.MAX), share)

    def _mean_product(self, point: Point) -> float:
        return self._sum([each.products for each in point.barriers]) / (self._all_shares or 1)

    def _sum(self, arrays: list[NDArray]) -> float:
        return self._comm.allreduce(sum(float(array.sum()) for array in arrays))
