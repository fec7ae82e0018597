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


class LowRank:
    """For D + SᵀS, on the dofs where `inverse`, which is D⁻¹, is not zero.

    It is also a PETSc preconditioner of type `python`.

    Args:
        transposed: This rank's rows of Sᵀ.
        scales: Factors that the rows of S still lack.

    Attributes:
        condition: An upper bound for the condition number of I + D⁻¹SᵀS.
    """

    def __init__(
        self, transposed: NDArray, inverse: PETSc.Vec, scales: NDArray | float = 1
    ) -> None:
        self._transposed, self._inverse = transposed, inverse
        self._scales = scales
        self._comm, rows = inverse.comm.tompi4py(), np.flatnonzero(inverse.array_r)
        matrix = np.zeros((transposed.shape[1],) * 2)
        for part in chunks(len(rows), 1 << 12):
            scaled = transposed[rows[part]] * np.sqrt(inverse.array_r[rows[part], None])
            matrix += scaled.T @ scaled
        self._comm.Allreduce(MPI.IN_PLACE, matrix)
        matrix *= np.outer(scales, scales)
        self._factors, self.condition = _factors(matrix), 1 + float(np.trace(matrix))

    def image(self, start: PETSc.Vec) -> PETSc.Vec:
        """SᵀS x, for the x with x + D⁻¹SᵀS x = `start`."""
        seen = self._scales * self._comm.allreduce(start.array_r @ self._transposed)
        solved = linalg.cho_solve(self._factors, seen, False, False)
        return like(start, self._transposed @ (self._scales * solved))

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        result.pointwiseMult(self._inverse, load - self.image(self._inverse * load))


def _factors(matrix: NDArray) -> tuple[NDArray, bool]:
    """The factors of I + `matrix`."""
    # Should rounding make it indefinite, shift it by as much. The next step corrects for that.
    for shift in (0, 1e-14, 1e-11):
        with suppress(linalg.LinAlgError, ValueError):
            return linalg.cho_factor(matrix + np.diag(1 + shift * matrix.diagonal()))
    raise ConvergenceError("the weight is too small for the dual system")
