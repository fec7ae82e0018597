"""The errors on cells that are flat and obtuse, as the diffusion measures them.

P1 is too stiff on such cells: in a thin plate that was bisected, or under a strong anisotropy.
Its error then lies at the vertices too, and no bubble can move without them. So the bubbles and
the vertices are solved for together, by a factorisation, which may cost more than the solve.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.geometry import chunks, determinants
from meshes.parallel import summed
from paper_problems.discrete.state import StateEquation
from paper_problems.estimate.bubbles import BubbleForm, Edges
from paper_problems.estimate.shapes import edge_corners, mass_table, stiffness_tables
from paper_problems.solvers import memory, policy
from paper_problems.solvers.blocks import like
from paper_problems.solvers.linear import LinearSolver, factorisation

#: A cell is flat beyond this ratio of a negative conductance to the mean one. On a triangle, that
#: is the cotangent of what its largest angle lacks of 180°. Sound tetrahedra reach further.
_FLAT = {2: 2, 3: 4}
#: Most cells are ruled out sooner, since none is below minus this share of their largest.
_OBTUSE = 0.05
#: A mesh generator leaves a few slivers, which do no harm.
_FEW = 0.02
#: The memory for P2 and its factors on each cell, in the plane and in space.
_BYTES = {2: 6000, 3: 100_000}


def has_flat_cells(edges: Edges, conductances: NDArray) -> bool:
    """Collective."""
    domain = edges.domain
    dim = domain.dim
    if dim == 1:
        return False
    first, second = edge_corners(dim)
    along = (np.eye(dim + 1)[first] - np.eye(dim + 1)[second])[:, 1:]
    table = np.einsum("ma,mb->abm", along, along)
    count = 0
    for part in chunks(domain.num_owned_cells):
        own = conductances[:, part]
        negative = -own.min(axis=0)
        is_obtuse = negative > _OBTUSE * own.max(axis=0)
        stiffness = (table @ own[:, is_obtuse]).T
        # The geometric mean, which for half a square is its two conductances.
        means = np.abs(determinants(stiffness)) ** (1 / dim)
        count += int(np.sum(negative[is_obtuse] > _FLAT[dim] * means))
    return domain.comm.allreduce(count) > _FEW * domain.num_cells


def can_factorise(edges: Edges) -> bool:
    """Collective."""
    domain = edges.domain
    size = edges.index_map.size_global + domain.num_vertices
    is_small = policy.factorises("quadratic", size, domain.dim)
    return is_small and memory.has_room(domain.comm, domain.num_cells * _BYTES[domain.dim])


class QuadraticSolver:
    """Like a `BubbleSolver`, on all of P2. Its vectors have the edges first, and then the vertices.

    All methods are collective.

    Args:
        is_free: Which edges are unknowns.
    """

    def __init__(
        self, form: BubbleForm, edges: Edges, is_free: NDArray, states: StateEquation
    ) -> None:
        domain = edges.domain
        self._edges = edges
        self._num_edges = len(is_free)
        self._dofs = np.hstack([edges.of_cells.T, len(is_free) + domain.cell_dofs(states.space)])
        self._matrices = np.tensordot(form.conductances, stiffness_tables(domain.dim), (0, 0))
        for side, masses in form.masses.items():
            self._matrices += masses[:, None, None] * mass_table(domain.dim, side)

        unknowns = states.unknowns
        free_vertices = unknowns.function(states.without_steered(unknowns.zeros() + 1), "free")
        self._maps = [edges.index_map, states.space.dofmap.index_map]
        self._is_owned = np.concatenate(
            [np.arange(each.size_local + each.num_ghosts) < each.size_local for each in self._maps]
        )
        self._unknowns = np.flatnonzero(
            self._is_owned & np.append(is_free, free_vertices.x.array > 0)
        )
        first = domain.comm.exscan(len(self._unknowns)) or 0
        numbers = self._spread(1 + first + np.arange(len(self._unknowns))) - 1
        options = factorisation(domain.dim, symmetric=True)
        self._solver = LinearSolver(self._assembled(numbers), "error_estimate_", options)

    def solved(self, load: NDArray, given: NDArray | None) -> tuple[NDArray, NDArray]:
        on_vertices = (0, len(self._is_owned) - self._num_edges)
        load = np.pad(load, on_vertices)
        given = 0 * load if given is None else np.pad(given, on_vertices)
        right_side = like(
            self._solver.matrix.createVecLeft(), (load - self._action(given))[self._unknowns]
        )
        solution = given + self._spread(self._solver(right_side).array_r)
        return solution, (load - self._action(solution))[: self._num_edges]

    def products(self, vector: NDArray, *others: NDArray) -> NDArray:
        images = self._images(vector)
        return np.array([np.sum(images * each[self._dofs], axis=1) for each in (vector, *others)])

    def _images(self, vector: NDArray) -> NDArray:
        return np.einsum("cab,cb->ca", self._matrices, vector[self._dofs])

    def _action(self, vector: NDArray) -> NDArray:
        sums = np.bincount(self._dofs.ravel(), self._images(vector).ravel(), len(vector))
        return self._completed(sums.astype(float))

    def _spread(self, values: NDArray) -> NDArray:
        """The vector with these values of this rank's unknowns, and zeros where it is fixed."""
        vector = np.zeros(len(self._is_owned))
        vector[self._unknowns] = values
        return self._completed(vector)

    def _completed(self, vector: NDArray) -> NDArray:
        parts = zip(self._maps, np.split(vector, [self._num_edges]), strict=True)
        return np.concatenate([summed(index_map, part) for index_map, part in parts])

    def _assembled(self, numbers: NDArray) -> PETSc.Mat:
        """PETSc drops the entries of the number −1."""
        by_cell = numbers[self._dofs].astype(PETSc.IntType)
        rows, columns = np.broadcast_arrays(by_cell[:, :, None], by_cell[:, None])
        sizes = (len(self._unknowns), None)
        matrix = PETSc.Mat().createAIJ((sizes, sizes), comm=self._edges.domain.comm)
        matrix.setPreallocationCOO(rows.flatten(), columns.flatten())
        matrix.setValuesCOO(self._matrices.ravel())
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix
