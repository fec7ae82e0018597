"""Penalties for an `Inequality` of fourth order: a start without coarser meshes, and an active set
method that needs no factorisation.

An active set method moves the edge of the contact set by about one cell in each step. With the
penalty (γ/2)‖excess‖² of Moreau and Yosida for the bounds, the state feels them from (α/γ)^¼ away.
So a rising γ does what coarser meshes would.
"""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.optimise import thresholds
from paper_problems.optimise.inequality import Inequality
from paper_problems.solvers.blocks import diagonal_matrix, like
from paper_problems.solvers.linear import LinearSolver, Outcome
from paper_problems.solvers.options import Options

log = logging.getLogger(__name__)

#: Solves with the matrix plus a diagonal, for a load, to at least a relative tolerance.
type Penalised = Callable[[PETSc.Vec, PETSc.Vec, float], PETSc.Vec]


def factorising(problem: Inequality, prefix: str, options: Options) -> Penalised:
    def solve(penalty: PETSc.Vec, load: PETSc.Vec, _: float) -> PETSc.Vec:
        scale = like(load, (problem.diagonal + penalty).array_r ** -0.5)
        matrix = problem.matrix + diagonal_matrix(penalty)
        matrix.diagonalScale(scale, scale)
        return scale * LinearSolver(matrix, prefix, options)(scale * load)

    return solve


def continuation(
    problem: Inequality, areas: NDArray, stiffnesses: NDArray, solve: Penalised
) -> int:
    """Move the unknowns near the solution, and return the number of linear solves.

    `areas` and `stiffnesses` are those of an `Obstacle`.
    """
    strongest = thresholds.STRONGEST_PENALTY * stiffnesses
    sides = np.zeros(len(areas))
    steps = 0
    gamma = 1.0
    while True:
        penalties = np.minimum(gamma * areas, strongest)
        most_changes = 0
        for _ in range(thresholds.STEPS_PER_PENALTY):
            before, sides = sides, _penalised_step(problem, penalties, sides, solve)
            steps += 1
            changes = _count(problem, sides != before)
            log.debug("penalty %.3g: %d vertices change sides", gamma, changes)
            most_changes = max(most_changes, changes)
            if changes <= thresholds.SETTLED_SHARE * most_changes:
                break
        if not _count(problem, (sides != 0) & (penalties < strongest)):
            return steps
        gamma *= thresholds.PENALTY_GROWTH


def primal_dual_active_set(
    problem: Inequality, stiffnesses: NDArray, solve: Penalised, tolerance: float, limit: int
) -> Outcome:
    """The primal-dual active set method. In each solve, a stiff penalty holds the active set."""
    x = problem.unknowns
    resistances = np.where(stiffnesses > 0, stiffnesses, np.inf)
    sides = np.full(len(stiffnesses), np.nan)
    for step in range(limit):
        released = x.array_r + problem.multiplier().array_r / resistances
        before, sides = sides, _sides(problem, released)
        x.array[:] = _on_bounds(problem, sides)
        if problem.excess() == 0 and problem.is_solved(tolerance):
            return Outcome(step, None)
        changes = _count(problem, sides != before)
        log.debug("Newton step %d: %d vertices change sides", step + 1, changes)
        is_free = like(x, sides == 0)
        penalties = like(x, thresholds.HOLDING_PENALTY * stiffnesses * (sides != 0))
        rtol = thresholds.MOVING_TOLERANCE if changes else thresholds.SETTLED_TOLERANCE
        x.axpy(1, is_free * solve(penalties, is_free * problem.multiplier(), rtol))
        PETSc.garbage_cleanup(x.comm)
    return Outcome(limit, f"the contact set still changes after {limit} steps")


def _penalised_step(
    problem: Inequality, penalties: NDArray, sides: NDArray, solve: Penalised
) -> NDArray:
    """One Newton step, with penalties on the unknowns beyond a bound. Returns their new sides."""
    x = problem.unknowns
    penalties = penalties * (sides != 0)
    excess = x.array_r - _on_bounds(problem, sides)
    load = problem.multiplier() - like(x, penalties * excess)
    x.axpy(1, solve(like(x, penalties), load, thresholds.PENALTY_TOLERANCE))
    PETSc.garbage_cleanup(x.comm)
    return _sides(problem, x.array_r)


def _sides(problem: Inequality, values: NDArray) -> NDArray:
    """1 above the upper bound, −1 below the lower one, and 0 between them."""
    return np.select([values > problem.upper, values < problem.lower], [1.0, -1.0])


def _on_bounds(problem: Inequality, sides: NDArray) -> NDArray:
    """The unknowns, with each that has a side moved to that bound."""
    bounds = [problem.upper, problem.lower]
    return np.select([sides > 0, sides < 0], bounds, problem.unknowns.array_r)


def _count(problem: Inequality, is_counted: NDArray) -> int:
    return problem.load.comm.tompi4py().allreduce(int(is_counted.sum()))
