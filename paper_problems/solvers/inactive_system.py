"""The linear system of an active-set step. With χ the indicator of the inactive dofs:

     A     0    −Bχ      y     0
    −Q     Aᵀ    0       p  =  0
     0    χBᵀ   νχMχ     e     χ r

Its Schur complement on e is the reduced Hessian χ(νM + H)χ. Active dofs get diagonal rows.
"""

from typing import Any

from petsc4py import PETSc

from paper_problems.errors import ConvergenceError
from paper_problems.solvers.blocks import (
    block_matrix,
    diagonal_matrix,
    join,
    merged,
    product,
    scaled,
    split,
)
from paper_problems.solvers.bounded import BoundedProblem
from paper_problems.solvers.linear import LU, LinearSolver
from paper_problems.solvers.options import nested

#: CG needs more iterations as ν falls. Beyond this many, a factorisation for each step is faster.
_PATIENCE = 100


class InactiveSystem:
    """`iterations` collects the Krylov count of each solve."""

    def __init__(self, problem: BoundedProblem, method: str | None, prefix: str) -> None:
        self.problem, self.prefix = problem, prefix
        self.method, self._may_switch = method or "fieldsplit", not method
        self.iterations: list[int] = []
        operator = problem.operator
        is_symmetric = operator.isSymmetricKnown()[1]
        self._transposed = operator if is_symmetric else operator.copy().transpose()
        self._minus_observation = scaled(-1, problem.observation)
        if problem.clipping is None:
            self._control_rows = [problem.coupling.copy().transpose(), problem.mass]
        else:  # times lump(M) M⁻¹
            lumped = diagonal_matrix(problem.lumped)
            self._control_rows = [lumped.matMult(problem.clipping.nodal_adjoint), lumped]

    def solve(
        self, inactive: PETSc.Vec, weight: float, load: PETSc.Vec, enough: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """e, and H e. CG may stop once (νM)⁻¹ times its residual has the L² norm `enough`."""
        problem, blocks = self.problem, self._blocks(inactive, weight)
        if problem.clipping is not None:
            load = problem.lumped * problem.clipping.inverse_mass(load)
        state, adjoint, step = 0 * problem.load, 0 * problem.load, inactive * load
        joined = join(state, adjoint, step)
        if self.method == "fieldsplit":
            try:
                solution = self._by_fieldsplit(blocks, joined, enough * weight**0.5)
            except ConvergenceError:
                if not self._may_switch:
                    raise
                self.method = "direct"
        if self.method == "direct":
            # Refinement wins back the digits that a small ν costs.
            options = {**LU, "mat_mumps_icntl_10": -2}
            solution = LinearSolver(merged(blocks), self.prefix, options)(joined)
            self.iterations.append(1)
        split(solution, state, adjoint, step)
        return inactive * step, problem.on_control(adjoint)

    def _blocks(self, inactive: PETSc.Vec, weight: float) -> list[list[PETSc.Mat | None]]:
        problem = self.problem
        coupling = scaled(-1, problem.coupling)
        coupling.diagonalScale(R=inactive)
        gradient, mass = self._control_rows[0].copy(), scaled(weight, self._control_rows[1])
        gradient.diagonalScale(L=inactive)
        mass.diagonalScale(inactive, inactive)
        mass.setDiagonal(weight * (1 - inactive) * problem.lumped, PETSc.InsertMode.ADD_VALUES)
        return [
            [problem.operator, None, coupling],
            [self._minus_observation, self._transposed, None],
            [None, gradient, mass],
        ]

    def _by_fieldsplit(
        self, blocks: list[list[PETSc.Mat | None]], load: PETSc.Vec, atol: float
    ) -> PETSc.Vec:
        """Eliminate the two PDEs exactly, and iterate on the control, preconditioned by νM."""
        first, _ = load.getOwnershipRange()
        pde_size, comm = 2 * self.problem.load.getLocalSize(), load.comm
        pde = PETSc.IS().createStride(pde_size, first, 1, comm)
        control = PETSc.IS().createStride(load.getLocalSize() - pde_size, first + pde_size, 1, comm)

        def prepare(ksp: PETSc.KSP) -> None:
            if ksp.pc.getType() == "fieldsplit":
                ksp.pc.setFieldSplitIS(("pde", pde), ("control", control))
                ksp.pc.setUp()
                pde_solver, _ = ksp.pc.getFieldSplitSchurGetSubKSP()
                pde_solver.pc.setPythonContext(_TwoSolves(self.problem))

        reduced: dict[str, Any] = {
            "ksp_rtol": 1e-10,
            "ksp_max_it": _PATIENCE if self._may_switch else 20_000,
            "pc_type": "bjacobi",
        }
        if self.problem.clipping is None:
            reduced |= {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_atol": atol}
        else:
            reduced |= {"ksp_type": "gmres", "ksp_gmres_restart": 300}
            reduced["ksp_gmres_cgs_refinement_type"] = "refine_always"
        options = {
            "ksp_type": "preonly",
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper",  # exact, as the PDEs have no load
            "pc_fieldsplit_schur_precondition": "a11",
            **nested("fieldsplit_pde_", {"ksp_type": "preonly", "pc_type": "python"}),
            **nested("fieldsplit_control_", reduced),
        }
        solver = LinearSolver(block_matrix(blocks), self.prefix, options, prepare=prepare)
        solution, ksp = solver(load), solver.ksp
        if ksp.pc.getType() == "fieldsplit":
            ksp = ksp.pc.getFieldSplitSchurGetSubKSP()[1]
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(f"KSP '{ksp.prefix}' gave up after {ksp.its} iterations")
        self.iterations.append(ksp.its)
        return solution


class _TwoSolves:
    """The inverse of the PDE blocks, with the one factorisation of A that all steps share."""

    def __init__(self, problem: BoundedProblem) -> None:
        self.problem = problem

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        problem = self.problem
        first, second = problem.load.duplicate(), problem.load.duplicate()
        split(load, first, second)
        try:
            state = problem.solver(first)
            adjoint = problem.solver(second + product(problem.observation, state), transpose=True)
            join(state, adjoint).copy(solution)
        except ConvergenceError:  # it must not pass through PETSc
            solution.set(float("nan"))
        PETSc.garbage_cleanup(pc.comm)
