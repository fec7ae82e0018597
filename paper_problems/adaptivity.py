"""The adaptive loop: solve, estimate, mark, refine, carry the solution over."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from meshes import Domain, refine
from meshes.geometry import spacings
from meshes.parallel import extrema
from meshes.refinement import RULES
from paper_problems import memory
from paper_problems.errors import InputError, one_of, positive
from paper_problems.problem import Problem, Solution

log = logging.getLogger(__name__)

#: Below this share of the coordinates' size, cells drown in rounding.
_SMALLEST_SPACING = 1e-8
#: On a coarser mesh, an error of exactly zero may mean that all quadrature points miss the data.
_TRUSTED_CELLS = 10_000
#: The peak memory of a refinement, for each new cell.
_REFINEMENT_BYTES = 300


@dataclass(frozen=True)
class Level:
    """One pass of the loop. Levels count from 1."""

    number: int
    cells: int
    dofs: int
    error: float
    iterations: int
    seconds: float


@dataclass(kw_only=True, eq=False)
class EstimatedSolution(Solution):
    """A solution with an error indicator.

    Attributes:
        indicators: The indicator of each owned cell, and `error` the root of their squares' sum.
        history: After `adapt`, all levels up to this one.
        stopped_by: After `adapt`: goal, max_dofs, max_levels, memory or rounding.
    """

    indicators: NDArray
    error: float
    history: list[Level] = field(default_factory=list)
    stopped_by: str | None = None

    def details(self) -> dict[str, Any]:
        levels = list(map(asdict, self.history))
        return {"indicator": self.error, "levels": levels, "stopped_by": self.stopped_by}


class AdaptiveProblem[S: EstimatedSolution](Problem[S]):
    def adapt(
        self,
        *,
        goal: float | None = None,
        max_dofs: int | None = None,
        max_levels: int | None = None,
        theta: float = 0.5,
        rule: str = "bisection",
        on_level: Callable[[S], None] | None = None,
        after: Sequence[Level] = (),
    ) -> S:
        """Refine until a limit is met, and return the last solution.

        Args:
            goal: Stop at this error.
            max_dofs: Solve on no refined mesh with more vertices than this.
            max_levels: Stop after this many solves.
            theta: Refine the cells whose indicator exceeds this share of the largest.
                With 0, refine all cells.
            rule: `bisection` or `red-green`, as in `meshes.refine`.
            on_level: Called on all ranks with each level's solution.
            after: The levels of an earlier run that came before this problem's mesh.
        """
        limits = {"goal": goal, "max_dofs": max_dofs, "max_levels": max_levels}
        if not [positive(key, limit) for key, limit in limits.items() if limit is not None]:
            raise InputError("adapt: needs a goal, max_dofs or max_levels")
        if not 0 <= theta < 1:
            raise InputError(f"theta: must be at least 0 and below 1, not {theta}")
        one_of("rule", rule, RULES)

        problem, history = self, list(after)
        while True:
            solution = problem.solve()
            history.append(_record(len(history) + 1, solution))
            solution.history = list(history)
            if on_level:
                on_level(solution)
            is_blind = solution.error == 0 and solution.domain.num_cells < _TRUSTED_CELLS
            if goal is not None and solution.error <= goal and not is_blind:
                return _stopped(solution, "goal")
            if max_levels is not None and len(history) >= max_levels:
                return _stopped(solution, "max_levels")
            marked = _mark(solution, 0 if is_blind else theta)
            if obstacle := _obstacle(problem.domain, marked, len(history) + 1):
                return _stopped(solution, obstacle)
            fine = refine(problem.domain, marked, rule=rule)
            if max_dofs is not None and fine.num_vertices > max_dofs:
                return _stopped(solution, "max_dofs")
            per_cell = problem._bytes_per_cell(fine.dim, fine.num_cells, vars(problem))
            if not _fits(fine, fine.num_cells, per_cell, len(history) + 1):
                return _stopped(solution, "memory")
            problem = problem._continued(fine, solution)
            fine.forget_coarser()
            del solution  # frees the coarse mesh before the fine solve

    @abstractmethod
    def _continued(self, fine: Domain, solution: S) -> Self:
        """The problem on `fine`, started from `solution`. It must not keep the coarse mesh."""


def _obstacle(domain: Domain, marked: NDArray, level: int) -> str | None:
    """Say why the next level's mesh cannot be made, before trying."""
    comm = domain.comm
    count = comm.allreduce(len(marked))
    smallest, _ = extrema(comm, spacings(domain)[marked])
    if count == 0 or smallest < _SMALLEST_SPACING * extrema(comm, np.abs(domain.points))[1]:
        log.warning("stopping before level %d: nothing is left to refine above rounding", level)
        return "rounding"
    # A marked cell gets 2^n children, and its neighbours at most about as many again in all.
    children = 2**domain.dim
    cells = min(domain.num_cells + 2 * count * (children - 1), children * domain.num_cells)
    return None if _fits(domain, cells, _REFINEMENT_BYTES, level) else "memory"


def _fits(domain: Domain, cells: float, bytes_per_cell: float, level: int) -> bool:
    if reason := memory.shortage(domain.comm, cells, bytes_per_cell):
        log.warning("stopping before level %d, which would not fit: %s", level, reason)
    return not reason


def _mark(solution: EstimatedSolution, theta: float) -> NDArray:
    if theta == 0:
        return np.arange(len(solution.indicators))
    _, largest = extrema(solution.domain.comm, solution.indicators)
    return np.flatnonzero(solution.indicators > theta * largest)


def _record(number: int, solution: EstimatedSolution) -> Level:
    sizes = solution.domain.num_cells, solution.dofs
    level = Level(number, *sizes, solution.error, solution.iterations, solution.seconds)
    log.info(
        "%s, level %d: %d dofs, error %.6g, %d iterations",
        *(solution.method, number, level.dofs, level.error, level.iterations),
    )
    return level


def _stopped[S: EstimatedSolution](solution: S, reason: str) -> S:
    solution.stopped_by = reason
    return solution
