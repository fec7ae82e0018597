"""Solve with a diagonal matrix plus one of low rank, by the formula of Woodbury."""

from contextlib import suppress

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg

from meshes.geometry import chunks
from paper_problems.errors import ConvergenceError
from paper_problems.solvers.blocks import like

#: So many rows are scaled at once, which bounds the memory of their copy.
_ROWS_AT_ONCE = 4096
#: Should rounding make the dense matrix indefinite, its diagonal grows by these shares in turn.
#: The next Newton step corrects for that.
_SHIFTS = (0, 1e-14, 1e-11)


class LowRank:
    """For D + SᵀS, on the dofs where `inverse`, which is D⁻¹, is not zero.

    It is also a PETSc preconditioner of type `python`.

    Args:
        transposed, scales: Row i of S is `scales[i]` times column i of `transposed`, of which
            each rank has its own rows.

    Attributes:
        condition: An upper bound for the condition number of I + D⁻¹SᵀS.
    """

    def __init__(
        self, transposed: NDArray, inverse: PETSc.Vec, scales: NDArray | float = 1
    ) -> None:
        self._transposed = transposed
        self._inverse = inverse
        self._scales = scales
        self._comm = inverse.comm.tompi4py()
        rows = np.flatnonzero(inverse.array_r)
        matrix = np.zeros((transposed.shape[1],) * 2)
        for part in chunks(len(rows), _ROWS_AT_ONCE):
            scaled = transposed[rows[part]] * np.sqrt(inverse.array_r[rows[part], None])
            matrix += scaled.T @ scaled
        self._comm.Allreduce(MPI.IN_PLACE, matrix)
        matrix *= np.outer(scales, scales)
        self._factors = _factors(matrix)
        self.condition = 1 + float(np.trace(matrix))

    def image(self, start: PETSc.Vec) -> PETSc.Vec:
        """SᵀS x, for the x with x + D⁻¹SᵀS x = `start`."""
        seen = self._scales * self._comm.allreduce(start.array_r @ self._transposed)
        solved = linalg.cho_solve(self._factors, seen, check_finite=False)
        return like(start, self._transposed @ (self._scales * solved))

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        result.pointwiseMult(self._inverse, load - self.image(self._inverse * load))


def _factors(matrix: NDArray) -> tuple[NDArray, bool]:
    """The factors of I + `matrix`."""
    for shift in _SHIFTS:
        with suppress(linalg.LinAlgError, ValueError):
            return linalg.cho_factor(matrix + np.diag(1 + shift * matrix.diagonal()))
    raise ConvergenceError("the weight is too small for the dual system")
