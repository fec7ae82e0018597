"""A bounded problem whose misfit has few terms, with its sensitivity matrix S held whole.

Then H = SᵀS, no step solves a PDE, and the linear system of a step has one unknown for each term:
it is Newton's for the dual problem. Each rank holds the columns of its own control unknowns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.geometry import chunks
from paper_problems.optimise.problem import BoundedProblem
from paper_problems.solvers.blocks import like
from paper_problems.solvers.linear import LinearSolver
from paper_problems.solvers.low_rank import LowRank

#: Solves that share one pass through the factors.
_AT_ONCE = 48


def transposed_rows(
    solver: LinearSolver, reader: PETSc.Mat, coupling: PETSc.Mat, combinations: NDArray
) -> NDArray:
    """Bᵀ A⁻ᵀ Rᵀ C, whose columns are combinations of the rows of the sensitivity R A⁻¹ B.

    `combinations` has this rank's rows of C, and the result those of its control unknowns.
    """
    found = np.empty((coupling.local_size[1], combinations.shape[1]))
    for part in chunks(combinations.shape[1], _AT_ONCE):
        own = combinations[:, part]
        some = PETSc.Mat().createDense(((len(own), None), (None, own.shape[1])), comm=reader.comm)
        some.setUp()
        some.getDenseArray()[:] = own
        some.assemble()
        rows = coupling.transposeMatMult(solver.several(reader.transposeMatMult(some)))
        found[:, part] = rows.getDenseArray()
        PETSc.garbage_cleanup(reader.comm)
    return found


@dataclass
class DualProblem(BoundedProblem):
    """The control's mass matrix must be diagonal.

    Attributes:
        transposed, scales: Sᵀ is `transposed` with each column times its scale. They are kept
            apart so that the terms can be weighted anew without a solve or a copy.
    """

    transposed: NDArray
    scales: NDArray

    @cached_property
    def comm(self) -> MPI.Intracomm:
        return self.load.comm.tompi4py()

    def response(self, control: PETSc.Vec) -> NDArray:
        """S u, on all ranks."""
        return self.scales * self.comm.allreduce(control.array_r @ self.transposed)

    def curvature(self, direction: PETSc.Vec, rtol: float = 0) -> PETSc.Vec:
        return like(direction, self.transposed @ (self.scales * self.response(direction)))


class DualSystem:
    """What `InactiveSystem` does, for a `DualProblem`."""

    method = "dual"

    def __init__(self, problem: DualProblem) -> None:
        self.problem, self.iterations = problem, list[int]()

    def solve(
        self, inactive: PETSc.Vec, weight: float, given: PETSc.Vec, load: PETSc.Vec, enough: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The step δ and Hδ, as `InactiveSystem.solve` gives them.

        With λ = S δ, the inactive dofs have νM e = r − Sᵀλ. That leaves a system for λ.
        """
        problem = self.problem
        inverse = inactive / (weight * problem.controls.lumped)
        low_rank = LowRank(problem.transposed, inverse, problem.scales)
        curvature = low_rank.image(given + inverse * load)
        self.iterations.append(1)
        return given + inverse * (load - curvature), curvature
