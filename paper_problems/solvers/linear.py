"""A PETSc KSP with an options prefix, defaults that the user can override, and a checked result."""

from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.solvers.options import petsc_options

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
#: For a mass matrix, which is near its diagonal on any mesh.
MASS: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0}


def factorisation(dim: int, *, symmetric: bool) -> Options:
    """In the plane, finding METIS's ordering takes longer than it saves, so take AMF's."""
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
    """Solves with `matrix`, which is factorised or preconditioned once.

    `prepare` is called with the KSP once its options are read, for what options cannot express.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        defaults: Options,
        *,
        preconditioner: PETSc.Mat | None = None,
        prepare: Callable[[PETSc.KSP], None] | None = None,
    ) -> None:
        self.matrix, self.prefix, self._defaults = matrix, prefix, defaults
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix, preconditioner)
        self._used = False
        with petsc_options(defaults, prefix):
            try:
                self.ksp.setFromOptions()
            except PETSc.Error as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(f"petsc: an option '{prefix}...' is wrong: {cause}") from None
            if prepare:
                prepare(self.ksp)

    @property
    def iterations(self) -> int:
        return self.ksp.getIterationNumber()

    def preconditioned(self, load: PETSc.Vec) -> PETSc.Vec:
        result = load.duplicate()
        with petsc_options(self._defaults, self.prefix):
            self.ksp.setUp()
            self.ksp.pc.apply(load, result)
        return result

    def attempt(self, load: PETSc.Vec, solution: PETSc.Vec, transpose: bool = False) -> str | None:
        """Solve into `solution`. Returns why that failed, or None."""
        for more_room in ({}, {"mat_mumps_icntl_14": 1000}, {"mat_mumps_icntl_14": 5000}):
            if more_room:
                operators = self.ksp.getOperators()
                self.ksp.reset()
                self.ksp.setOperators(*operators)
            # Inner solvers read their options as late as the first solve.
            with petsc_options({} if self._used else {**self._defaults, **more_room}, self.prefix):
                (self.ksp.solveTranspose if transpose else self.ksp.solve)(load, solution)
            if not self._lacks_workspace():
                break
        self._used = True
        if (reason := self.ksp.getConvergedReason()) > 0:
            return None
        name = _reason_name(PETSc.KSP.ConvergedReason, reason)
        return f"KSP '{self.prefix}' stopped with {name} after {self.iterations} iterations"

    def _lacks_workspace(self) -> bool:
        """MUMPS cannot foresee the fill of delayed pivots, and asks for more room if they come."""
        pc = self.ksp.pc
        has_failed = self.ksp.getConvergedReason() < 0 and pc.getFactorSolverType() == "mumps"
        return has_failed and pc.getFactorMatrix().getMumpsInfog(1) in (-8, -9)

    def __call__(self, load: PETSc.Vec, transpose: bool = False) -> PETSc.Vec:
        solution = load.duplicate()
        solution.zeroEntries()
        if load.norm() != 0 and (failure := self.attempt(load, solution, transpose)):
            raise ConvergenceError(failure)
        return solution
