"""A small model of an equation in time that a few actuators drive.

Whatever their amplitudes do, the state stays near a space of a few dozen shapes. This module finds
that space, and projects the problem onto it. Every rank has the whole of the small matrices.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg, sparse

from meshes.parallel import fetch
from paper_problems.optimise import thresholds
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.assembly import rows_of
from paper_problems.solvers.space_time import by_time, flattened
from paper_problems.solvers.sweep import Sweep


class ReducedModel:
    """In a step, the inputs are its amplitudes and then the state at its start. Collective.

    Attributes:
        count: The number of actuators.
        responses: For each step, the state at its start and in each stage, from the inputs.
    """

    def __init__(self, problem: LinearQuadraticProblem) -> None:
        operator = problem.operator
        assert isinstance(operator, Sweep)
        self._comm = problem.load.comm.tompi4py()
        self._stages = operator.stages
        self._per_step = operator.stages_per_step
        self.steps = self._stages // self._per_step
        self.count = problem.coupling.size[1] // self.steps
        self._basis = self._basis_for(problem)
        self.size = self._basis.shape[1]
        steps = zip(self._by_step(operator.matrix), self._couplings(problem.coupling), strict=True)
        self.responses = [self._response(*step) for step in steps]
        self._misfits = list(
            map(self._misfit, self.responses, self._by_step(problem.misfit_matrix))
        )

    def curvatures(self, on_state: PETSc.Vec) -> Iterator[NDArray]:
        """Each step's share of Q + D as a matrix of its inputs, from the last step to the first."""
        diagonals = by_time(on_state, self._stages).reshape(self.steps, self._per_step, -1)
        is_held = self._comm.allreduce(diagonals.any(axis=(0, 2)))
        for step in reversed(range(self.steps)):
            curvature = self._misfits[step]
            for stage in np.flatnonzero(is_held).tolist():
                gram = self._summed(self._basis.T @ (diagonals[step, stage, :, None] * self._basis))
                response = self.responses[step][self._place(stage + 1)]
                curvature = curvature + response.T @ gram @ response
            yield curvature

    def _basis_for(self, problem: LinearQuadraticProblem) -> NDArray:
        """Orthonormal shapes, from random mixtures of the responses to random amplitudes."""
        random = np.random.default_rng(0)
        unknowns = problem.load.size // self._stages
        width = min(thresholds.SHAPES_PER_ACTUATOR * (self.count + 1), thresholds.MOST_SHAPES)
        width = min(width, unknowns, self.count * self._stages)
        mixtures = np.zeros((problem.load.local_size // self._stages, width))
        owned = slice(*problem.controls.lumped.getOwnershipRange())
        for actuator in range(self.count):
            amplitudes = np.zeros((self.steps, self.count))
            amplitudes[:, actuator] = random.standard_normal(self.steps)
            response = problem.response(problem.controls.constant(flattened(amplitudes)[owned]))
            shares = random.standard_normal((self._stages, width)) / (response.norm() or 1)
            mixtures += by_time(response, self._stages).T @ shares
        return _orthonormal(self._comm, mixtures)

    def _by_step(self, matrix: PETSc.Mat) -> Iterator[NDArray]:
        """The rows of each step's stages, with the columns of its start and of those stages."""
        rows = rows_of(matrix)
        ghosted = np.unique(rows.indices // self._stages)
        basis = fetch(self._comm, self._basis, ghosted)
        earlier: dict[tuple[int, int], tuple[sparse.csr_array, NDArray]] = {}
        for step in range(self.steps):
            projected = np.zeros((self._per_step * self.size, (self._per_step + 1) * self.size))
            start = step * self._per_step - 1
            for row in range(self._per_step):
                own = rows[start + 1 + row :: self._stages].tocoo()
                vertices = np.searchsorted(ghosted, own.col // self._stages)
                for column in range(self._per_step + 1):
                    is_in = own.col % self._stages == start + column
                    entries = own.data[is_in], (own.row[is_in], vertices[is_in])
                    block = sparse.csr_array(entries, (len(self._basis), len(ghosted)))
                    if (row, column) not in earlier or not _are_equal(
                        earlier[row, column][0], block
                    ):
                        earlier[row, column] = block, self._basis.T @ (block @ basis)
                    projected[self._place(row), self._place(column)] = earlier[row, column][1]
            yield self._summed(projected)

    def _couplings(self, coupling: PETSc.Mat) -> Iterator[NDArray]:
        """The rows of each step's stages, with the columns of its amplitudes."""
        rows = rows_of(coupling)
        for step in range(self.steps):
            stages = range(step * self._per_step, (step + 1) * self._per_step)
            blocks = [rows[stage :: self._stages][:, step :: self.steps] for stage in stages]
            yield self._summed(np.vstack([(block.T @ self._basis).T for block in blocks]))

    def _response(self, operator: NDArray, coupling: NDArray) -> NDArray:
        from_start, own = np.hsplit(operator, [self.size])
        in_stages = np.linalg.solve(own, np.hstack([coupling, -from_start]))
        return np.vstack([np.eye(self.size, self.count + self.size, self.count), in_stages])

    def _misfit(self, response: NDArray, rows: NDArray) -> NDArray:
        """A reading between two steps couples a step's end to its start."""
        at_start, in_stages = np.vsplit(response, [self.size])
        with_start = in_stages.T @ rows[:, : self.size] @ at_start
        return in_stages.T @ rows[:, self.size :] @ in_stages + with_start + with_start.T

    def _place(self, number: int) -> slice:
        return slice(number * self.size, (number + 1) * self.size)

    def _summed(self, local: NDArray) -> NDArray:
        total = np.ascontiguousarray(local)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total


def _are_equal(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    parts = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)


def _orthonormal(comm: MPI.Intracomm, columns: NDArray) -> NDArray:
    """This rank's rows of a basis for the columns. Their Gram matrix would lose half the digits."""
    own, triangle = np.linalg.qr(columns)
    triangles = comm.allgather(triangle)
    left, sizes, _ = linalg.svd(np.vstack(triangles), full_matrices=False, lapack_driver="gesvd")
    rank = comm.bcast(max(int((sizes > thresholds.LEAST_SHAPE * sizes[0]).sum()), 1))
    first = sum(map(len, triangles[: comm.rank]))
    return own @ left[first : first + len(triangle), :rank]
