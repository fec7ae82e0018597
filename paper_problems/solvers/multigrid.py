"""Multigrid for P1: geometric on the meshes that refinement has kept, and algebraic below them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes import Domain
from meshes.parallel import deliver, fetch
from meshes.transfer import interpolation_weights
from paper_problems.errors import InputError
from paper_problems.solvers import policy
from paper_problems.solvers.assembly import Unknowns, from_entries
from paper_problems.solvers.linear import LinearSolver
from paper_problems.solvers.options import Options, nested

#: Smaller levels cost more in messages than a factorisation on every rank does.
_COARSEST = 500
#: Algebraic levels are added below a coarsest one that has so many times more unknowns.
_WORTH_COARSENING = 4
#: A level must have so many times the unknowns of the one below, or a cycle would not be O(n).
_LEAST_GROWTH = 1.5
#: Beyond this `complexity`, as on thin cells, smoothed aggregates have filled the levels in. Their
#: Galerkin matrices then take longer than any solve, and plain aggregates take their place.
_FILLED_IN = 3
#: A smaller interpolation weight is a zero that the rounding of the coordinates has spoilt.
_ZERO_WEIGHT = 1e-3
#: PETSc's thresholds for a zero pivot have units, so they are switched off.
FACTORS_ON_EVERY_RANK: Options = {
    "pc_type": "redundant",
    "redundant_pc_type": "lu",
    "redundant_pc_factor_zeropivot": 0,
}
#: A smoother that copes with convection, where Gauss-Seidel may diverge, and that has a transpose.
INCOMPLETE_FACTORS: Options = {
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_zeropivot": 0,
}


def cycle(sweeps: int, coarse: Options = FACTORS_ON_EVERY_RANK) -> Options:
    """A symmetric V-cycle on the levels that `Hierarchy.attach` gives it."""
    on_coarsest = nested("mg_coarse_", {"ksp_type": "preonly", **coarse})
    return {"pc_type": "mg", **_smoother(sweeps), **on_coarsest}


def _smoother(sweeps: int) -> Options:
    return nested("mg_levels_", {"ksp_type": "richardson", "ksp_max_it": sweeps, "pc_type": "sor"})


def _algebraic() -> Options:
    return {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.02,  # no aggregate grows along a weaker coupling
        "pc_gamg_coarse_eq_limit": _COARSEST,
        **_smoother(1),
        "mg_coarse_sub_pc_factor_zeropivot": 0,
        "mg_coarse_sub_pc_factor_shift_type": "none",
    }


@dataclass(frozen=True)
class Hierarchy:
    """Prolongations, coarsest first. It holds no mesh, so old levels can be freed."""

    prolongations: tuple[PETSc.Mat, ...] = ()

    @classmethod
    def of(cls, domain: Domain, unknowns: Unknowns) -> "Hierarchy":
        """The levels of the coarser meshes that `domain` remembers."""
        if domain.coarser is None or unknowns.sizes[1] <= _COARSEST:
            return cls()
        coarse, step = _coarsened(unknowns, domain)
        return cls.of(domain.coarser, coarse).extended(step)

    def extended(self, step: PETSc.Mat) -> "Hierarchy":
        """The hierarchy with one finer level."""
        fine_size, coarse_size = step.getSize()
        if fine_size <= _COARSEST or coarse_size == 0:
            return Hierarchy()
        if not self.prolongations:
            return Hierarchy((step,))
        *earlier, last = self.prolongations
        if coarse_size < _LEAST_GROWTH * last.size[1]:  # skip the level between the two steps
            return Hierarchy((*earlier, step.matMult(last)))
        return Hierarchy((*earlier, last, step))

    def galerkin(self, matrix: PETSc.Mat) -> list[PETSc.Mat]:
        """A matrix of the finest level on all levels, coarsest first."""
        matrices = [matrix]
        for step in reversed(self.prolongations):
            matrices.insert(0, matrices[0].ptap(step))
        return matrices

    def completed(self, matrix: PETSc.Mat, size: int | None = None) -> "Hierarchy":
        """The hierarchy with GAMG's levels for `matrix` below its coarsest, to about this size."""
        size = size or _COARSEST
        coarsest = self.galerkin(matrix)[0]
        if coarsest.size[0] <= _WORTH_COARSENING * size:
            return self
        for aggregates in ({}, {"pc_gamg_agg_nsmooths": 0}):
            options = {**_algebraic(), "pc_gamg_coarse_eq_limit": size, **aggregates}
            solver = LinearSolver(coarsest, "coarsening_", options)
            solver.preconditioned(coarsest.getDiagonal())
            pc = solver.ksp.pc
            if complexity(pc) <= _FILLED_IN:
                break
        below = map(pc.getMGInterpolation, range(1, pc.getMGLevels()))
        return Hierarchy((*below, *self.prolongations))

    def options(self, size: int, is_symmetric: bool = True) -> Options:
        """A preconditioner for an elliptic matrix of this size. It then needs `attach`."""
        coarsest = self.prolongations[0].size[1] if self.prolongations else size
        if not is_symmetric:
            # On coarser meshes, Galerkin's matrices would lack the upwinding that convection needs.
            return {**_algebraic(), **INCOMPLETE_FACTORS}
        # A user's own fine mesh may be the coarsest level.
        coarse = FACTORS_ON_EVERY_RANK if policy.factorises("coarsest", coarsest) else _algebraic()
        if not self.prolongations:
            return coarse
        return {**cycle(2, coarse), "pc_mg_galerkin": "both"}

    def solver(
        self, matrix: PETSc.Mat, prefix: str, krylov: Options, accuracy: float | None = None
    ) -> LinearSolver:
        """The Krylov method of these options, preconditioned by multigrid."""
        options = {**self.options(matrix.size[0]), **krylov}
        return LinearSolver(matrix, prefix, options, prepare=self.attach, accuracy=accuracy)

    def attach(self, ksp: PETSc.KSP, matrices: Sequence[PETSc.Mat] = ()) -> None:
        """Give the levels to a KSP that has read its options, unless those chose another PC.

        As an option, the number of levels would keep a user from choosing GAMG. Without `matrices`
        for the levels, PETSc forms Galerkin's.
        """
        pc = ksp.pc
        if pc.getType() != "mg":
            return
        count = len(self.prolongations) + 1
        if PETSc.Options(pc.getOptionsPrefix()).getInt("pc_mg_levels", count) != count:
            cause = f"pc_mg_levels cannot be chosen; this mesh gives {count} levels"
            raise InputError(f"petsc: {cause}")
        pc.setMGLevels(count)
        for level, step in enumerate(self.prolongations, start=1):
            pc.setMGInterpolation(level, step)
        for level, matrix in enumerate(matrices):
            pc.getMGSmoother(level).setOperators(matrix)

    def attach_to_blocks(self, ksp: PETSc.KSP) -> None:
        """Give the levels to each block of a PCFIELDSPLIT, whose fields must be set."""
        if ksp.pc.getType() == "fieldsplit":
            ksp.pc.setUp()
            for block in ksp.pc.getFieldSplitSubKSP():
                self.attach(block)


