"""A small model of an equation in time that a few actuators drive.

It is the problem's projection onto their `shapes`. Every rank has the whole of its small matrices.
"""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from meshes.parallel import fetch
from paper_problems.optimise.interior.shapes import shapes_by_stage
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.assembly import rows_of
from paper_problems.solvers.space_time import by_time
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
        self._shapes = shapes_by_stage(problem, self._stages, self.steps)
        self.size = self._shapes[0].shape[1]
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
                shapes = self._shapes[step * self._per_step + stage]
                scaled = np.sqrt(diagonals[step, stage, :, None]) * shapes
                gram = self._summed(scaled.T @ scaled)
                response = self.responses[step][self._place(stage + 1)]
                curvature = curvature + response.T @ gram @ response
            yield curvature

    def _by_step(self, matrix: PETSc.Mat) -> Iterator[NDArray]:
        """The rows of each step's stages, with the columns of its start and of those stages."""
        projection = _Projection(matrix, self._shapes)
        for first in range(0, self._stages, self._per_step):
            stages = range(first, first + self._per_step)
            blocks = [projection.row(stage, range(first - 1, stages.stop)) for stage in stages]
            yield self._summed(np.block(blocks))

    def _couplings(self, coupling: PETSc.Mat) -> Iterator[NDArray]:
        """The rows of each step's stages, with the columns of its amplitudes."""
        rows = rows_of(coupling)
        for step in range(self.steps):
            stages = range(step * self._per_step, (step + 1) * self._per_step)
            blocks = (rows[stage :: self._stages][:, step :: self.steps] for stage in stages)
            pairs = zip(blocks, self._shapes[stages.start : stages.stop], strict=True)
            yield self._summed(np.vstack([(block.T @ shapes).T for block, shapes in pairs]))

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


class _Projection:
    """This rank's share of a matrix's projected blocks. Its methods are collective."""

    def __init__(self, matrix: PETSc.Mat, shapes: list[NDArray]) -> None:
        self._comm = matrix.comm.tompi4py()
        self._rows = rows_of(matrix)
        self._shapes = shapes
        self._stages = len(shapes)
        self._are_constant = shapes[0] is shapes[-1]
        self._vertices = np.unique(self._rows.indices // self._stages)
        self._ghosted = lru_cache(3)(partial(_with_ghosts, self._comm, shapes, self._vertices))
        self._latest: dict[tuple[int, int], tuple[sparse.csr_array, NDArray]] = {}

    def row(self, stage: int, columns: range) -> list[NDArray]:
        """Its blocks in these stages' columns. One like the last step's is not made again."""
        own = self._rows[stage :: self._stages].tocoo()
        vertices = np.searchsorted(self._vertices, own.col // self._stages)
        blocks = []
        for column in columns:
            is_in = own.col % self._stages == column
            entries = own.data[is_in], (own.row[is_in], vertices[is_in])
            block = sparse.csr_array(entries, (own.shape[0], len(self._vertices)))
            ghosted = self._ghosted(0 if self._are_constant else max(column, 0))
            place = stage - columns.start, column - columns.start
            latest = self._latest.get(place)
            if not (self._are_constant and latest and _are_equal(latest[0], block)):
                self._latest[place] = block, self._shapes[stage].T @ (block @ ghosted)
            blocks.append(self._latest[place][1])
        return blocks


def _with_ghosts(
    comm: MPI.Intracomm, shapes: list[NDArray], wanted: NDArray, stage: int
) -> NDArray:
    return fetch(comm, shapes[stage], wanted)


def _are_equal(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    parts = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)
