"""Nonlinear equations, solved by PETSc's SNES with an options prefix and a test of their own."""

from abc import ABC, abstractmethod
from typing import ClassVar

from petsc4py import PETSc

from paper_problems.solvers.linear import WORKSPACES, Outcome, lacks_workspace, reason_name
from paper_problems.solvers.options import Options, petsc_options, read_options, with_krylov

_REASONS = PETSc.SNES.ConvergedReason
CONVERGED = _REASONS.CONVERGED_FNORM_RELATIVE
DIVERGED = _REASONS.DIVERGED_DTOL
STEP_FAILED = _REASONS.DIVERGED_LINEAR_SOLVE


class Equations(ABC):
    """F(x) = 0. SNES subtracts steps from x, which solve J step = F(x).

    Attributes:
        finds_own_steps: Whether a method `apply(pc, residual, step)` takes the place of the KSP.
    """

    finds_own_steps: ClassVar[bool] = False

    @abstractmethod
    def residual(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Write F(x) into `result`."""

    @abstractmethod
    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        """J at the first iterate."""

    @abstractmethod
    def verdict(self, snes: PETSc.SNES, residual_norm: float) -> int | None:
        """`CONVERGED`, `DIVERGED` or `STEP_FAILED`, or None to go on.

        PETSc's own test has absolute thresholds, and so depends on the units.
        """

    def update_jacobian(self, x: PETSc.Vec, jacobian: PETSc.Mat) -> None:  # noqa: B027
        """By default J is constant."""

    def shorten(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Scale a step before PETSc's line search sees it. Returns whether it has changed."""
        return False

    def prepare(self, snes: PETSc.SNES) -> None:  # noqa: B027
        """Set what options cannot express, once they are read."""


def solve_by_snes(equations: Equations, x: PETSc.Vec, prefix: str, defaults: Options) -> Outcome:
    """Iterate from `x`, which then holds the last iterate.

    The user's options with this `prefix` override the `defaults`.
    """
    defaults = with_krylov(defaults, prefix)
    for workspace in WORKSPACES:
        snes = _created(equations, x, prefix)
        with petsc_options({**defaults, **workspace}, prefix):
            read_options(snes)
            # Each type of SNES brings a test of its own, so ours comes after the options.
            snes.setConvergenceTest(lambda snes, step, norms: _test(equations, snes, step, norms))
            equations.prepare(snes)
            snes.solve(None, x)
        needs_room = lacks_workspace(snes.ksp)
        outcome = _outcome(snes)
        snes.destroy()  # its callbacks would keep their data alive
        if not needs_room:
            break
    return outcome


def _created(equations: Equations, x: PETSc.Vec, prefix: str) -> PETSc.SNES:
    snes = PETSc.SNES().create(x.comm)
    snes.setOptionsPrefix(prefix)
    snes.setFunction(lambda _, x, result: equations.residual(x, result), x.duplicate())
    snes.setJacobian(
        lambda _, x, jacobian, __: equations.update_jacobian(x, jacobian), equations.jacobian(x)
    )
    snes.setLineSearchPreCheck(equations.shorten)
    if equations.finds_own_steps:
        # The options `ksp_` and `pc_` of this prefix are then for `apply` to use.
        snes.ksp.setOptionsPrefix(prefix + "snes_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(equations)
    return snes


def _test(equations: Equations, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
    _, _, residual_norm = norms
    verdict = equations.verdict(snes, residual_norm)
    if verdict is not None:
        return verdict
    return _REASONS.DIVERGED_MAX_IT if step >= snes.max_it else _REASONS.CONVERGED_ITERATING


def _outcome(snes: PETSc.SNES) -> Outcome:
    reason = snes.getConvergedReason()
    steps = snes.getIterationNumber()
    if reason > 0:
        return Outcome(steps, None)
    name = reason_name(_REASONS, reason)
    return Outcome(steps, f"SNES '{snes.prefix}' stopped with {name} after {steps} steps")
