"""Solve the nonlinear state equation for one control, by Newton's method.

A step is judged by the correction that the same matrix would make after it, which has the state's
own units (Deuflhard's natural monotonicity test). While that falls fast, the matrix is kept.
"""

from typing import NamedTuple

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.problem import NonlinearEquation, OutsideDomain
from paper_problems.optimise.problem import Operator, state_range

_FAILURE = "Newton's method finds no solution of the equation"


class _Point(NamedTuple):
    state: PETSc.Vec
    correction: PETSc.Vec


class StateSolver:
    """Gives up once it has evaluated the equation `max_trials` times. It is collective."""

    def __init__(self, problem: NonlinearEquation, control: PETSc.Vec, max_trials: int) -> None:
        self._problem = problem
        self._control = control
        self._trials_left = max_trials

    def solve(self, state: PETSc.Vec, nearby: Operator | None = None) -> PETSc.Vec:
        """From a first `state`. Raises `ConvergenceError` if it finds no solution.

        Args:
            nearby: The derivative at another state, which is tried before any is assembled.
        """
        least_size = thresholds.RANGE_OFFSET * _size(state)

        def is_within(point: _Point, tolerance: float) -> bool:
            return _size(point.correction) <= tolerance * state_range(point.state, least_size)

        is_fresh = nearby is None
        operator = nearby or self._problem.operator(state)
        point = self._at(state, operator)
        while not is_within(point, thresholds.STATE_TOLERANCE):
            PETSc.garbage_cleanup(state.comm)
            is_rounding = is_within(point, thresholds.STALLED_STATE)
            # Only the step of a fresh matrix must succeed once it is short enough.
            moved = self._step(point, operator, may_shorten=is_fresh and not is_rounding)
            if moved is None and is_rounding:
                break
            if moved is None and is_fresh:
                raise ConvergenceError(_FAILURE)
            limit = thresholds.FAST_CONTRACTION * point.correction.norm()
            point = moved or point
            is_fresh = not point.correction.norm() <= limit
            if is_fresh:
                operator = self._problem.operator(point.state)
                point = self._at(point.state, operator)
        return point.state

    def _step(self, point: _Point, operator: Operator, may_shorten: bool) -> _Point | None:
        size = point.correction.norm()
        length = 1.0
        while length >= (thresholds.SHORTEST_STEP if may_shorten else 1):
            try:
                moved = self._at(point.state - length * point.correction, operator)
                growth = moved.correction.norm() / size
            except OutsideDomain:
                growth = 1
            if growth <= 1 - thresholds.LEAST_CONTRACTION * length:
                return moved
            length /= thresholds.OVERSHOOT if growth > thresholds.OVERSHOOT**2 else 2
        return None

    def _at(self, state: PETSc.Vec, operator: Operator) -> _Point:
        if self._trials_left == 0:
            raise ConvergenceError(_FAILURE)
        self._trials_left -= 1
        residual = self._problem.residual(state, self._control)
        return _Point(state, operator(residual, rtol=thresholds.SCALE_TOLERANCE))


def _size(state: PETSc.Vec) -> float:
    return state.norm(PETSc.NormType.INFINITY)
