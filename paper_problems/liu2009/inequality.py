"""The paper's two algorithms for the variational inequality. Prefix: `state_constrained_`."""

import math

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.optimise.inequality import Inequality
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.linear import CHOLESKY, LinearSolver, Outcome

PREFIX = "state_constrained_"
#: The defaults of the options `max_it`, `sor_omega` and `uzawa_rho`.
MAX_STEPS = 50_000
_SOR_OMEGA = 1.5
UZAWA_RHO = 0.9
#: Knuth's multiplier. It is coprime to 2³², so it scatters row numbers and keeps them distinct.
_SCATTER = 2654435761


def projected_sor(
    problem: Inequality, mass: PETSc.Mat, tolerance: float, printed_rule: bool
) -> Outcome:
    """Algorithm 5.1, over all unknowns. Those of one colour are not coupled, and move at once."""
    options = PETSc.Options(PREFIX)
    limit = options.getInt("max_it", MAX_STEPS)
    steps = options.getReal("sor_omega", _SOR_OMEGA) / problem.matrix.getDiagonal().array_r
    x = problem.unknowns
    first, _ = x.owner_range
    colours = []
    for rows in _independent_sets(problem.matrix):
        block = problem.matrix.createSubMatrix(PETSc.IS().createGeneral(rows + first, x.comm))
        colours.append((rows, block, block.createVecLeft()))
    x.array[:] = np.clip(x.array_r, problem.lower, problem.upper)
    for sweep in range(1, limit + 1):
        before = x.copy()
        for rows, block, image in colours:
            block.mult(x, image)
            moved = x.array_r[rows] + steps[rows] * (problem.load.array_r[rows] - image.array_r)
            x.array[rows] = np.clip(moved, problem.lower[rows], problem.upper[rows])
        defect = mass_norm(x - before, mass) if printed_rule else problem.optimality()
        if defect <= tolerance:
            return Outcome(sweep, None)
        PETSc.garbage_cleanup(x.comm)
    return Outcome(limit, f"no convergence in {limit} sweeps")


def uzawa(
    problem: Inequality, mass: PETSc.Mat, areas: NDArray, tolerance: float, printed_rule: bool
) -> Outcome:
    """Algorithm 5.2, with a multiplier at each vertex, whose share of the domain is `areas`.

    The multipliers of (5.8) would impose the bound in the mean, which is not (3.5).
    """
    options = PETSc.Options(PREFIX)
    limit = options.getInt("max_it", MAX_STEPS)
    rho = options.getReal("uzawa_rho", UZAWA_RHO)
    solve = LinearSolver(problem.matrix, PREFIX, CHOLESKY)
    x = problem.unknowns
    multiplier = np.zeros(len(areas))
    for step in range(1, limit + 1):
        before = x.copy()
        solve(problem.load - like(x, areas * multiplier)).copy(x)
        shifted = x.array_r + multiplier / rho
        change = rho * (shifted - np.clip(shifted, problem.lower, problem.upper)) - multiplier
        multiplier += change
        if printed_rule:
            defect = mass_norm(x - before, mass) + like(x, change * np.sqrt(areas)).norm()
        else:
            defect = problem.optimality()
        if defect <= tolerance:
            return Outcome(step, None)
        PETSc.garbage_cleanup(x.comm)
    return Outcome(limit, f"no convergence in {limit} steps")


def mass_norm(vector: PETSc.Vec, mass: PETSc.Mat) -> float:
    return math.sqrt(vector.dot(product(mass, vector)))


def _independent_sets(matrix: PETSc.Mat) -> list[NDArray]:
    """Jones and Plassmann's colouring: take the rows whose priority beats all their neighbours'."""
    pattern = matrix.copy()
    starts, columns, _ = matrix.getValuesCSR()
    pattern.setValuesCSR(starts, columns, np.ones(len(columns)))
    pattern.assemble()
    priority = matrix.createVecLeft()
    priority.array[:] = 1 + np.arange(*priority.owner_range) * _SCATTER % 2**32
    sets = []
    while priority.max()[1] > 0:
        weighted = pattern.copy()
        weighted.diagonalScale(R=priority)
        _, _, neighbours = weighted.getValuesCSR()
        highest = np.maximum.reduceat(neighbours, starts[:-1]) if len(columns) else 0
        rows = np.flatnonzero((priority.array_r > 0) & (priority.array_r == highest))
        priority.array[rows] = 0
        sets.append(rows.astype(PETSc.IntType))
    return sets
