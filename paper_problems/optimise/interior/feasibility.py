"""How near any control comes to keeping the state's bounds.

That is a linear program: minimise the margin t by which the bounds must be widened. It has the same
central path as the problem itself, with no other cost and one more unknown.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.barriers import Change
from paper_problems.optimise.interior.path import CentralPath, Direction, Point
from paper_problems.optimise.interior.scales import Scales, largest_violation
from paper_problems.optimise.interior.system import Fields, NewtonSystem
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import diagonal_matrix, like


def without_cost(problem: LinearQuadraticProblem) -> LinearQuadraticProblem:
    zeros = 0 * problem.load
    controls = replace(problem.controls, sparsity=None)
    return replace(
        problem, misfit_matrix=diagonal_matrix(zeros), misfit_vector=zeros, controls=controls
    )


def least_violation(
    problem: LinearQuadraticProblem, scales: Scales, system: NewtonSystem, allowed: float
) -> float | None:
    """The least t, if it is shown to be more than is `allowed`.

    Args:
        problem, system: As `without_cost` leaves the problem.
    """
    path = _MarginPath(problem, 0, replace(scales, slope=scales.state, curvature=0), system)
    for _ in range(thresholds.MAX_INTERIOR_STEPS):
        path.step()
        margin = path.point.margin
        if margin <= allowed:
            return None
        # The gap bounds the margin's error, once the multipliers solve their equations.
        if path.gap <= thresholds.MARGIN_ACCURACY * margin and path.is_stationary():
            control = problem.controls.clip(path.point.fields.control.copy())
            violation = largest_violation(problem, problem.state(control))
            return violation if violation > allowed else None
    return None


class _MarginPath(CentralPath):
    """The cost t adds one equation: the multipliers of the state's bounds add up to 1."""

    @property
    def gap(self) -> float:
        return self.mu * self._all_shares

    def is_stationary(self) -> bool:
        """Whether a move of the control by many times its scale could not lower t any more."""
        point = self.point
        state, control, _ = point.fields
        adjoint = self._problem.adjoint(state, like(state, point.state_barrier.force()))
        gradient = self._problem.on_control(adjoint).array_r + point.control_barriers[0].force()
        controls = self._problem.controls
        sizes = thresholds.FAR * (self._scales.control + np.abs(control.array_r))
        moves = np.minimum(sizes, controls.upper - controls.lower)
        return self._sum([np.abs(gradient) * moves]) <= thresholds.MARGIN_ACCURACY * point.margin

    def _start(self) -> Point:
        point = super()._start()
        state = point.fields.state
        barrier = point.state_barrier
        margin = largest_violation(self._problem, state) + self._scales.state
        slack = margin - barrier.violation(state.array_r)
        multiplier = self._scales.cost * barrier.shares / slack
        barrier = replace(barrier, slack=slack, multiplier=multiplier)
        return replace(point, state_barrier=barrier, margin=margin)

    def _linearise(self) -> None:
        """Also find what a margin that is larger by 1 changes, while all products stay."""
        super()._linearise()
        point = self.point
        state, control, _ = point.fields
        barrier = point.state_barrier
        unchanged = np.zeros_like(barrier.slack)
        load = like(state, -barrier.load(unchanged, unchanged - 1))
        fields = self._system(Fields(load, 0 * control, 0 * state))
        changes = [barrier.change(unchanged, unchanged - 1, fields.state.array_r)]
        for each in point.control_barriers:
            unchanged = np.zeros_like(each.slack)
            changes.append(each.change(unchanged, unchanged, fields.control.array_r))
        self._widening = Direction(fields, changes, 1)

    def _direction(self, aims: list[NDArray], share: float) -> Direction:
        direction = super()._direction(aims, share)
        widening = self._widening
        total = self._sum([self.point.state_barrier.multiplier, direction.barriers[0].multiplier])
        margin = (1 - total) / (self._sum([widening.barriers[0].multiplier]) or -np.inf)
        changes = [
            Change(own.slack + margin * more.slack, own.multiplier + margin * more.multiplier)
            for own, more in zip(direction.barriers, widening.barriers, strict=True)
        ]
        return Direction(direction.fields.plus(margin, widening.fields), changes, margin)
