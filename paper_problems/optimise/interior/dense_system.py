"""An interior-point step for a few amplitudes, from the state's response S = A⁻¹B to each."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg

from meshes.geometry import chunks
from paper_problems.optimise import thresholds
from paper_problems.optimise.interior.system import Fields
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.rounding import SUM_ROUNDING

#: So many rows of S are scaled at once, which bounds the memory of their copy.
_ROWS_AT_ONCE = 4096
#: A combination of responses with a smaller squared size is too near zero to be told from it.
_INDEPENDENT = 1e-8


class DownhillInverse:
    """Solves with a small symmetric matrix. Negative eigenvalues are turned round, so that a step
    leads downhill even where Q is not definite."""

    def __init__(self, matrix: NDArray) -> None:
        # Its entries span many orders of magnitude, so it gets a unit diagonal.
        sizes = np.abs(matrix.diagonal())
        scales = np.where(sizes > 0, sizes, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
        self._root = scales[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), SUM_ROUNDING))

    def __call__(self, loads: NDArray) -> NDArray:
        return self._root @ (self._root.T @ loads)


class DenseSystem:
    """Eliminates dy and dp, which leaves the matrix ν + D + Sᵀ(Q + D)S on every rank."""

    name = "dense"

    def __init__(self, problem: LinearQuadraticProblem) -> None:
        self._problem = problem
        self._comm = problem.load.comm.tompi4py()
        count = problem.coupling.size[1]
        self._own = slice(*problem.controls.lumped.getOwnershipRange())
        self._responses = np.empty((problem.load.local_size, count))
        for number, unit in enumerate(np.eye(count)):
            response = problem.response(problem.controls.constant(unit[self._own]))
            self._responses[:, number] = response.array_r
        rows = [
            product(problem.misfit_matrix, like(problem.load, column)).array_r @ self._responses
            for column in self._responses.T
        ]
        self._hessian = self._comm.allreduce(np.array(rows))
        self.correctors = 0 if problem.operator.is_iterative else thresholds.CORRECTORS
        self.iterations = 0

    def update(self, weight: float, on_state: PETSc.Vec, on_control: PETSc.Vec) -> None:
        self._on_state = on_state
        on_amplitudes = self._comm.allreduce(self._spread(weight + on_control.array_r))
        matrix = self._hessian + self._through_states(on_state.array_r) + np.diag(on_amplitudes)
        self._inverse = DownhillInverse(matrix)
        self.iterations = 0

    def __call__(self, loads: Fields) -> Fields:
        problem = self._problem
        state = -problem.operator(loads.adjoint)
        on_state = (loads.state - self._curved(state)).array_r @ self._responses
        load = self._comm.allreduce(on_state + self._spread(loads.control.array_r))
        amplitudes = self._inverse(load)
        state.array += self._responses @ amplitudes
        adjoint = problem.operator(self._curved(state) - loads.state, transpose=True)
        self.iterations += 1
        return Fields(state, like(loads.control, amplitudes[self._own]), adjoint)

    def tighten(self) -> bool:
        return False

    def determines(self, is_free: NDArray, is_in_contact: NDArray) -> bool:
        """Whether the misfit and the contact alone fix these amplitudes, of those of this rank."""
        free = np.flatnonzero(self._comm.allreduce(self._spread(is_free)))
        matrix = np.zeros((len(free), len(free)))
        for whole in (self._hessian, self._through_states(is_in_contact)):
            matrix += whole[np.ix_(free, free)] / (np.trace(whole) or 1)
        sizes = np.sqrt(matrix.diagonal())
        if not sizes.all():
            return False
        return bool((linalg.eigvalsh(matrix / np.outer(sizes, sizes)) > _INDEPENDENT).all())

    def _through_states(self, diagonal: NDArray) -> NDArray:
        """SᵀD S."""
        matrix = np.zeros_like(self._hessian)
        nonzero = np.flatnonzero(diagonal)
        for part in chunks(len(nonzero), _ROWS_AT_ONCE):
            rows = self._responses[nonzero[part]]
            matrix += rows.T @ (diagonal[nonzero[part], None] * rows)
        return self._comm.allreduce(matrix)

    def _curved(self, state: PETSc.Vec) -> PETSc.Vec:
        """(Q + D) times a state."""
        return product(self._problem.misfit_matrix, state) + self._on_state * state

    def _spread(self, own: NDArray) -> NDArray:
        """This rank's entries among zeros, for a sum over the ranks."""
        whole = np.zeros(len(self._hessian))
        whole[self._own] = own
        return whole
