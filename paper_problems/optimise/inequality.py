"""A variational inequality A x = b, lower ≤ x ≤ upper, and PETSc's Newton method for it."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.linear import (
    WORKSPACES,
    Options,
    Outcome,
    lacks_workspace,
    scrambled,
    snes_outcome,
)
from paper_problems.solvers.options import petsc_options, with_krylov

log = logging.getLogger(__name__)

_REASON = PETSc.SNES.ConvergedReason


@dataclass
class Inequality:
    """The problem A x = b where lower < x < upper, with a residual of the right sign elsewhere.

    Attributes:
        unknowns: The first guess, and then the solution.
        diagonal: A positive size for each row, which makes norms free of units. By default A's own.
    """

    matrix: PETSc.Mat
    load: PETSc.Vec
    lower: NDArray
    upper: NDArray
    unknowns: PETSc.Vec
    diagonal: PETSc.Vec = None

    def __post_init__(self) -> None:
        if self.diagonal is None:
            self.diagonal = self.matrix.getDiagonal()

    def multiplier(self) -> PETSc.Vec:
        return self.load - product(self.matrix, self.unknowns)

    def contact(self) -> NDArray:
        """1 on the upper bound, −1 on the lower one, and 0 between them.

        Where they are equal, it is the one that the multiplier presses against.
        """
        x, is_pressed_down = self.unknowns.array_r, self.multiplier().array_r < 0
        slack = 1e-13 * self._size()
        above, below = x >= self.upper - slack, x <= self.lower + slack
        return np.where(below & (~above | is_pressed_down), -1.0, above)

    def excess(self) -> float:
        """How far the unknowns pass their bounds, relative to the largest that has one."""
        x = self.unknowns.array_r
        return _largest(self.load, x - np.clip(x, self.lower, self.upper)) / (self._size() or 1)

    def _size(self) -> float:
        return _largest(
            self.load, self.unknowns.array_r * (np.isfinite(self.lower) | np.isfinite(self.upper))
        )

    def optimality(self) -> float:
        """The projected residual over the load, both scaled by the diagonal."""
        return self._residual() / (self._norm(self.load) or 1)

    def is_solved(self, tolerance: float) -> bool:
        """Whether that is within the tolerance, or down to the rounding of the residual's terms."""
        rounding = 1e-14 * self._norm(product(self.matrix, scrambled(self.unknowns)))
        return self._residual() <= tolerance * self._norm(self.load) + rounding

    def _residual(self) -> float:
        diagonal, x = self.diagonal.array_r, self.unknowns.array_r
        step = np.clip(x + self.multiplier().array_r / diagonal, self.lower, self.upper) - x
        return self._norm(like(self.load, step * diagonal))

    def _norm(self, load: PETSc.Vec) -> float:
        return like(load, load.array_r / np.sqrt(self.diagonal.array_r)).norm()


def _largest(layout: PETSc.Vec, values: NDArray) -> float:
    return like(layout, values).norm(PETSc.NormType.INFINITY)


def newton(problem: Inequality, tolerance: float, prefix: str, linear: Options) -> Outcome:
    """PETSc's reduced-space active set method, on the system scaled to a unit diagonal.

    `linear` has the options of its KSP.
    """
    scale = like(problem.load, problem.diagonal.array_r**-0.5)
    matrix, load, x = problem.matrix.copy(), scale * problem.load, problem.unknowns / scale
    matrix.diagonalScale(scale, scale)
    rounding, wanted = 1e-15 * matrix.norm(PETSc.NormType.INFINITY), tolerance * load.norm()

    def residual(_: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        matrix.mult(x, result)
        result.axpy(-1, load)

    def test(snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        log.debug("Newton step %d", step + 1)
        if norms[2] <= max(wanted, rounding * x.norm()):
            return _REASON.CONVERGED_FNORM_RELATIVE
        return _REASON.DIVERGED_MAX_IT if step >= snes.max_it else _REASON.CONVERGED_ITERATING

    defaults = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic", "snes_max_it": 500}
    defaults |= {"snes_vi_zero_tolerance": 0, **with_krylov(linear, prefix)}
    bounds = [
        like(load, np.clip(bound / scale.array_r, PETSc.NINFINITY, PETSc.INFINITY))
        for bound in (problem.lower, problem.upper)
    ]
    for more_room in WORKSPACES:
        snes = PETSc.SNES().create(matrix.comm)
        snes.setOptionsPrefix(prefix)
        snes.setFunction(residual, load.duplicate())
        snes.setJacobian(lambda *_: None, matrix.copy())  # some SNES types overwrite theirs
        with petsc_options({**defaults, **more_room}, prefix):
            snes.setFromOptions()
            snes.setConvergenceTest(test)
            snes.setVariableBounds(*bounds)
            snes.solve(None, x)
        needs_room, outcome = lacks_workspace(snes.ksp), snes_outcome(snes)
        if not needs_room:
            break
    problem.unknowns.array[:] = np.clip(scale.array_r * x.array_r, problem.lower, problem.upper)
    return outcome
