"""Solve with a coefficient's kinks and jumps rounded, over ever narrower widths."""

import logging
from collections.abc import Callable

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.optimise import thresholds
from paper_problems.optimise.nonlinear.problem import NonlinearProblem, OutsideDomain, Start
from paper_problems.optimise.problem import state_range
from paper_problems.solvers.blocks import like

log = logging.getLogger(__name__)


def first_width(state: PETSc.Vec) -> float:
    """A uniform state has no range, so its size counts a little too."""
    share = thresholds.FIRST_WIDTH
    return share * (state_range(state) + share * state.norm(PETSc.NormType.INFINITY))


def rounded_rows(problem: NonlinearProblem, point: Start, width: float) -> PETSc.Vec:
    """1 in the rows of the equation that this width changes. It leaves the problem's width 0."""
    try:
        problem.width = width
        rounded = problem.residual(point.state, point.control)
        problem.width = 0
        sharp = problem.residual(point.state, point.control)
        return like(rounded, rounded.array_r != sharp.array_r)
    except OutsideDomain:
        problem.width = 0
        return like(point.state, 1)


def narrowed(
    problem: NonlinearProblem, point: Start, solve: Callable[[Start], Start]
) -> Start | None:
    """The solution for the narrowest width that has one. The problem keeps that width. Collective.

    Args:
        solve: From a start, at the problem's width. It may raise `ConvergenceError`.
    """
    best = None
    best_width = 0.0
    width = first_width(point.state)
    for _ in range(thresholds.WIDTHS):
        log.info("rounding the coefficients' kinks over ±%.2g", width)
        problem.width = width
        try:
            best = solve(best or point)
        except ConvergenceError:
            if best:
                break
            width /= thresholds.WIDTH_FACTOR  # so wide a rounding may have changed too much
            continue
        rows = rounded_rows(problem, best, width)
        best_width = width if rows.sum() else 0
        least = 0.0
        if problem.may_jump:
            # A jump that fits between the quadrature points is a stair, with many minima.
            least = thresholds.RESOLVED_JUMP * problem.variation(best.state, rows)
        width = max(width / thresholds.WIDTH_FACTOR, least)
        if width > thresholds.STALLED * best_width:
            break
    problem.width = best_width
    return best
