"""The adaptive loop: solve, estimate, mark, refine, carry the solution over."""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, Unpack

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain, refine
from meshes.geometry import bounding_box, spacings
from meshes.parallel import extrema
from paper_problems.core.problem import Problem
from paper_problems.core.shared_keywords import Limits, LimitTypes
from paper_problems.core.solution import Solution
from paper_problems.model.cell_functions import cellwise
from paper_problems.output.fields import View
from paper_problems.output.figures import Curve, Figure, Panel, Plot
from paper_problems.solvers import memory

log = logging.getLogger(__name__)

type Limit = Literal["goal", "max_dofs", "max_levels", "memory", "rounding", "no_estimate"]

#: A cell's geometry is mostly rounding below this share of the domain's size,
_SMALLEST_OF_SIZE = 1e-8
#: or below this share of its coordinates, which may be far larger.
_SMALLEST_OF_COORDINATES = 1e-11
#: On a coarser mesh, an error of exactly zero may mean that all quadrature points miss the data.
_TRUSTED_CELLS = 10_000
#: That of Langer et al.
_THETA = 0.5
#: Dörfler's marking takes one of these. They lie 7% apart, so that it marks few cells too many.
_THETAS = np.geomspace(0.9, 1e-12, 400)
#: The peak memory of a refinement, for each new cell.
_REFINEMENT_BYTES = 300


@dataclass(frozen=True)
class Level:
    """One pass of the loop. Levels count from 1. A checkpoint of 0.2.0 has no `objective`."""

    number: int
    cells: int
    dofs: int
    error: float
    iterations: int
    seconds: float
    objective: float | None = None

    def known(self) -> dict[str, Any]:
        """Its entries in summary.json and in a checkpoint."""
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(kw_only=True, eq=False, repr=False)
class EstimatedSolution(Solution):
    """A solution with an error indicator.

    Attributes:
        indicators: The indicator of each owned cell, and `error` the estimate for the whole mesh.
        history: After `adapt`, all levels up to this one.
        stopped_by: After `adapt`: goal, max_dofs, max_levels, memory, rounding or no_estimate.
    """

    _ERROR: ClassVar[str] = "indicator"

    indicators: NDArray
    error: float
    history: list[Level] = field(default_factory=list)
    stopped_by: str | None = None

    def details(self) -> dict[str, Any]:
        levels = [level.known() for level in self.history]
        own = {**self._about_error(), "levels": levels, "stopped_by": self.stopped_by}
        return super().details() | own

    def fields(self) -> dict[str, fem.Function]:
        return super().fields() | {"indicator": cellwise(self.domain, self.indicators)}

    def figures(self) -> dict[str, Figure]:
        figures = super().figures()
        if len(self.history) > 1:
            sizes = [level.dofs for level in self.history]
            errors = [level.error for level in self.history]
            curves = [Curve(self._ERROR, sizes, errors)]
            label = f"error {self._ERROR}"
            figures["levels"] = Plot("Adaptive refinement", "vertices", label, curves)
        return figures

    def _about_error(self) -> dict[str, Any]:
        return {"indicator": self.error}

    def _panels(self, view: View) -> list[Panel]:
        panels = super()._panels(view)
        if len(self.history) > 1:
            panels.append(view.panel("Mesh"))
        return panels


