"""Bounds on the state, which make the optimality condition an obstacle problem of fourth order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.optimise import penalty, thresholds
from paper_problems.optimise.inequality import Inequality, newton
from paper_problems.optimise.optimality_system import OptimalitySystem
from paper_problems.solvers import policy
from paper_problems.solvers.blocks import join
from paper_problems.solvers.linear import Outcome, factorisation


@dataclass(frozen=True)
class Obstacle:
    """An inequality, with what its penalties need to know of the mesh.

    Attributes:
        vertices: How many the mesh has.
        areas: The share of the domain of each unknown that has a bound, and zero for the others.
        stiffnesses: The force that moves each of those by 1, against its neighbours.
        multigrid: Takes an options prefix, and gives a solver that needs no factorisation.
    """

    inequality: Inequality
    dim: int
    vertices: int
    areas: NDArray
    stiffnesses: NDArray
    multigrid: Callable[[str], penalty.Penalised] | None = None

    @classmethod
    def of(cls, system: OptimalitySystem, guess: PETSc.Vec, dim: int, vertices: int) -> Self:
        """The problem of a P1 state with its bounds. The `guess` is for the system's unknowns."""
        problem = system.problem
        mass = problem.controls.mass.getDiagonal()
        unbounded = np.full(mass.local_size, np.inf)
        lower, upper = problem.state_bounds or (-unbounded, unbounded)
        inequality = Inequality(
            system.matrix(),
            system.load(),
            np.concatenate([lower, -unbounded]),
            np.concatenate([upper, unbounded]),
            guess,
            row_sizes=join(mass, mass),
        )
        areas = mass.array_r * (dim + 2) / 2  # the integrals of the hat functions
        # About the diagonal of ν AᵀM⁻¹A, which eliminating the control would add to Q. The factor
        # stands for the lumped M and for the neighbours' entries of A.
        bending = 2 * (system.root * problem.operator.matrix.getDiagonal().array_r) ** 2 / areas
        zeros = np.zeros(len(areas))
        return cls(
            inequality,
            dim,
            vertices,
            np.concatenate([areas, zeros]),
            np.concatenate([areas + bending, zeros]),
            partial(_by_multigrid, system),
        )

    def solve(self, tolerance: float, prefix: str, has_guess: bool) -> tuple[str, Outcome]:
        """Overwrite the inequality's unknowns. Returns `newton` or `multigrid`, and the outcome."""
        options = PETSc.Options(prefix)
        direct = factorisation(self.dim, symmetric=True)
        is_small = policy.factorises("coupled", self.vertices, self.dim)
        multigrid = None if is_small or options.hasName("pc_type") else self.multigrid
        if multigrid:
            solve = multigrid(prefix + "multigrid_")
        else:
            solve = penalty.factorising(self.inequality, prefix + "start_", direct)

        start_steps = 0
        if not has_guess and self.vertices > thresholds.PLAIN_START[self.dim]:
            start_steps = penalty.continuation(self.inequality, self.areas, self.stiffnesses, solve)
        if multigrid:
            limit = options.getInt("snes_max_it", thresholds.MAX_STEPS)
            outcome = penalty.primal_dual_active_set(
                self.inequality, self.stiffnesses, solve, tolerance, limit
            )
        else:
            outcome = newton(self.inequality, tolerance, prefix, direct)
        solver = "multigrid" if multigrid else "newton"
        return solver, Outcome(start_steps + outcome.iterations, outcome.failure)


def _by_multigrid(system: OptimalitySystem, prefix: str) -> penalty.Penalised:
    def solve(penalties: PETSc.Vec, load: PETSc.Vec, rtol: float) -> PETSc.Vec:
        on_state, _ = system.halves(penalties)
        solver = system.multigrid(prefix, on_state)
        state, scaled_control = solver(*system.halves(load), rtol)
        return join(state, scaled_control)

    return solve
