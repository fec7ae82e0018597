"""The adaptive loop: solve, estimate, mark, refine, carry the solution over."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain, refine
from meshes.geometry import bounding_box, spacings
from meshes.parallel import extrema
from paper_problems.core.problem import Problem
from paper_problems.core.shared_keywords import Limits
from paper_problems.core.solution import Solution
from paper_problems.model.data import cellwise
from paper_problems.output.fields import View
from paper_problems.output.figures import Curve, Figure, Panel, Plot
from paper_problems.solvers import memory

log = logging.getLogger(__name__)

#: Below these shares of the domain's size and of its coordinates, cells drown in rounding.
_SMALLEST_SPACING, _SMALLEST_STEP = 1e-8, 1e-11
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


@dataclass(kw_only=True, eq=False, repr=False)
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
        own = {"indicator": self.error, "levels": levels, "stopped_by": self.stopped_by}
        return super().details() | own

    def fields(self) -> dict[str, fem.Function]:
        return super().fields() | {"indicator": cellwise(self.domain, self.indicators)}

    def figures(self) -> dict[str, Figure]:
        figures = super().figures()
        if len(self.history) > 1:
            sizes, errors = (
                [getattr(level, key) for level in self.history] for key in ("dofs", "error")
            )
            curve = Curve("indicator", sizes, errors)
            figures["levels"] = Plot("Adaptive refinement", "vertices", "error indicator", [curve])
        return figures

    def _panels(self, view: View) -> list[Panel]:
        return super()._panels(view) + ([view.panel("Mesh")] if len(self.history) > 1 else [])


class AdaptiveProblem[S: EstimatedSolution](Problem[S]):
    """A problem with an error indicator, by which it can refine its own mesh."""

    def adapt(
        self,
        *,
        on_level: Callable[[S], None] | None = None,
        after: Sequence[Level] = (),
        **limits: Any,
    ) -> S:
        """Solve, and refine where the error indicator is large, until a limit is met.

        Args: ...
            on_level: Called on all ranks with each level's solution.
            after: The levels of an earlier run that came before this problem's mesh.

        Returns:
            The last level's solution. Its `history` has all levels, and `stopped_by` the limit.

        Raises:
            InputError: Without a `goal`, `max_dofs` or `max_levels`, or for bad data.
            ConvergenceError: If the solver gives up on a level.
        """
        limit, problem, history = Limits(**limits), self, list(after)
        while True:
            solution = problem.solve()
            history.append(_record(len(history) + 1, solution))
            solution.history = list(history)
            if on_level:
                on_level(solution)
            is_blind = solution.error == 0 and solution.domain.num_cells < _TRUSTED_CELLS
            if limit.goal is not None and solution.error <= limit.goal and not is_blind:
                return _stopped(solution, "goal")
            if limit.max_levels is not None and len(history) >= limit.max_levels:
                return _stopped(solution, "max_levels")
            marked = _mark(solution, 0 if is_blind else limit.theta)
            if obstacle := _obstacle(problem.domain, marked, len(history) + 1):
                return _stopped(solution, obstacle)
            fine = refine(problem.domain, marked, rule=limit.rule)
            if limit.max_dofs is not None and fine.num_vertices > limit.max_dofs:
                return _stopped(solution, "max_dofs")
            choices = {key: problem.given().get(key) for key in ("method", "discretisation")}
            needed = problem.estimate_memory(fine.dim, fine.num_cells, **choices)
            if not _fits(fine, fine.num_cells, needed, len(history) + 1):
                return _stopped(solution, "memory")
            problem = problem._continued(fine, solution)
            fine.forget_coarser()
            del solution  # frees the coarse mesh before the fine solve

    Limits.describe(adapt)

    @abstractmethod
    def _continued(self, fine: Domain, solution: S) -> Self:
        """The problem on `fine`, started from `solution`. It must not keep the coarse mesh."""


def _obstacle(domain: Domain, marked: NDArray, level: int) -> str | None:
    """Say why the next level's mesh cannot be made, before trying."""
    comm = domain.comm
    count = comm.allreduce(len(marked))
    smallest, _ = extrema(comm, spacings(domain)[marked])
    box = bounding_box(domain)
    if (
        count == 0
        or smallest
        < _SMALLEST_SPACING * np.ptp(box, axis=0).max() + _SMALLEST_STEP * np.abs(box).max()
    ):
        log.warning("stopping before level %d: nothing is left to refine above rounding", level)
        return "rounding"
    # A marked cell gets 2^n children, and its neighbours at most about as many again in all.
    children = 2**domain.dim
    cells = min(domain.num_cells + 2 * count * (children - 1), children * domain.num_cells)
    return None if _fits(domain, cells, cells * _REFINEMENT_BYTES, level) else "memory"


def _fits(domain: Domain, cells: float, needed: float, level: int) -> bool:
    if reason := memory.shortage(domain.comm, cells, needed):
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
