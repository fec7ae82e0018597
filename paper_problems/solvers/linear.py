"""A PETSc KSP with an options prefix, defaults that the user can override, and a checked result."""

import logging
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.solvers.blocks import like, product, transposed_product
from paper_problems.solvers.options import EXACT, petsc_options, with_krylov

log = logging.getLogger(__name__)

type Options = Mapping[str, Any]
#: The number of iterations, and why the solver failed, if it did.
type Outcome = tuple[int, str | None]

#: In parallel, MUMPS runs out of its default workspace on indefinite systems.
LU: Options = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
CHOLESKY: Options = {**LU, "pc_type": "cholesky"}
#: What to try in turn while `lacks_workspace`.
WORKSPACES: list[Options] = [{}, {"mat_mumps_icntl_14": 1000}, {"mat_mumps_icntl_14": 5000}]
#: From this many unknowns on, a solve shows its progress.
_LONG = 100_000
#: For a mass matrix, which is near its diagonal on any mesh.
MASS: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0}


def factorisation(dim: int, *, symmetric: bool) -> Options:
    """The options for MUMPS.

    In the plane, finding METIS's ordering takes longer than it saves, so they take AMF's.
    """
    return {**(CHOLESKY if symmetric else LU), **({"mat_mumps_icntl_7": 2} if dim < 3 else {})}


def snes_outcome(snes: PETSc.SNES) -> Outcome:
    """How a solve ended. Destroys the SNES, whose callbacks would keep their data alive."""
    reason, steps, prefix = snes.getConvergedReason(), snes.getIterationNumber(), snes.prefix
    snes.destroy()
    name = _reason_name(PETSc.SNES.ConvergedReason, reason)
    return steps, None if reason > 0 else f"SNES '{prefix}' stopped with {name} after {steps} steps"


def _reason_name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


class LinearSolver:
    """Solves with `matrix`, which is factorised or preconditioned once, and checks each result.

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
        self.matrix, self.prefix, self._accuracy = matrix, prefix, accuracy
        self._defaults, self._used = with_krylov(defaults, prefix), False
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix, preconditioner)
        with petsc_options(self._defaults, prefix):
            try:
                self.ksp.setFromOptions()
            except PETSc.Error as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(f"petsc: an option '{prefix}...' is wrong: {cause}") from None
            if prepare:
                prepare(self.ksp)
        self._own_rtol = None if PETSc.Options(prefix).hasName("ksp_rtol") else self.ksp.rtol
        if matrix.size[0] > _LONG:
            log.debug("setting up %s for %d unknowns", self.ksp.pc.getType(), matrix.size[0])
            self.ksp.setMonitor(lambda _, step, __: log.debug("%sksp: iteration %d", prefix, step))

    @property
    def iterations(self) -> int:
        return self.ksp.getIterationNumber()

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
        with petsc_options(self._defaults, self.prefix):
            self.ksp.setUp()
            self.ksp.pc.apply(load, result)
        return result

    def attempt(self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False) -> str | None:
        """Solve into `solution`. Returns why that failed, or None.

        Raises:
            InputError: If it failed with the user's `pc_type` in place of a factorisation.
        """
        if self.matrix.size[0] > _LONG:  # in parallel, dropped vectors wait for this
            PETSc.garbage_cleanup(self.matrix.comm)
        for more_room in WORKSPACES:
            if more_room:
                operators = self.ksp.getOperators()
                self.ksp.reset()
                self.ksp.setOperators(*operators)
            # Inner solvers read their options as late as the first solve.
            with petsc_options({} if self._used else {**self._defaults, **more_room}, self.prefix):
                (self.ksp.solveTranspose if transpose else self.ksp.solve)(load, solution)
            if not lacks_workspace(self.ksp):
                break
        self._used = True
        reason = self.ksp.getConvergedReason()
        if reason > 0 and self._is_solved(load, solution, transpose):
            return None
        name = _reason_name(PETSc.KSP.ConvergedReason, reason)
        failure = f"KSP '{self.prefix}' stopped with {name} after {self.iterations} iterations"
        failure += ", but its residual is large" * (reason > 0)
        if self._defaults.get("pc_type") in EXACT and self.ksp.pc.getType() not in EXACT:
            raise InputError(
                f"petsc: pc_type '{self.ksp.pc.getType()}' does not suit this system: {failure}"
            )
        return failure

    def __call__(self, load: PETSc.Vec, transpose: bool = False, rtol: float = 0) -> PETSc.Vec:
        """A Krylov method may stop at this `rtol`, if that is looser and the user has set none."""
        if self._own_rtol is not None:
            self.ksp.setTolerances(rtol=max(rtol, self._own_rtol))
        transpose = transpose and not self.matrix.isSymmetricKnown()[1]
        solution = like(load, 0)
        if load.norm() != 0 and (failure := self.attempt(load, solution, transpose)):
            raise ConvergenceError(failure)
        return solution

    def several(self, loads: PETSc.Mat) -> PETSc.Mat:
        """Solve with the transpose, for the columns of a dense matrix. Only PETSc checks these."""
        solutions = loads.duplicate()
        is_symmetric = self.matrix.isSymmetricKnown()[1]
        with petsc_options(self._defaults, self.prefix):
            (self.ksp.matSolve if is_symmetric else self.ksp.matSolveTranspose)(loads, solutions)
        if (reason := self.ksp.getConvergedReason()) < 0:
            name = _reason_name(PETSc.KSP.ConvergedReason, reason)
            raise ConvergenceError(f"KSP '{self.prefix}' stopped with {name}")
        return solutions

    def _is_solved(self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool) -> bool:
        """Whether the true residual is small against its own terms, so that units cancel."""
        accuracy = self._accuracy or (self.ksp.rtol if self.ksp.getType() != "preonly" else 0)
        if accuracy == math.inf:
            return True
        apply, allowed = transposed_product if transpose else product, 100 * max(accuracy, 1e-11)
        residual = (self._row_scales * (load - apply(self.matrix, solution))).norm()
        size = (self._row_scales * load).norm()
        if residual <= allowed * size:
            return True
        terms = self._row_scales * apply(self.matrix, scrambled(solution))
        return residual <= allowed * (size + terms.norm())

    @cached_property
    def _row_scales(self) -> PETSc.Vec:
        diagonal = abs(self.ksp.getOperators()[1].getDiagonal())
        return like(
            diagonal, np.where(diagonal.array_r > 0, diagonal.array_r, diagonal.max()[1]) ** -0.5
        )


def scrambled(vector: PETSc.Vec) -> PETSc.Vec:
    """The vector with random signs. A matrix times that shows the size of its rows' terms."""
    signs = 2 * np.random.default_rng(0).integers(2, size=vector.local_size, dtype=np.int8) - 1
    return like(vector, signs * vector.array_r)


def lacks_workspace(ksp: PETSc.KSP) -> bool:
    """MUMPS cannot foresee the fill of delayed pivots, and asks for more room if they come."""
    has_failed = ksp.getConvergedReason() < 0 and ksp.pc.getFactorSolverType() == "mumps"
    return has_failed and ksp.pc.getFactorMatrix().getMumpsInfog(1) in (-8, -9)
