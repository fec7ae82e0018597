"""Bramble-Pasciak CG (Section 5.3), as a PETSc KSP of type `python`."""

import math

from petsc4py import PETSc

from paper_problems.solvers.blocks import join, product, split
from paper_problems.solvers.linear import LinearSolver

_REASON = PETSc.KSP.ConvergedReason


class BramblePasciak:
    """CG on 𝒯·(5.6), preconditioned by diag(K_ρ − C, lump M), where C⁻¹ = cycles / δ.

    Only C⁻¹ is available. That is enough, because the first block of the preconditioned
    residual is C⁻¹ times the first block of the residual of (5.6). That block is called w, and
    is updated together with the residual.

    The tolerance is relative to the load's norm, or with `relative_to_guess` to that of the first
    residual.
    """

    def __init__(
        self, cycles: LinearSolver, lumped_mass: PETSc.Vec, delta: float, relative_to_guess: bool
    ) -> None:
        self.cycles = cycles
        self.lumped_mass = lumped_mass
        self.delta = delta
        self.relative_to_guess = relative_to_guess

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        matrix, _ = ksp.getOperators()
        *_, max_iterations = ksp.getTolerances()
        residual, w = self._transform(matrix, load - product(matrix, solution))
        preconditioned = self._precondition(residual, w)
        direction = preconditioned.copy()
        squared_norm = residual.dot(preconditioned)
        squared_tolerance = self._squared_tolerance(ksp, load, squared_norm)

        reason = _REASON.DIVERGED_MAX_IT
        for iteration in range(max_iterations + 1):
            if not squared_norm >= 0:  # C < K_ρ fails: too few cycles, or δ too large
                reason = _REASON.DIVERGED_INDEFINITE_PC
                break
            _report(ksp, iteration, math.sqrt(squared_norm))
            if squared_norm <= squared_tolerance:
                reason = _REASON.CONVERGED_RTOL
                break
            image, w_of_image = self._transform(matrix, product(matrix, direction))
            step = squared_norm / direction.dot(image)
            solution.axpy(step, direction)
            residual.axpy(-step, image)
            w.axpy(-step, w_of_image)
            preconditioned = self._precondition(residual, w)
            previous, squared_norm = squared_norm, residual.dot(preconditioned)
            direction.aypx(squared_norm / previous, preconditioned)
            PETSc.garbage_cleanup(ksp.comm)
        ksp.setConvergedReason(reason)

    def _squared_tolerance(self, ksp: PETSc.KSP, load: PETSc.Vec, initial: float) -> float:
        """The squared norm to stop at, given the `initial` one.

        PETSc's own test would not do, since it does not know the norm that this method uses.
        """
        rtol, atol, *_ = ksp.getTolerances()
        reference = initial
        if ksp.getInitialGuessNonzero() and not self.relative_to_guess:
            matrix, _ = ksp.getOperators()
            transformed, w = self._transform(matrix, load)
            reference = transformed.dot(self._precondition(transformed, w))
        return max(rtol**2 * reference, atol**2)

    def _transform(self, matrix: PETSc.Mat, r: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """𝒯 r = (K_ρ w − r₁, K w − r₂), and w = C⁻¹ r₁."""
        first, _ = self._blocks(r)
        w = self.cycles(first) / self.delta
        weighted_stiffness = matrix.getNestSubMatrix(0, 0)
        stiffness = matrix.getNestSubMatrix(1, 0)
        return join(product(weighted_stiffness, w), product(stiffness, w)) - r, w

    def _precondition(self, residual: PETSc.Vec, w: PETSc.Vec) -> PETSc.Vec:
        _, second = self._blocks(residual)
        return join(w, second / self.lumped_mass)

    def _blocks(self, vector: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        first = self.lumped_mass.duplicate()
        second = self.lumped_mass.duplicate()
        split(vector, first, second)
        return first, second


def _report(ksp: PETSc.KSP, iteration: int, residual_norm: float) -> None:
    ksp.setIterationNumber(iteration)
    ksp.setResidualNorm(residual_norm)
    ksp.monitor(iteration, residual_norm)
