"""A variational inequality A x = b, lower ≤ x ≤ upper, and PETSc's Newton method for it."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.linear import Outcome
from paper_problems.solvers.options import Options
from paper_problems.solvers.rounding import SOLVE_ROUNDING, SUM_ROUNDING, term_sizes
from paper_problems.solvers.snes import CONVERGED, Equations, solve_by_snes

log = logging.getLogger(__name__)

_DEFAULTS: Options = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_max_it": 500,
    "snes_vi_zero_tolerance": 0,
}


@dataclass(frozen=True, eq=False)
class Inequality:
    """The problem A x = b where lower < x < upper, with a residual of the right sign elsewhere.

    Attributes:
        unknowns: The first guess, which a solver overwrites with the solution.
        row_sizes: A positive size for each row, if A's diagonal does not serve as one.
    """

    matrix: PETSc.Mat
    load: PETSc.Vec
    lower: NDArray
    upper: NDArray
    unknowns: PETSc.Vec
    row_sizes: PETSc.Vec | None = None

    @cached_property
    def diagonal(self) -> PETSc.Vec:
        """The scale of each row, which makes norms free of units."""
        return self.matrix.getDiagonal() if self.row_sizes is None else self.row_sizes

    def multiplier(self) -> PETSc.Vec:
        return self.load - product(self.matrix, self.unknowns)

    def contact(self) -> NDArray:
        """1 on the upper bound, −1 on the lower one, and 0 between them.

        Where they are equal, it is the one that the multiplier presses against.
        """
        x = self.unknowns.array_r
        slack = SOLVE_ROUNDING * self._size()
        is_on_upper = x >= self.upper - slack
        is_on_lower = x <= self.lower + slack
        is_pressed_down = self.multiplier().array_r < 0
        return np.where(is_on_lower & (~is_on_upper | is_pressed_down), -1.0, is_on_upper)

    def excess(self) -> float:
        """How far the unknowns pass their bounds, relative to the largest that has one."""
        x = self.unknowns.array_r
        return self._largest(x - np.clip(x, self.lower, self.upper)) / (self._size() or 1)

    def optimality(self) -> float:
        """The projected residual over the load, both scaled by the diagonal."""
        return self._residual() / (self._norm(self.load) or 1)

    def is_solved(self, tolerance: float) -> bool:
        """Whether that is within the tolerance, or down to the rounding of the residual's terms."""
        rounding = SUM_ROUNDING * self._norm(term_sizes(self.matrix, self.unknowns))
        return self._residual() <= tolerance * self._norm(self.load) + rounding

    def _size(self) -> float:
        has_bound = np.isfinite(self.lower) | np.isfinite(self.upper)
        return self._largest(self.unknowns.array_r * has_bound)

    def _largest(self, values: NDArray) -> float:
        return like(self.load, values).norm(PETSc.NormType.INFINITY)

    def _residual(self) -> float:
        x = self.unknowns.array_r
        diagonal = self.diagonal.array_r
        step = np.clip(x + self.multiplier().array_r / diagonal, self.lower, self.upper) - x
        return self._norm(like(self.load, step * diagonal))

    def _norm(self, load: PETSc.Vec) -> float:
        return like(load, load.array_r / np.sqrt(self.diagonal.array_r)).norm()


def newton(problem: Inequality, tolerance: float, prefix: str, linear: Options) -> Outcome:
    """PETSc's reduced-space active set method. `linear` has the options of its KSP."""
    equations = _Scaled(problem, tolerance)
    x = problem.unknowns / equations.scale
    outcome = solve_by_snes(equations, x, prefix, {**_DEFAULTS, **linear})
    found = equations.scale.array_r * x.array_r
    problem.unknowns.array[:] = np.clip(found, problem.lower, problem.upper)
    return outcome


class _Scaled(Equations):
    """The inequality, scaled to a unit diagonal."""

    def __init__(self, problem: Inequality, tolerance: float) -> None:
        self.scale = like(problem.load, problem.diagonal.array_r**-0.5)
        self._problem = problem
        self._matrix = problem.matrix.copy()
        self._matrix.diagonalScale(self.scale, self.scale)
        self._load = self.scale * problem.load
        self._wanted = tolerance * self._load.norm()

    def residual(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._matrix.mult(x, result)
        result.axpy(-1, self._load)

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        return self._matrix.copy()  # some SNES types overwrite theirs

    def prepare(self, snes: PETSc.SNES) -> None:
        snes.setVariableBounds(self._bound(self._problem.lower), self._bound(self._problem.upper))

    def verdict(self, snes: PETSc.SNES, residual_norm: float) -> int | None:
        log.debug("Newton step %d", snes.its + 1)
        rounding = SUM_ROUNDING * term_sizes(self._matrix, snes.getSolution()).norm()
        return CONVERGED if residual_norm <= max(self._wanted, rounding) else None

    def _bound(self, values: NDArray) -> PETSc.Vec:
        scaled = values / self.scale.array_r
        return like(self._load, np.clip(scaled, PETSc.NINFINITY, PETSc.INFINITY))
