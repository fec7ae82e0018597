"""Multigrid for a state and its adjoint at once:

    Q y + σAᵀz = f
    σA y − C z = g

A is the matrix of an elliptic equation, and Q and C are semidefinite mass matrices. The smoother
solves for both unknowns of a vertex together, which keeps it effective whether the Laplacian or
the masses dominate there (Borzì and Schulz, 2009). So no weight or active set slows it much.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from paper_problems.errors import InputError
from paper_problems.solvers.assembly import from_rows, rows_of
from paper_problems.solvers.blocks import like
from paper_problems.solvers.fallback import Fallback, MultigridFirst
from paper_problems.solvers.linear import LinearSolver, Solver, factorisation
from paper_problems.solvers.multigrid import Hierarchy, cycle
from paper_problems.solvers.options import Options
from paper_problems.solvers.symmetry import is_marked_symmetric, transposed

#: A matrix on all levels, coarsest first.
type Levels = list[PETSc.Mat]

_OPTIONS: Options = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_gmres_restart": 60,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 1000,
    **cycle(1),
}
#: A sound cycle magnifies no load by more than this against the solution.
_SLACK = 10
#: Each restart of GMRES knows the solution's size better.
_RESTARTS = 3


@dataclass(frozen=True)
class CoupledSolver:
    """Solves for y and z, by a `solver` whose unknowns alternate between the two."""

    solver: Solver

    def __call__(self, f: PETSc.Vec, g: PETSc.Vec, rtol: float) -> tuple[PETSc.Vec, PETSc.Vec]:
        pairs = np.column_stack([f.array_r, g.array_r])
        load = like(self.solver.matrix.createVecLeft(), pairs.ravel())
        found = self.solver(load, rtol=rtol).array_r
        return like(f, found[::2]), like(g, found[1::2])


class _Confirmed(LinearSolver):
    """GMRES that goes on until its preconditioned residual is small against the solution itself.

    Where Q and C are large in different places, as when the control is far from the target or from
    an active bound, the cycle can magnify the load a millionfold. A tolerance that is relative to
    that then says nothing.
    """

    def attempt(
        self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False, rtol: float = 0
    ) -> str | None:
        if self.ksp.getNormType() != PETSc.KSP.NormType.PRECONDITIONED:  # the user's choice
            return super().attempt(load, solution, transpose, rtol)
        self.ksp.setInitialGuessNonzero(False)
        tighter = rtol
        for _ in range(_RESTARTS):
            if failure := super().attempt(load, solution, transpose, tighter):
                return failure
            allowed = max(rtol, self.ksp.rtol) * solution.norm()
            error = self.ksp.getResidualNorm()
            if error <= _SLACK * allowed:
                return None
            tighter = self.ksp.rtol * allowed / error
            self.ksp.setInitialGuessNonzero(True)
        return f"KSP '{self.prefix}' has an unstable multigrid cycle"


class CoupledMultigrid:
    """The levels of A, which serve any Q and C. Once it has given way, all are factorised.

    Args:
        hierarchy: A `completed` one. Without it, they are factorised from the start.
        smoother: Options that replace Gauss-Seidel.
    """

    def __init__(
        self, operator: PETSc.Mat, dim: int, hierarchy: Hierarchy | None, smoother: Options
    ) -> None:
        self._options = {**_OPTIONS, **smoother}
        direct = factorisation(dim, symmetric=True)  # the whole matrix is, even if A is not
        self._fallback = Fallback(direct, is_taken=hierarchy is None)
        self._hierarchy = hierarchy or Hierarchy()
        self._paired = Hierarchy(tuple(map(_for_pairs, self._hierarchy.prolongations)))
        self._operators = list(map(rows_of, self.levels(operator)))
        if is_marked_symmetric(operator):
            self._transposes = self._operators
        else:
            self._transposes = list(map(rows_of, self.levels(transposed(operator))))

    @property
    def is_iterative(self) -> bool:
        return not self._fallback.is_taken

    def levels(self, matrix: PETSc.Mat) -> Levels:
        """Its Galerkin matrices while they are needed, and itself."""
        return [matrix] if self._fallback.is_taken else self._hierarchy.galerkin(matrix)

    def solver(
        self,
        Q: Levels,
        sigma: float,
        C: Levels,
        prefix: str,
        accuracy: float = math.inf,
        *,
        may_be_unstable: bool = False,
    ) -> CoupledSolver:
        """Without an `accuracy`, the caller must check the solver's results."""
        count = 1 if self._fallback.is_taken else len(self._operators)
        matrices = [
            _interleaved(
                Q[level].comm,
                [
                    rows_of(Q[level]),
                    sigma * self._transposes[level],
                    sigma * self._operators[level],
                    -rows_of(C[level]),
                ],
            )
            for level in range(-count, 0)
        ]
        finest = matrices[-1]

        def prepare(ksp: PETSc.KSP) -> None:
            if ksp.pc.getType() == "gamg":
                raise InputError(f"petsc: {prefix}pc_type 'gamg' cannot coarsen a saddle point")
            self._paired.attach(ksp, matrices)

        if self._fallback.is_taken:
            return CoupledSolver(self._fallback.solver(finest, prefix, accuracy))
        solver = _Confirmed if may_be_unstable else LinearSolver
        multigrid = solver(finest, prefix, self._options, prepare=prepare, accuracy=accuracy)
        return CoupledSolver(MultigridFirst(multigrid, self._fallback))


