"""A PETSc KSP with an options prefix, defaults that the user can override, and a checked result."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.solvers.blocks import like, product, transposed_product
from paper_problems.solvers.options import EXACT, Options, petsc_options, read_options, with_krylov
from paper_problems.solvers.rounding import term_sizes
from paper_problems.solvers.symmetry import is_marked_symmetric

log = logging.getLogger(__name__)

#: In parallel, MUMPS runs out of its default workspace on indefinite systems.
LU: Options = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
CHOLESKY: Options = {**LU, "pc_type": "cholesky"}
#: For a mass matrix, which is near its diagonal on any mesh.
MASS: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0}
#: What to try in turn while `lacks_workspace`.
WORKSPACES: list[Options] = [{}, {"mat_mumps_icntl_14": 1000}, {"mat_mumps_icntl_14": 5000}]
#: MUMPS's error codes for too small a workspace.
_WORKSPACE_ERRORS = (-8, -9)
#: From this many unknowns on, a solve shows its progress.
_LONG = 100_000
#: A KSP measures a preconditioned residual, so the true one may be so many times its tolerance.
_RESIDUAL_SLACK = 100
#: No result is held to a tighter tolerance, which a factorisation with pivoting may miss.
_TIGHTEST = 1e-11


class Outcome(NamedTuple):
    """How a solver has fared. `failure` says why it gave up, if it did."""

    iterations: int
    failure: str | None


class Solver(ABC):
    """Solves with one matrix or its transpose, and checks each result."""

    @property
    @abstractmethod
    def matrix(self) -> PETSc.Mat: ...

    @property
    @abstractmethod
    def iterations(self) -> int:
        """Those of the latest solve."""

    @abstractmethod
    def attempt(
        self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False, rtol: float = 0
    ) -> str | None:
        """Solve into `solution`. Returns why that failed, or None.

        A Krylov method may stop at this `rtol`, if that is looser and the user has set none.
        """

    @abstractmethod
    def transposed_solves(self, loads: PETSc.Mat) -> PETSc.Mat:
        """Solve with the transpose, for the columns of a dense matrix. Only PETSc checks these."""

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        """The solution from a zero guess. Raises `ConvergenceError` if `attempt` fails."""
        solution = like(load, 0)
        if load.norm() == 0:
            return solution
        transpose = transpose and not is_marked_symmetric(self.matrix)
        if failure := self.attempt(load, solution, transpose, rtol):
            raise ConvergenceError(failure)
        return solution


class LinearSolver(Solver):
    """A KSP whose matrix is factorised or preconditioned once.

    Args:
        defaults: Options, which the user's options with this `prefix` override.
        prepare: Called with the KSP once its options are read, for what options cannot express.
        accuracy: The backward error that a result may have. By default it follows `ksp_rtol`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        defaults: Options,
        *,
        preconditioner: PETSc.Mat | None = None,
        prepare: Callable[[PETSc.KSP], None] | None = None,
        accuracy: float | None = None,
    ) -> None:
        self.prefix = prefix
        self._matrix = matrix
        self.accuracy = accuracy
        self._defaults = with_krylov(defaults, prefix)
        self._has_solved = False
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix, preconditioner)
        with petsc_options(self._defaults, prefix):
            read_options(self.ksp)
            if prepare:
                prepare(self.ksp)
        self._own_rtol = None if PETSc.Options(prefix).hasName("ksp_rtol") else self.ksp.rtol
        if matrix.size[0] > _LONG:
            log.debug("setting up %s for %d unknowns", self.ksp.pc.getType(), matrix.size[0])
            self.ksp.setMonitor(lambda _, step, __: log.debug("%sksp: iteration %d", prefix, step))

    @property
    def matrix(self) -> PETSc.Mat:
        return self._matrix

    @property
    def iterations(self) -> int:
        return self.ksp.getIterationNumber()

    def set_up(self) -> None:
        """Factorise, or build the preconditioner, before the first solve would."""
        with self._late_options({}):
            self.ksp.setUp()

    def destroy(self) -> None:
        """Free the KSP now, and the matrix if it is a Python shell. Collective.

        A solver with a Python context needs this. In parallel, if it is left to
        `PETSc.garbage_cleanup`, the matrices and factors that its context holds are never freed.
        """
        self.ksp.destroy()
        if self.matrix.getType() == "python":
            self.matrix.destroy()

    def preconditioned(self, load: PETSc.Vec) -> PETSc.Vec:
        result = load.duplicate()
        with self._late_options({}):
            self.ksp.setUp()
            self.ksp.pc.apply(load, result)
        return result

    def attempt(
        self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False, rtol: float = 0
    ) -> str | None:
        """As for any `Solver`.

        Raises:
            InputError: If it failed with the user's `pc_type` in place of a factorisation.
        """
        self._loosen(rtol)
        if self.matrix.size[0] > _LONG:  # in parallel, dropped vectors wait for this
            PETSc.garbage_cleanup(self.matrix.comm)
        self._solve(load, solution, transpose)
        claims_success = self.ksp.getConvergedReason() > 0
        if claims_success and self._is_solved(load, solution, transpose):
            return None
        failure = f"{self._how_it_stopped()} after {self.iterations} iterations"
        if claims_success:
            failure += ", but its residual is large"
        pc_type = self.ksp.pc.getType()
        if self._defaults.get("pc_type") in EXACT and pc_type not in EXACT:
            raise InputError(f"petsc: pc_type '{pc_type}' does not suit this system: {failure}")
        return failure

    def transposed_solves(self, loads: PETSc.Mat) -> PETSc.Mat:
        self._loosen(0)
        solutions = loads.duplicate()
        solve = (
            self.ksp.matSolve if is_marked_symmetric(self.matrix) else self.ksp.matSolveTranspose
        )
        with self._late_options({}):
            solve(loads, solutions)
        if self.ksp.getConvergedReason() < 0:
            raise ConvergenceError(self._how_it_stopped())
        return solutions

    def _loosen(self, rtol: float) -> None:
        if self._own_rtol is not None:
            self.ksp.setTolerances(rtol=max(rtol, self._own_rtol))

    def _solve(self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> None:
        solve = self.ksp.solveTranspose if transpose else self.ksp.solve
        for workspace in WORKSPACES:
            if workspace:  # factorise anew
                operators = self.ksp.getOperators()
                self.ksp.reset()
                self.ksp.setOperators(*operators)
            with self._late_options(workspace):
                solve(load, solution)
            if not lacks_workspace(self.ksp):
                break
        self._has_solved = True

    @contextmanager
    def _late_options(self, more: Options) -> Iterator[None]:
        """Inner solvers read their options as late as the first solve."""
        with petsc_options({} if self._has_solved else {**self._defaults, **more}, self.prefix):
            yield

    def _how_it_stopped(self) -> str:
        name = reason_name(PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason())
        return f"KSP '{self.prefix}' stopped with {name}"

    def _is_solved(self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> bool:
        """Whether the true residual is small against its own terms, so that units cancel."""
        is_direct = self.ksp.getType() == "preonly"
        accuracy = self.accuracy or (0 if is_direct else self.ksp.rtol)
        if accuracy == math.inf:
            return True
        allowed = _RESIDUAL_SLACK * max(accuracy, _TIGHTEST)
        multiply = transposed_product if transpose else product
        residual = self._norm(load - multiply(self.matrix, solution))
        size = self._norm(load)
        if residual <= allowed * size:  # this saves the product below
            return True
        size += self._norm(term_sizes(self.matrix, solution, transpose))
        return residual <= allowed * size

    def _norm(self, load: PETSc.Vec) -> float:
        return (self._row_scales * load).norm()

    @cached_property
    def _row_scales(self) -> PETSc.Vec:
        _, preconditioner = self.ksp.getOperators()
        diagonal = abs(preconditioner.getDiagonal())
        _, largest = diagonal.max()
        return like(diagonal, np.where(diagonal.array_r > 0, diagonal.array_r, largest) ** -0.5)


def factorisation(dim: int, *, symmetric: bool) -> Options:
    """The options for MUMPS."""
    options = dict(CHOLESKY if symmetric else LU)
    if dim < 3:  # AMF's ordering, since finding METIS's takes longer than it saves in the plane
        options["mat_mumps_icntl_7"] = 2
    return options


def lacks_workspace(ksp: PETSc.KSP) -> bool:
    """MUMPS cannot foresee the fill of delayed pivots, and asks for more room if they come."""
    has_failed = ksp.getConvergedReason() < 0 and ksp.pc.getFactorSolverType() == "mumps"
    return has_failed and ksp.pc.getFactorMatrix().getMumpsInfog(1) in _WORKSPACE_ERRORS


def reason_name(reasons: type, reason: int) -> str:
    """The name of a value of PETSc's `ConvergedReason`."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
