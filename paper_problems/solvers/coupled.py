"""Multigrid for a state and its adjoint at once:

    Q y + Aᵀz = f
    A y − C z = g

A is the matrix of an elliptic equation, and Q and C are semidefinite mass matrices. The smoother
solves for both unknowns of a vertex together, which keeps it effective whether the Laplacian or
the masses dominate there (Borzì and Schulz, 2009). So no weight or active set slows it much.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from paper_problems.errors import InputError
from paper_problems.solvers.assembly import from_rows
from paper_problems.solvers.blocks import like
from paper_problems.solvers.fallback import Fallback, MultigridFirst
from paper_problems.solvers.linear import CHOLESKY, LinearSolver, Options
from paper_problems.solvers.multigrid import Hierarchy, set_levels

#: A matrix on all levels, coarsest first.
type Levels = list[PETSc.Mat]

_OPTIONS: Options = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_gmres_restart": 60,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 1000,
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_type": "lu",
}


class CoupledMultigrid:
    """The levels of A, which serve any Q and C. Once it has given way, all are factorised."""

    def __init__(self, operator: PETSc.Mat, hierarchy: Hierarchy) -> None:
        self._fallback = Fallback(CHOLESKY)  # the whole matrix is symmetric, even if A is not
        self._steps = hierarchy.completed(operator).prolongations
        self._operators = [_rows(matrix) for matrix in self.levels(operator)]
        is_symmetric = operator.isSymmetricKnown()[1]
        self._transposes = (
            self._operators
            if is_symmetric
            else list(map(_rows, self.levels(operator.copy().transpose())))
        )
        self._paired_steps = [
            from_rows(
                step.comm,
                sparse.kron(_rows(step), sparse.eye_array(2), "csr"),
                (2 * step.local_size[1], 2 * step.size[1]),
            )
            for step in self._steps
        ]

    def levels(self, matrix: PETSc.Mat) -> Levels:
        """Its Galerkin matrices while they are needed, and itself."""
        found = [matrix]
        if self._fallback.is_taken:
            return found
        for step in reversed(self._steps):
            found.insert(0, found[0].ptap(step))
        return found

    def solver(
        self,
        first: Levels,
        factor: float,
        second: Levels,
        prefix: str,
        accuracy: float | None = np.inf,
    ) -> "CoupledSolver":
        """A solver for Q = `first`, `factor` times A, and C = `second`.

        Without an `accuracy`, the caller must check its results.
        """
        used = slice(-1 if self._fallback.is_taken else 0, None)
        parts = zip(
            first[used], self._transposes[used], self._operators[used], second[used], strict=True
        )
        matrices = [
            _interleaved(q, [_rows(q), factor * at, factor * a, -_rows(c)]) for q, at, a, c in parts
        ]

        def prepare(ksp: PETSc.KSP) -> None:
            if ksp.pc.getType() == "gamg":
                raise InputError(f"petsc: {prefix}pc_type 'gamg' cannot coarsen a saddle point")
            if ksp.pc.getType() == "mg":  # the user may have chosen another
                set_levels(ksp.pc, self._paired_steps)
                for level, matrix in enumerate(matrices):
                    ksp.pc.getMGSmoother(level).setOperators(matrix)

        return CoupledSolver(
            MultigridFirst(
                matrices[-1], prefix, _OPTIONS, self._fallback, prepare=prepare, accuracy=accuracy
            )
        )


class CoupledSolver:
    """A `LinearSolver` whose unknowns alternate between y and z."""

    def __init__(self, solver: LinearSolver) -> None:
        self.solver = solver

    def __call__(
        self, first: PETSc.Vec, second: PETSc.Vec, rtol: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """y and z, for the loads f and g."""
        load = like(
            self.solver.matrix.createVecLeft(),
            np.column_stack([first.array_r, second.array_r]).ravel(),
        )
        found = self.solver(load, False, rtol)
        return like(first, found.array_r[::2]), like(second, found.array_r[1::2])


def _rows(matrix: PETSc.Mat) -> sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def _interleaved(layout: PETSc.Mat, blocks: list[sparse.csr_array]) -> PETSc.Mat:
    """Four matrices as one of 2 × 2 blocks."""
    count, width = blocks[0].shape

    def keys_of(block: sparse.csr_array) -> NDArray:
        return np.repeat(np.arange(count) * width, np.diff(block.indptr)) + block.indices

    listed = list(map(keys_of, blocks))
    keys = max(listed, key=len)
    places = [_places(keys, some) for some in listed]
    if not all(map(np.array_equal, (keys[place] for place in places), listed)):
        keys = np.unique(np.concatenate(listed))
        places = [_places(keys, some) for some in listed]
    values = np.zeros((len(keys), 4))
    for column, (block, place) in enumerate(zip(blocks, places, strict=True)):
        values[place, column] = block.data
    starts = np.searchsorted(keys, np.arange(count + 1) * width)
    csr = starts.astype(PETSc.IntType), (keys % width).astype(PETSc.IntType), values.ravel()
    return PETSc.Mat().createBAIJ(((2 * count, 2 * width),) * 2, 2, csr=csr, comm=layout.comm)


def _places(keys: NDArray, some: NDArray) -> NDArray | slice:
    """Where `some` stand among the sorted `keys`, if they all do."""
    if len(some) == len(keys):
        return slice(None)
    return np.searchsorted(keys, some).clip(max=len(keys) - 1)
