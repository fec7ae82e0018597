"""Orthonormal shapes that span the states which a few actuators can bring about.

Whatever their amplitudes do, the state stays near a space of a few dozen shapes. Responses to
random amplitudes find it. If the equation changes in time then so does that space.
"""

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import linalg

from paper_problems.optimise import thresholds
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers.space_time import by_time, flattened


def most_shapes(actuators: int) -> int:
    return min(thresholds.SHAPES_PER_ACTUATOR * (actuators + 1), thresholds.MOST_SHAPES)


def shapes_by_stage(problem: LinearQuadraticProblem, stages: int, steps: int) -> list[NDArray]:
    """This rank's rows of equally many for each stage. If one set will do, all are that one."""
    responses = _Responses(problem, stages, steps)
    comm = problem.load.comm.tompi4py()
    unknowns = problem.load.size // stages
    width = min(most_shapes(responses.count), unknowns)
    mixtures, sizes = responses.mixed(width)
    shapes, rank = _orthonormal(comm, mixtures, responses.noise)
    if rank < width or width == unknowns:
        return [shapes[:, :rank].copy()] * stages

    width = min(width, responses.count * steps)
    by_stage = np.empty((stages, len(shapes), width))
    for column in range(width):
        by_stage[:, :, column] = responses.to_random(1 / sizes)
    rank = 1
    for shapes in by_stage:
        shapes[:], own_rank = _orthonormal(comm, shapes, responses.noise)
        rank = max(rank, own_rank)
    return [shapes[:, :rank] for shapes in by_stage]


class _Responses:
    """Each is an array (stage, unknown). All methods are collective.

    Attributes:
        noise: The share of them that is the error of their solves.
    """

    def __init__(self, problem: LinearQuadraticProblem, stages: int, steps: int) -> None:
        self.count = problem.coupling.size[1] // steps
        is_iterative = problem.operator.is_iterative
        self.noise = thresholds.LEAST_ITERATED_SHAPE if is_iterative else thresholds.LEAST_SHAPE
        self._problem = problem
        self._stages = stages
        self._steps = steps
        self._random = np.random.default_rng(0)

    def to_random(self, sizes: NDArray) -> NDArray:
        """To amplitudes of these sizes, by actuator."""
        controls = self._problem.controls
        amplitudes = sizes * self._random.standard_normal((self._steps, self.count))
        owned = slice(*controls.lumped.getOwnershipRange())
        response = self._problem.response(controls.constant(flattened(amplitudes)[owned]))
        return by_time(response, self._stages)

    def mixed(self, width: int) -> tuple[NDArray, NDArray]:
        """So many random mixtures of states at all times, and the size of each one's response."""
        load = self._problem.load
        comm = load.comm.tompi4py()
        draws = math.ceil(thresholds.SAMPLES_PER_SHAPE * width / (self.count * self._stages))
        mixtures = np.zeros((load.local_size // self._stages, width))
        sizes = np.ones(self.count)
        for actuator, alone in enumerate(np.eye(self.count)):
            for _ in range(min(draws, self._steps)):
                response = self.to_random(alone)
                sizes[actuator] = math.sqrt(comm.allreduce(float(np.sum(response**2)))) or 1
                shares = self._random.standard_normal((self._stages, width))
                mixtures += response.T @ shares / sizes[actuator]
        return mixtures, sizes


def _orthonormal(comm: MPI.Intracomm, columns: NDArray, noise: float) -> tuple[NDArray, int]:
    """This rank's rows of a basis, the strongest shapes first, and how many exceed the noise.

    The columns' Gram matrix would be simpler, but lose half the digits.
    """
    own, triangle = np.linalg.qr(columns)
    triangles = comm.allgather(triangle)
    left, sizes, _ = linalg.svd(np.vstack(triangles), full_matrices=False, lapack_driver="gesvd")
    rank = comm.bcast(max(int((sizes > noise * sizes[0]).sum()), 1))
    first = sum(map(len, triangles[: comm.rank]))
    return own @ left[first : first + len(triangle)], rank
