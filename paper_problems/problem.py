"""What all problem classes share: a mesh, data, solver options and the shape of a solution."""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from meshes import Domain, MeshError
from paper_problems.data import Datum, carry
from paper_problems.errors import ConvergenceError, InputError, positive
from paper_problems.solvers.options import petsc_options


@dataclass(kw_only=True, eq=False)
class Solution:
    """A computed optimum.

    Attributes:
        objective: The paper's cost, with its halves.
        method: The solver that ran, and `iterations` its number of outer steps.
        dofs: The size of the state's space, boundary included.
        failure: Why the solver gave up, if it did. Such a solution comes only with a
            `ConvergenceError`.
    """

    domain: Domain
    state: fem.Function
    objective: float
    method: str
    iterations: int
    failure: str | None = None
    seconds: float = 0.0

    @property
    def converged(self) -> bool:
        return self.failure is None

    @property
    def dofs(self) -> int:
        return self.state.function_space.dofmap.index_map.size_global

    def details(self) -> dict[str, Any]:
        """What this problem adds to summary.json. Collective."""
        return {}


class Problem[S: Solution](ABC):
    """An optimal control problem on one mesh. All methods are collective."""

    #: A mesh with fewer cells gives no first guess that is worth its solve.
    _COARSEST = 50

    def __init__(
        self,
        mesh: Mesh | Domain,
        data: dict[str, Datum],
        tolerance: float,
        options: Mapping[str, Any] | None,
    ) -> None:
        self.domain = Domain.from_mesh(mesh)
        self.tolerance = positive("tolerance", tolerance)
        if self.tolerance >= 1:
            raise InputError(f"tolerance: is relative and must be below 1, not {tolerance}")
        self._data = data
        self._options = dict(options or {})

    def solve(self) -> S:
        """Solve on the mesh as given. Raises `ConvergenceError` if the solver gives up."""
        start = time.perf_counter()
        with petsc_options(self._options):
            solution = self._solve()
        # In parallel, petsc4py frees dropped objects only when all ranks ask for it together.
        PETSc.garbage_cleanup(self.domain.comm)
        solution.seconds = time.perf_counter() - start
        if solution.failure:
            raise ConvergenceError(f"{solution.method}: {solution.failure}", solution)
        return solution

    @abstractmethod
    def _solve(self) -> S: ...

    @staticmethod
    @abstractmethod
    def _bytes_per_cell(dim: int, cells: float, settings: Mapping[str, Any]) -> float:
        """The peak memory of refining to, and solving on, a mesh of this size."""

    def _on_coarser[T](self, compute: Callable[[Self], T]) -> T | None:
        """Something computed on the mesh that this one was refined from, as a first guess."""
        coarser = self.domain.coarser
        if coarser is None or coarser.num_cells < self._COARSEST:
            return None
        try:
            return compute(self._on(coarser))
        except (MeshError, InputError):  # the data exist, or make sense, on the fine mesh only
            return None

    def _on(self, fine: Domain) -> Self:
        """The same problem on another mesh of its hierarchy."""
        problem = copy.copy(self)
        problem.domain, problem._data = fine, carry(self._data, fine)
        return problem
