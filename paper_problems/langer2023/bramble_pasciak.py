"""Bramble-Pasciak CG (Section 5.3), as a PETSc KSP of type `python`."""

import math

from petsc4py import PETSc

from paper_problems.solvers.blocks import join, product, split
from paper_problems.solvers.linear import LinearSolver

_REASON = PETSc.KSP.ConvergedReason


class BramblePasciak:
    """CG on 𝒯·(5.6), preconditioned by diag(K_ρ − C, lump M), where C⁻¹ = cycles / δ.

    Only C⁻¹ is available. That is enough, because the first block of the preconditioned
    residual is C⁻¹ times the first block of the residual of (5.6).
    """

    def __init__(
        self, cycles: LinearSolver, lumped_mass: PETSc.Vec, delta: float, relative_to_guess: bool
    ) -> None:
        self.cycles, self.lumped_mass, self.delta = cycles, lumped_mass, delta
        self.relative_to_guess = relative_to_guess

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        matrix, _ = ksp.getOperators()
        # PETSc's own test would measure a guess against the wrong norm of the load.
        rtol, atol, _, max_iterations = ksp.getTolerances()
        residual, upper = self._transform(matrix, load - product(matrix, solution))
        preconditioned = self._precondition(residual, upper)
        direction, square = preconditioned.copy(), residual.dot(preconditioned)
        reference = square
        if ksp.getInitialGuessNonzero() and not self.relative_to_guess:
            transformed, first = self._transform(matrix, load)
            reference = transformed.dot(self._precondition(transformed, first))

        reason = _REASON.DIVERGED_MAX_IT
        for iteration in range(max_iterations + 1):
            if not square >= 0:  # C < K_ρ fails: too few cycles, or δ too large
                reason = _REASON.DIVERGED_INDEFINITE_PC
                break
            ksp.setIterationNumber(iteration)
            ksp.setResidualNorm(math.sqrt(square))
            ksp.monitor(iteration, math.sqrt(square))
            if square <= max(rtol**2 * reference, atol**2):
                reason = _REASON.CONVERGED_RTOL
                break
            image, image_upper = self._transform(matrix, product(matrix, direction))
            step = square / direction.dot(image)
            solution.axpy(step, direction)
            residual.axpy(-step, image)
            upper.axpy(-step, image_upper)
            preconditioned = self._precondition(residual, upper)
            previous, square = square, residual.dot(preconditioned)
            direction.aypx(square / previous, preconditioned)
            PETSc.garbage_cleanup(ksp.comm)
        ksp.setConvergedReason(reason)

    def _transform(self, matrix: PETSc.Mat, vector: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """𝒯 r = (K_ρ w − r₁, K w − r₂), and w = C⁻¹ r₁."""
        first, second = self.lumped_mass.duplicate(), self.lumped_mass.duplicate()
        split(vector, first, second)
        upper = self.cycles(first) / self.delta
        column = (product(matrix.getNestSubMatrix(row, 0), upper) for row in (0, 1))
        return join(*column) - vector, upper

    def _precondition(self, residual: PETSc.Vec, upper: PETSc.Vec) -> PETSc.Vec:
        first, second = upper.duplicate(), upper.duplicate()
        split(residual, first, second)
        return join(upper, second / self.lumped_mass)