def _for_pairs(step: PETSc.Mat) -> PETSc.Mat:
    """The prolongation of unknowns that alternate between two fields."""
    rows = sparse.kron(rows_of(step), sparse.eye_array(2), "csr")
    return from_rows(step.comm, rows, (2 * step.local_size[1], 2 * step.size[1]))


def _interleaved(comm: PETSc.Comm, matrices: list[sparse.csr_array]) -> PETSc.Mat:
    """Four matrices as one of 2 × 2 blocks."""
    height, width = matrices[0].shape
    starts, columns, values = _on_one_pattern(matrices)
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values.ravel()
    sizes = (2 * height, 2 * width)
    return PETSc.Mat().createBAIJ((sizes, sizes), 2, csr=csr, comm=comm)


def _on_one_pattern(matrices: list[sparse.csr_array]) -> tuple[NDArray, NDArray, NDArray]:
    """The row starts and columns of all their entries, and the values (entry, matrix)."""
    first = matrices[0]
    if all(_has_pattern_of(first, matrix) for matrix in matrices[1:]):  # this saves a search
        return first.indptr, first.indices, np.column_stack([matrix.data for matrix in matrices])
    height, width = first.shape
    keys, places = _joint_pattern(list(map(_keys, matrices)))
    values = np.zeros((len(keys), len(matrices)))
    for number, (matrix, place) in enumerate(zip(matrices, places, strict=True)):
        values[place, number] = matrix.data
    return np.searchsorted(keys, np.arange(height + 1) * width), keys % width, values


def _has_pattern_of(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def _keys(matrix: sparse.csr_array) -> NDArray:
    """The position of each stored entry, counted row by row."""
    height, width = matrix.shape
    return np.repeat(np.arange(height) * width, np.diff(matrix.indptr)) + matrix.indices


def _joint_pattern(patterns: list[NDArray]) -> tuple[NDArray, list[NDArray | slice]]:
    """The union of some sorted keys, and where each set of keys stands in it."""
    # Usually the longest holds all others, which saves sorting.
    union = max(patterns, key=len)
    places = [_places(union, keys) for keys in patterns]
    pairs = zip(places, patterns, strict=True)
    if all(np.array_equal(union[place], keys) for place, keys in pairs):
        return union, places
    union = np.unique(np.concatenate(patterns))
    return union, [_places(union, keys) for keys in patterns]


def _places(union: NDArray, keys: NDArray) -> NDArray | slice:
    """Where `keys` stand in the sorted `union`, if they all do."""
    if len(keys) == len(union):
        return slice(None)
    return np.searchsorted(union, keys).clip(max=len(union) - 1)
