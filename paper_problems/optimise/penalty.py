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

from paper_problems.optimise.inequality import Inequality
from paper_problems.solvers.blocks import diagonal_matrix, like
from paper_problems.solvers.linear import LinearSolver, Options, Outcome

log = logging.getLogger(__name__)

#: Solves with the matrix plus a diagonal, for a load, to at least a relative tolerance.
type Penalised = Callable[[PETSc.Vec, PETSc.Vec, float], PETSc.Vec]

_GROWTH, _STEPS_PER_PENALTY = 30, 8


def factorising(problem: Inequality, prefix: str, options: Options) -> Penalised:
    def solve(penalty: PETSc.Vec, load: PETSc.Vec, _: float) -> PETSc.Vec:
        scale = like(load, (problem.diagonal + penalty).array_r ** -0.5)
        matrix = problem.matrix + diagonal_matrix(penalty)
        matrix.diagonalScale(scale, scale)
        return scale * LinearSolver(matrix, prefix, options)(scale * load)

    return solve


def approach(problem: Inequality, masses: NDArray, stiffnesses: NDArray, solve: Penalised) -> int:
    """Move the unknowns near the solution, and return the number of linear solves.

    Args:
        masses: The share of the domain of each unknown that has a bound, and zero for the others.
        stiffnesses: The force that moves each of them by 1, against its neighbours.
    """
    x, comm = problem.unknowns, problem.load.comm.tompi4py()
    sides, steps, penalty = np.zeros(len(masses)), 0, 1.0
    while True:
        changes = list[int]()
        while len(changes) < _STEPS_PER_PENALTY:
            weights = np.minimum(penalty * masses, 10 * stiffnesses) * (sides != 0)
            bound = np.select([sides > 0, sides < 0], [problem.upper, problem.lower])
            load = problem.multiplier() - like(x, weights * (x.array_r - bound))
            x.axpy(1, solve(like(x, weights), load, 1e-3))
            before, sides = sides, 1.0 * (x.array_r > problem.upper) - (x.array_r < problem.lower)
            steps += 1
            changed, active = comm.allreduce(
                np.array([(sides != before).sum(), (sides != 0).sum()])
            )
            log.debug("penalty %.3g: %d vertices beyond a bound", penalty, active)
            PETSc.garbage_cleanup(x.comm)
            changes.append(changed)
            if changed <= 0.2 * max(changes):
                break
        if not comm.allreduce(int(((sides != 0) & (penalty * masses < 10 * stiffnesses)).sum())):
            return steps
        penalty *= _GROWTH


def settle(
    problem: Inequality, stiffnesses: NDArray, solve: Penalised, tolerance: float, limit: int
) -> Outcome:
    """The primal-dual active set method. In each solve, a stiff penalty holds the active set."""
    x, comm, sides = (
        problem.unknowns,
        problem.load.comm.tompi4py(),
        np.full(len(stiffnesses), np.nan),
    )
    for step in range(limit):
        trial = x.array_r + problem.multiplier().array_r / np.where(
            stiffnesses > 0, stiffnesses, np.inf
        )
        before, sides = sides, 1.0 * (trial > problem.upper) - (trial < problem.lower)
        x.array[:] = np.select([sides > 0, sides < 0], [problem.upper, problem.lower], x.array_r)
        if problem.excess() == 0 and problem.is_solved(tolerance):
            return step, None
        changed = comm.allreduce(int((sides != before).sum()))
        log.debug("Newton step %d: %d vertices change sides", step + 1, changed)
        is_free = like(x, sides == 0)
        x.axpy(
            1,
            is_free
            * solve(
                like(x, 1e6 * stiffnesses * (sides != 0)),
                is_free * problem.multiplier(),
                1e-4 if changed else 1e-7,
            ),
        )
        PETSc.garbage_cleanup(x.comm)
    return limit, f"the contact set still changes after {limit} steps"
