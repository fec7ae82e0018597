"""A first guess for an `Inequality` of fourth order, on a mesh that has no coarser one.

An active set method moves the edge of the contact set by about one cell in each step. With the
penalty (γ/2)‖excess‖² of Moreau and Yosida for the bounds, the state feels them from (α/γ)^¼ away.
So a rising γ does what coarser meshes would.
"""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.solvers.blocks import diagonal_matrix, like
from paper_problems.solvers.inequality import Inequality
from paper_problems.solvers.linear import LinearSolver, Options

log = logging.getLogger(__name__)

#: Solves with the matrix plus a diagonal, for a load.
type Penalised = Callable[[PETSc.Vec, PETSc.Vec], PETSc.Vec]

_GROWTH, _STEPS_PER_PENALTY = 30, 8


def factorising(problem: Inequality, prefix: str, options: Options) -> Penalised:
    def solve(penalty: PETSc.Vec, load: PETSc.Vec) -> PETSc.Vec:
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
            x.axpy(
                1,
                solve(
                    like(x, weights), problem.multiplier() - like(x, weights * (x.array_r - bound))
                ),
            )
            before, sides = sides, 1.0 * (x.array_r > problem.upper) - (x.array_r < problem.lower)
            steps += 1
            changed, active = comm.allreduce(
                np.array([(sides != before).sum(), (sides != 0).sum()])
            )
            log.info("penalty %.3g: %d vertices beyond a bound", penalty, active)
            PETSc.garbage_cleanup(x.comm)
            changes.append(changed)
            if changed <= 0.2 * max(changes):
                break
        if not comm.allreduce(int(((sides != 0) & (penalty * masses < 10 * stiffnesses)).sum())):
            return steps
        penalty *= _GROWTH
