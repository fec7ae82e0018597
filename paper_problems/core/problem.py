"""What all problem classes share: a mesh, checked keywords, and the frame of a solve."""

import copy
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from petsc4py import PETSc

from meshes import Domain, MeshError
from paper_problems import CLASSES, PROBLEMS
from paper_problems.core import keywords as kinds
from paper_problems.core.shared_keywords import Common
from paper_problems.core.solution import Solution
from paper_problems.errors import AccuracyWarning, ConvergenceError, InputError, Interrupted
from paper_problems.model.boundary import named_parts
from paper_problems.model.carrying import carry
from paper_problems.model.places import (
    comparisons_among,
    data_by_part,
    inner_count,
    is_in_parts,
    is_in_rest,
    part_names,
    target_comparisons,
)
from paper_problems.model.selection import with_selections
from paper_problems.optimise.problem import INTERRUPTED
from paper_problems.solvers import memory
from paper_problems.solvers.options import petsc_options

_BY_PART = (kinds.BY_PART, kinds.ROBIN)
_DATA = (kinds.DATUM, kinds.BOUNDARY_DATUM, kinds.CONTROL_DATUM, kinds.BOUND, kinds.REGION)
#: The names of the kinds whose values may hold a Function of the mesh.
_ON_THE_MESH = {kind.name for kind in (*_DATA, *_BY_PART, kinds.TARGETS_BY_PART, kinds.SHAPES)}

_ABOUT_DATA = """Data:
    A datum is a number; a formula in x, y and z, such as "1 + sin(pi * x)"; a function of x, for
    UFL or NumPy; a UFL expression or Function; a dict by region, such as {"steel": 50, "air": 1};
    {"array": NAME} for an array of the mesh's file; or lists of these, for a vector or a matrix.
    A region or boundary part is a name or number of the mesh, several of them, or a comparison
    such as "x < 0.5". In a boundary condition, the name "rest" stands for all other parts.

Raises:
    InputError: For a keyword or value that makes no sense, here or in `solve`."""