class AdaptiveProblem[S: EstimatedSolution, Start](Problem[S]):
    """A problem with an error indicator, by which it can refine its own mesh.

    A `Start` is what one level's solution leaves to the solve on the next.
    """

    def adapt(
        self,
        *,
        on_level: Callable[[S], None] | None = None,
        after: Sequence[Level] = (),
        **limits: Unpack[LimitTypes],
    ) -> S:
        """Solve, and refine where the error indicator is large, until a limit is met.

        Args:
            **limits: It stops at the error `goal`, before a mesh with over `max_dofs` vertices, or
                after `max_levels` solves. `theta` and `rule` say where and how to refine.
            on_level: Called on all ranks with each level's solution.
            after: The levels of an earlier run that came before this problem's mesh.

        Returns:
            The last level's solution. Its `history` has all levels, and `stopped_by` the limit.

        Raises:
            InputError: Without a `goal`, `max_dofs` or `max_levels`, or for bad data.
            ConvergenceError: If the solver gives up on a level.
        """
        checked = Limits(**limits)
        self._require_adaptable()
        problem = self
        history = list(after)
        start: Start | None = None
        while True:
            solution = problem._run(partial(problem._solve_from, start))
            history.append(_record(len(history) + 1, solution))
            solution = replace(solution, history=list(history))
            if on_level:
                on_level(solution)
            fine = problem._next_mesh(solution, checked)
            if isinstance(fine, str):
                return replace(solution, stopped_by=fine)
            problem = problem._on(fine)
            start = problem._start_from(solution)
            fine.forget_coarser()
            del solution  # frees the coarse mesh before the fine solve

    Limits.describe(adapt)

    def _solve(self) -> S:
        return self._solve_from(None)

    @abstractmethod
    def _solve_from(self, start: Start | None) -> S: ...

    @abstractmethod
    def _start_from(self, coarse: S) -> Start:
        """Carry the solution before the latest refinement over. It must not keep its mesh."""

    def _require_adaptable(self) -> None:
        """For a class whose keywords may leave it without an indicator."""

    def _theta(self, solution: S, limits: Limits) -> float:
        """The cells are refined whose indicator exceeds this share of the largest."""
        return _THETA if limits.theta is None else limits.theta

    def _next_mesh(self, solution: S, limits: Limits) -> Domain | Limit:
        """The refined mesh, or the name of the limit that forbids it."""
        level = len(solution.history) + 1
        may_miss_data = solution.error == 0 and solution.domain.num_cells < _TRUSTED_CELLS
        if limits.goal is not None and solution.error <= limits.goal and not may_miss_data:
            return "goal"
        if limits.max_levels is not None and len(solution.history) >= limits.max_levels:
            return "max_levels"
        if math.isnan(solution.error):
            log.warning("stopping before level %d: there is no error estimate to refine by", level)
            return "no_estimate"
        marked = _mark(solution, 0 if may_miss_data else self._theta(solution, limits))
        if not _is_refinable(self.domain, marked):
            log.warning("stopping before level %d: nothing is left to refine above rounding", level)
            return "rounding"
        cells = _cells_after(self.domain, marked)
        if not _fits(self.domain, cells, cells * _REFINEMENT_BYTES, level):
            return "memory"
        fine = refine(self.domain, marked, rule=limits.rule)
        if limits.max_dofs is not None and fine.num_vertices > limits.max_dofs:
            return "max_dofs"
        return fine if _fits(fine, fine.num_cells, self._memory_on(fine), level) else "memory"

    def _memory_on(self, fine: Domain) -> float:
        choices = {key: self.given().get(key) for key in ("method", "discretisation")}
        return self.estimate_memory(fine.dim, fine.num_cells, **choices)


def _is_refinable(domain: Domain, marked: NDArray) -> bool:
    """Whether any cells are marked, and all of them are larger than rounding."""
    count = domain.comm.allreduce(len(marked))
    smallest, _ = extrema(domain.comm, spacings(domain)[marked])
    box = bounding_box(domain)
    size = np.ptp(box, axis=0).max()
    rounding = _SMALLEST_OF_SIZE * size + _SMALLEST_OF_COORDINATES * np.abs(box).max()
    return count > 0 and smallest >= rounding


def _cells_after(domain: Domain, marked: NDArray) -> int:
    """A marked cell gets 2ⁿ children, and its neighbours at most about as many again in all."""
    children = 2**domain.dim
    added = 2 * domain.comm.allreduce(len(marked)) * (children - 1)
    return min(domain.num_cells + added, children * domain.num_cells)


def _fits(domain: Domain, cells: float, needed: float, level: int) -> bool:
    if reason := memory.shortage(domain.comm, cells, needed):
        log.warning("stopping before level %d, which would not fit: %s", level, reason)
    return not reason


def _mark(solution: EstimatedSolution, theta: float) -> NDArray:
    if theta == 0:
        return np.arange(len(solution.indicators))
    _, largest = extrema(solution.domain.comm, solution.indicators)
    return np.flatnonzero(solution.indicators > theta * largest)


def theta_for_share(solution: EstimatedSolution, share: float) -> float:
    """The θ whose cells have this share of the indicators' sum, as in Dörfler's marking.

    It is one of a fixed series, so that equal cells of a symmetric mesh are marked together.
    """
    comm = solution.domain.comm
    _, largest = extrema(comm, solution.indicators)
    if not largest > 0:
        return _THETA
    bins = np.searchsorted(-_THETAS, -solution.indicators / largest, side="right")
    by_bin = comm.allreduce(np.bincount(bins, solution.indicators, len(_THETAS) + 1))
    sums = by_bin.cumsum()
    return float(_THETAS[np.searchsorted(sums[:-2], share * sums[-1])])


def _record(number: int, solution: EstimatedSolution) -> Level:
    level = Level(
        number=number,
        cells=solution.domain.num_cells,
        dofs=solution.dofs,
        error=solution.error,
        iterations=solution.iterations,
        seconds=solution.seconds,
        objective=solution.objective,
    )
    message = "%s, level %d: %d dofs, error %.6g, %d iterations"
    log.info(message, solution.solver, number, level.dofs, level.error, level.iterations)
    return level
