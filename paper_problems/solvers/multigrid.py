"""Geometric multigrid for P1 on a hierarchy of refined meshes, with Galerkin coarse matrices."""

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
from paper_problems.solvers.assembly import Unknowns, from_entries
from paper_problems.solvers.linear import LinearSolver, Options
from paper_problems.solvers.options import nested

#: Smaller levels cost more in messages than a factorisation on every rank does.
_COARSEST = 500
#: A larger coarsest mesh, such as a user's own fine one, gets algebraic multigrid.
_FACTORISED = 10_000
#: Beyond this `complexity`, as on thin cells, smoothed aggregates have filled the levels in. Their
#: Galerkin matrices then take longer than any solve, and plain aggregates take their place.
_FILLED_IN = 3
#: PETSc's thresholds for a zero pivot have units, so they are switched off.
_EXACT: Options = {
    "pc_type": "redundant",
    "redundant_pc_type": "lu",
    "redundant_pc_factor_zeropivot": 0,
}
_ALGEBRAIC: Options = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": _COARSEST,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": 0,
    "mg_coarse_sub_pc_factor_shift_type": "none",
}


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


def set_levels(pc: PETSc.PC, prolongations: Sequence[PETSc.Mat]) -> None:
    """Give a PCMG its levels. As an option, their number would keep a user from choosing GAMG."""
    count = len(prolongations) + 1
    if PETSc.Options(pc.getOptionsPrefix()).getInt("pc_mg_levels", count) != count:
        raise InputError(f"petsc: pc_mg_levels cannot be chosen; this mesh gives {count} levels")
    pc.setMGLevels(count)
    for level, step in enumerate(prolongations, start=1):
        pc.setMGInterpolation(level, step)


def prolongation(coarse: Unknowns, fine: Unknowns, fine_domain: Domain) -> PETSc.Mat:
    """The matrix that interpolates Lagrange unknowns on a refinement."""
    return _interpolation(
        coarse, fine, fine_domain, *interpolation_weights(fine.space, fine_domain)
    )


def _interpolation(
    coarse: Unknowns, fine: Unknowns, fine_domain: Domain, weights: NDArray, parents: NDArray
) -> PETSc.Mat:
    assert fine_domain.coarser is not None
    by_cell = coarse.numbers[fine_domain.coarser.cell_dofs(coarse.space)]
    return from_entries(fetch(fine.comm, by_cell, parents[fine.owned]), weights[fine.owned], coarse)


def _coarsened(fine: Unknowns, fine_domain: Domain) -> tuple[Unknowns, PETSc.Mat]:
    """The coarser mesh's P1 functions that vanish on the fixed dofs, and their prolongation."""
    domain, comm = fine_domain.coarser, fine.comm
    assert domain is not None
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    weights, parents = interpolation_weights(fine.space, fine_domain)
    is_fixed, dofs = fine.numbers[: len(parents)] < 0, domain.cell_dofs(space)
    touches = np.zeros(dofs.shape, bool)
    deliver(comm, touches, parents[is_fixed], weights[is_fixed] > 1e-3, np.logical_or)
    coarse = Unknowns(domain, space, dofs[touches])
    return coarse, _interpolation(coarse, fine, fine_domain, weights, parents)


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
        fine, coarse = step.getSize()
        if fine <= _COARSEST or coarse == 0:
            return Hierarchy()
        # Drop a level that is hardly finer than the one below, or a cycle would not be O(n).
        if self.prolongations and coarse < 1.5 * self.prolongations[-1].getSize()[1]:
            return Hierarchy((*self.prolongations[:-1], step.matMult(self.prolongations[-1])))
        return Hierarchy((*self.prolongations, step))

    def completed(self, matrix: PETSc.Mat) -> "Hierarchy":
        """The hierarchy with GAMG's levels for `matrix` below its coarsest, if that is large."""
        coarsest = matrix
        for step in reversed(self.prolongations):
            coarsest = coarsest.ptap(step)
        if coarsest.size[0] <= 4 * _COARSEST:
            return self
        for options in (_ALGEBRAIC, {**_ALGEBRAIC, "pc_gamg_agg_nsmooths": 0}):
            solver = LinearSolver(coarsest, "coarsening_", options)
            solver.preconditioned(coarsest.getDiagonal())
            pc = solver.ksp.pc
            if complexity(pc) <= _FILLED_IN:
                break
        return Hierarchy(
            (*map(pc.getMGInterpolation, range(1, pc.getMGLevels())), *self.prolongations)
        )

    def options(self, size: int) -> Options:
        """A symmetric cycle for this many unknowns. `attach` to the PC once it has read these."""
        coarsest = self.prolongations[0].size[1] if self.prolongations else size
        coarse = _ALGEBRAIC if coarsest > _FACTORISED else _EXACT
        if not self.prolongations:
            return coarse
        return {
            "pc_type": "mg",
            "pc_mg_galerkin": "both",
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 2,
            "mg_levels_pc_type": "sor",
            **nested("mg_coarse_", {"ksp_type": "preonly", **coarse}),
        }

    def attach(self, pc: PETSc.PC) -> None:
        if pc.getType() == "mg":  # the user may have chosen another
            set_levels(pc, self.prolongations)