class Problem[S: Solution](Common, ABC):
    """An optimal control problem on one mesh. All methods are collective."""

    _REMARKS = _ABOUT_DATA
    #: A mesh with fewer cells gives no first guess that is worth its solve.
    _COARSEST: ClassVar[int] = 50

    def __post_init__(self) -> None:
        """Check the keywords, and name the parts. Each solve does so again."""
        super().__post_init__()
        domain = Domain.from_mesh(self.mesh)
        # Comparisons share facets out among themselves, so all are selected anew together.
        if domain is getattr(self, "_selected", None):
            domain = self._unselected
        for key, parts in self._of_kind(kinds.PARTS):
            setattr(self, key, part_names(parts, domain))
        for key, value in self._of_kind(*_BY_PART, kinds.TARGETS_BY_PART):
            setattr(self, key, data_by_part(value, domain))
        self._place(domain)

    @property
    def domain(self) -> Domain:
        """The mesh, with its named regions and boundary parts."""
        return Domain.from_mesh(self.mesh)

    def __repr__(self) -> str:
        words = [
            f"{key}={value!r}" if isinstance(value, str | Real) else f"{key}=..."
            for key, value in kinds.changed(self).items()
            if key != "mesh"
        ]
        mesh = f"<{self.domain.num_cells} {self.domain.cell_word}>"
        return f"{type(self).__name__}({', '.join([mesh, *words])})"

    def solve(self) -> S:
        """Solve on the mesh as given, with the keywords as they are now.

        Returns:
            The optimum, with its `state`, `control` and `objective`. Print it for a summary, and
            call its `plot` or `save`.

        Raises:
            InputError: For data that make no sense.
            ConvergenceError: If the solver gives up. Its `solution` is the last iterate.

        Warns:
            AccuracyWarning: If the discretisation that was asked for is not sound here.
        """
        return self._run(self._solve)

    @classmethod
    def estimate_memory(
        cls, dim: int, cells: float, *, method: str | None = None, discretisation: str | None = None
    ) -> float:
        """Estimate the memory that a solve needs.

        Args:
            dim, cells: The dimension and the size of the mesh.
            method, discretisation: The keywords of these names. If they are left out, the estimate
                is for the leanest choice that the class would make itself.

        Returns:
            The bytes of all ranks together at their peak, without the libraries.
        """
        return cells * cls._bytes_per_cell(dim, cells, method, discretisation)

    @abstractmethod
    def _solve(self) -> S: ...

    @staticmethod
    @abstractmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float: ...

    def _run(self, solve: Callable[[], S]) -> S:
        """The frame of a solve: check the keywords before it, and the solution after it."""
        start = time.perf_counter()
        self._take_changes(stacklevel=4)
        with petsc_options(self.petsc_options or {}):
            found = solve()
        _free_dropped(self.domain)
        solution = replace(
            found,
            problem=self._name_in_case_files(),
            failure=found.failure or found._flaw(),
            held_at_zero=self._held_at_zero(),
            _target=self.given().get("target"),
            _target_region=self.given().get("target_region"),
            seconds=time.perf_counter() - start,
        )
        if solution.failure == INTERRUPTED:
            raise Interrupted(solution=solution)
        if solution.failure:
            raise ConvergenceError(f"{solution.solver}: {solution.failure}", solution)
        return solution

    def _name_in_case_files(self) -> str:
        ancestors = [cls.__name__ for cls in type(self).__mro__]
        return next((name for name, home in PROBLEMS.items() if CLASSES[home] in ancestors), "")

    def _take_changes(self, stacklevel: int) -> None:
        """Make the keywords count that were set since the problem was made."""
        self.__post_init__()
        remarks = [f"{key}: has no effect {why}" for key, why in self._without_effect().items()]
        for name in vars(self).keys() - self.declared().keys():
            if kinds.looks_like_keyword(name, self.declared()):
                refusal = kinds.refusal(name, type(self).__name__, self.declared())
                remarks.append(f"{refusal} Setting it has no effect")
        if self.domain.comm.rank == 0:
            for remark in remarks:
                warnings.warn(remark, AccuracyWarning, stacklevel=stacklevel)

    def _named_parts(self) -> list[tuple[str, Any]]:
        """Each boundary part that a keyword names, after that keyword. None stands for the rest."""
        listed = [(key, part) for key, parts in self._of_kind(kinds.PARTS) for part in parts]
        return [*named_parts(self.given()), *listed]

    def _needs_inner_facets(self) -> str | None:
        """Why a method that takes conditions on the boundary alone cannot run, if that is so."""
        domain = self.domain
        for key, part in self._named_parts():
            if part is not None and inner_count(domain, is_in_parts(key, part, domain)):
                return f"does not take {key} on '{part}', which has facets inside the mesh"
        return None

    def _held_at_zero(self) -> str | None:
        """Words for the boundary that the given conditions leave out, which is easily missed."""
        tables = [table for _, table in self._of_kind(*_BY_PART)]
        named = [part for _, part in self._named_parts()]
        names_the_rest = None in named or any(None in table for table in tables)
        if not tables or names_the_rest:
            return None
        domain = self.domain
        is_left = is_in_rest(named, domain)
        left, count = domain.comm.allreduce(np.array([is_left.sum(), len(domain.boundary)]))
        return f"{left} of {count} boundary facets, which have no condition" if left else None

    def _shortage(self, method: str | None, discretisation: str | None) -> str | None:
        """Why a solve with these choices would not fit in memory, or None if it would."""
        domain = self.domain
        needed = self.estimate_memory(
            domain.dim, domain.num_cells, method=method, discretisation=discretisation
        )
        return memory.shortage(domain.comm, domain.num_cells, needed)

    def _on_coarser[T](self, compute: Callable[[Self], T]) -> T | None:
        """Something computed on the mesh that this one was refined from, as a first guess."""
        coarser = self.domain.coarser
        if coarser is None or coarser.num_cells < self._COARSEST:
            return None
        try:
            found = compute(self._on(coarser))
        except (MeshError, InputError):  # the data exist, or make sense, on the fine mesh only
            return None
        _free_dropped(coarser)
        return found

    def _on(self, domain: Domain) -> Self:
        """The same problem on another mesh of its hierarchy."""
        problem = copy.copy(self)
        for key, datum in self.given().items():
            if self.declared()[key].kind.name in _ON_THE_MESH:
                setattr(problem, key, carry(datum, domain))
        problem._place(domain)
        return problem

    def _place(self, domain: Domain) -> None:
        """Take this mesh, and give it a boundary part for each comparison among the keywords."""
        self._unselected = domain
        domain = with_selections(domain, comparisons_among(self._named_parts(), domain))
        for key, table in self._of_kind(kinds.TARGETS_BY_PART):
            domain = with_selections(domain, target_comparisons(key, table, domain))
        self.mesh = self._selected = domain

    def _of_kind(self, *wanted: kinds.Kind) -> Iterator[tuple[str, Any]]:
        declared = self.declared()
        return ((key, value) for key, value in self.given().items() if declared[key].kind in wanted)


def _free_dropped(domain: Domain) -> None:
    """In parallel, petsc4py frees dropped objects only when all ranks ask for it together."""
    PETSc.garbage_cleanup(domain.comm)
    PETSc.garbage_cleanup(domain.mesh.comm)  # DOLFINx's own matrices live on this one
