"""An active-set step for a misfit with few terms, whose sensitivity matrix S is held whole.

Then H = SᵀS, no step solves a PDE, and the linear system of a step has one unknown for each term:
it is Newton's for the dual problem. Each rank holds the columns of its own control unknowns.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.geometry import chunks
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.optimise.step import Step, StepEquation
from paper_problems.solvers.elliptic import EllipticOperator
from paper_problems.solvers.low_rank import LowRank

#: Solves that share one pass through the factors.
_AT_ONCE = 48


@dataclass(frozen=True, eq=False, kw_only=True)
class DualProblem(LinearQuadraticProblem):
    """A problem with its sensitivity. The control's mass matrix must be diagonal.

    Attributes:
        transposed, scales: Sᵀ is `transposed` with each column times its scale. They are kept
            apart so that the terms can be weighted anew without a solve or a copy.
    """

    transposed: NDArray
    scales: NDArray

    def sensed(self, control: PETSc.Vec) -> NDArray:
        """S u, on all ranks."""
        comm = control.comm.tompi4py()
        return self.scales * comm.allreduce(control.array_r @ self.transposed)


class DualStep:
    """With λ = S δ, the inactive dofs have νM e = r − Sᵀλ. That leaves a dense system for λ."""

    method = "dual"

    def __init__(self, problem: DualProblem) -> None:
        self._problem = problem

    def __call__(self, equation: StepEquation) -> Step:
        problem = self._problem
        inverse_cost = equation.inverse_cost(problem.controls)
        low_rank = LowRank(problem.transposed, inverse_cost, problem.scales)
        action = low_rank.image(equation.active_part + inverse_cost * equation.load)
        return Step(equation.active_part + inverse_cost * (equation.load - action), action, 1)


def transposed_rows(
    operator: EllipticOperator, reader: PETSc.Mat, coupling: PETSc.Mat, combinations: NDArray
) -> NDArray:
    """Bᵀ A⁻ᵀ Rᵀ C, whose columns are combinations of the rows of the sensitivity R A⁻¹ B.

    `combinations` has this rank's rows of C, and the result those of its control unknowns.
    """
    found = np.empty((coupling.local_size[1], combinations.shape[1]))
    for columns in chunks(combinations.shape[1], _AT_ONCE):
        loads = reader.transposeMatMult(_dense(reader.comm, combinations[:, columns]))
        rows = coupling.transposeMatMult(operator.transposed_solves(loads))
        found[:, columns] = rows.getDenseArray()
        del loads
        PETSc.garbage_cleanup(reader.comm)
    return found


def _dense(comm: PETSc.Comm, own_rows: NDArray) -> PETSc.Mat:
    height, width = own_rows.shape
    matrix = PETSc.Mat().createDense(((height, None), (None, width)), comm=comm)
    matrix.setUp()
    matrix.getDenseArray()[:] = own_rows
    matrix.assemble()
    return matrix