def entries(matrix: PETSc.Mat) -> float:
    """How many the matrix stores, on all ranks together."""
    return matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]


def complexity(pc: PETSc.PC) -> float:
    """The matrix entries of all levels, over those of the finest."""
    if pc.getType() not in ("mg", "gamg"):
        return 1
    smoothers = map(pc.getMGSmoother, range(pc.getMGLevels()))
    counts = [entries(smoother.getOperators()[1]) for smoother in smoothers]
    return sum(counts) / counts[-1]


def prolongation(coarse: Unknowns, fine: Unknowns, fine_domain: Domain) -> PETSc.Mat:
    """The matrix that interpolates Lagrange unknowns on a refinement."""
    weights, parents = interpolation_weights(fine.space, fine_domain)
    return _interpolation(coarse, fine, fine_domain, weights, parents)


def _interpolation(
    coarse: Unknowns, fine: Unknowns, fine_domain: Domain, weights: NDArray, parents: NDArray
) -> PETSc.Mat:
    assert fine_domain.coarser is not None
    by_cell = coarse.numbers[fine_domain.coarser.cell_dofs(coarse.space)]
    columns = fetch(fine.comm, by_cell, parents[fine.owned])
    return from_entries(columns, weights[fine.owned], coarse)


def _coarsened(fine: Unknowns, fine_domain: Domain) -> tuple[Unknowns, PETSc.Mat]:
    """The coarser mesh's P1 functions that vanish on the fixed dofs, and their prolongation."""
    domain = fine_domain.coarser
    assert domain is not None
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    dofs = domain.cell_dofs(space)
    weights, parents = interpolation_weights(fine.space, fine_domain)
    is_fixed = fine.numbers[: len(parents)] < 0
    touches = np.zeros(dofs.shape, bool)
    deliver(fine.comm, touches, parents[is_fixed], weights[is_fixed] > _ZERO_WEIGHT, np.logical_or)
    coarse = Unknowns(domain, space, dofs[touches])
    return coarse, _interpolation(coarse, fine, fine_domain, weights, parents)
