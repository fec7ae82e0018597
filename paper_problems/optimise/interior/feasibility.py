"""How near any control comes to keeping the state's bounds.

That is a linear program: minimise the margin t by which the bounds must be widened. It has the same
central path as the problem itself, with no other cost and one more unknown.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.barriers import Change
from paper_problems.optimise.interior.certificate import Baseline, Certificate
from paper_problems.optimise.interior.path import CentralPath, Direction, Point
from paper_problems.optimise.interior.scales import Scales
from paper_problems.optimise.interior.system import Fields, NewtonSystem
from paper_problems.optimise.problem import LinearQuadraticProblem, largest_violation
from paper_problems.solvers.blocks import diagonal_matrix, like


def least_violation(
    baseline: Baseline,
    system_for: Callable[[LinearQuadraticProblem], NewtonSystem],
    tolerance: float,
) -> float | None:
    """The violation of the best control, if the multipliers prove it beyond the `tolerance`."""
    size = Certificate(baseline, baseline.control).state_range + baseline.violation
    allowed = tolerance * size
    if baseline.violation <= allowed:
        return None
    problem = baseline.problem
    zeros = 0 * problem.load
    problem = replace(
        problem,
        misfit_matrix=diagonal_matrix(zeros),
        misfit_vector=zeros,
        controls=replace(problem.controls, sparsity=None),
    )
    baseline = Baseline(problem, 0, lambda _: 0)
    scales = Scales.of(baseline, size)
    path = _MarginPath(baseline, replace(scales, cost=scales.state), system_for(problem))
    proven = -math.inf
    attained = baseline.violation
    for _ in range(thresholds.MAX_MARGIN_STEPS):
        try:
            path.step()
            proven, violation = path.bracket()
        except ConvergenceError:
            break
        PETSc.garbage_cleanup(problem.load.comm)
        attained = min(attained, violation)
        is_settled = attained - proven <= thresholds.MARGIN_ACCURACY * attained
        if attained <= allowed or is_settled or path.mu < thresholds.LEAST_MU * scales.state:
            break
    # A bound above what was attained shows that the steps have gone astray.
    is_proven = allowed < proven <= (1 + thresholds.MARGIN_ACCURACY) * attained
    return attained if is_proven else None


class _MarginPath(CentralPath):
    """The cost t adds one equation: the multipliers of the state's bounds add up to 1."""

    def bracket(self) -> tuple[float, float]:
        """A violation that no control gets below, and that of the iterate's control.

        The first is the least that any control can make of the mean violation, with the multipliers
        as weights. Where the control has no bound, it may move the state as far as `FARTHEST`.
        """
        problem = self._problem
        controls = problem.controls
        barrier = self.point.state_barrier
        control = controls.clip(self.point.fields.control.copy())
        state = self._baseline.state_at(control)
        total = self._sum([barrier.multiplier])
        mean = self._sum([barrier.multiplier * barrier.violation(state.array_r)]) / total
        adjoint = problem.adjoint(state, like(state, barrier.force() / total))
        gradient = problem.on_control(adjoint).array_r
        room = np.abs(np.where(gradient > 0, controls.lower, controls.upper) - control.array_r)
        gain = np.abs(gradient) * np.minimum(room, self._farthest)
        return mean - self._sum([gain]), largest_violation(problem.state_bounds, state)

    def _start(self, near: PETSc.Vec | None) -> Point:
        point = super()._start(near)
        state = point.fields.state
        barrier = point.state_barrier
        margin = largest_violation(self._problem.state_bounds, state) + self._scales.state
        slack = margin - barrier.violation(state.array_r)
        multiplier = self._scales.cost * barrier.shares / slack
        # All multipliers grow alike, so that those of the state add up to 1.
        factor = 1 / self._sum([multiplier])
        barrier = replace(barrier, slack=slack, multiplier=factor * multiplier)
        others = [
            replace(each, multiplier=factor * each.multiplier) for each in point.control_barriers
        ]
        return Point(point.fields, barrier, tuple(others), margin)

    def _linearise(self) -> None:
        """Also find what a margin that is larger by 1 changes, while all products stay."""
        super()._linearise()
        point = self.point
        state, control, _ = point.fields
        barrier = point.state_barrier
        unchanged = np.zeros_like(barrier.slack)
        residual = np.full_like(barrier.slack, -1)
        load = like(state, -barrier.load(unchanged, residual))
        fields = self._system(Fields(load, 0 * control, 0 * state))
        changes = [barrier.change(unchanged, residual, fields.state.array_r)]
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
