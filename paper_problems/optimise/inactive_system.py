"""The linear system of an active-set step. With χ the indicator of the inactive dofs:

     A     0    −Bχ      y     B d
    −Q     Aᵀ    0       p  =  0
     0    χBᵀ   νχMχ     e     χ r

The step is δ = d + e, where d is given on the active dofs. The Schur complement on e is the reduced
Hessian χ(νM + H)χ. Active dofs get diagonal rows.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from paper_problems.errors import ConvergenceError, InputError
from paper_problems.optimise.problem import BoundedProblem, ControlSet
from paper_problems.solvers import elliptic, memory
from paper_problems.solvers.blocks import (
    diagonal_matrix,
    join,
    like,
    merged,
    product,
    scaled,
    split,
)
from paper_problems.solvers.coupled import CoupledMultigrid, Levels
from paper_problems.solvers.fallback import MultigridFirst
from paper_problems.solvers.linear import LU, LinearSolver
from paper_problems.solvers.low_rank import LowRank

#: CG needs more iterations as ν falls. Beyond this many, it is faster to solve the whole system:
#: by a factorisation, or by multigrid.
_PATIENCE, _PATIENCE_BEFORE_MULTIGRID = 100, 12
_PATIENCE_WITHOUT_FALLBACK = 20_000
#: Beyond this ‖H‖/ν, as for a nearly singular A, eliminating y and p loses all digits.
_SINGULAR = 1e13
#: Of so many iterations, H times the step is put together from their products.
_REMEMBERED = 12


class InactiveSystem:
    """Solved by eliminating y and p (`fieldsplit`), as one matrix (`direct`), or by `multigrid`.

    Without a `method` it is the first, as long as that is fast. The option `pc_type` is for the
    one matrix. `iterations` collects the Krylov count of each solve.

    Args:
        may_factorise: Whether that matrix's factors would fit in memory.
    """

    def __init__(
        self, problem: BoundedProblem, method: str | None, prefix: str, may_factorise: bool
    ) -> None:
        self.problem, self.prefix, controls = problem, prefix, problem.controls
        if PETSc.Options(prefix).getString("pc_type", "fieldsplit") != "fieldsplit":
            method = "direct"
        self.method, self.iterations = method or "fieldsplit", list[int]()
        #: The weight and inactive set of the latest factorisation, and its solver.
        self._factors: tuple[float, PETSc.Vec, LinearSolver] | None = None
        self._fallback = "direct" if may_factorise and not method else None
        if problem.coupled and controls.cells is not None and controls.cells.shape[1] == 1:
            self._fallback = "multigrid" if problem.is_iterative and not method else self._fallback
        elif method == "multigrid":
            raise InputError("method: 'multigrid' needs a P1 state in one band, and a P0 control")

    def solve(
        self, inactive: PETSc.Vec, weight: float, given: PETSc.Vec, load: PETSc.Vec, enough: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """δ and Hδ, for d = `given` and r = `load`.

        CG may stop once (νM)⁻¹ times its residual has the L² norm `enough`.
        """
        if self.problem.typical_curvature > _SINGULAR * weight:
            self.give_up_cg()
        if self.method == "fieldsplit":
            try:
                return self._reduced(inactive, weight, given, load, enough)
            except ConvergenceError:
                if not self._fallback:
                    raise
                self.give_up_cg()
        solve = self._whole if self.method == "direct" else self._by_multigrid
        return solve(inactive, weight, given, load)

    def give_up_cg(self) -> None:
        """If there is another way, and the user has left the choice open."""
        self.method = self._fallback or self.method

    def _patience(self) -> int:
        """The iterations that CG may take in one step."""
        if self._fallback is None:
            return _PATIENCE_WITHOUT_FALLBACK
        state = self.problem.solver
        # Multigrid that does not suit the state alone is no faster for state and adjoint.
        is_unsuited = isinstance(state, MultigridFirst) and state.fallback.is_taken
        if self._fallback == "direct" or is_unsuited:
            return _PATIENCE
        return _PATIENCE_BEFORE_MULTIGRID

    def _mass(self, inactive: PETSc.Vec, weight: float) -> PETSc.Mat:
        """The system's last diagonal block, νχMχ."""
        controls = self.problem.controls
        if controls.clipping:
            return diagonal_matrix(weight * controls.lumped)
        mass = scaled(weight, controls.mass)
        mass.diagonalScale(inactive, inactive)
        mass.setDiagonal(weight * (1 - inactive) * controls.lumped, PETSc.InsertMode.ADD_VALUES)
        return mass

    def _reduced(
        self, inactive: PETSc.Vec, weight: float, given: PETSc.Vec, load: PETSc.Vec, enough: float
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Iterate on the control alone, preconditioned by νM and the problem's sketch of H."""
        problem, controls, mass = self.problem, self.problem.controls, self._mass(inactive, weight)
        # The PDEs' errors reach the residual, magnified by the root of the condition number.
        condition = 1 + problem.typical_curvature / weight
        size = controls.norm(given + load / (weight * controls.lumped))
        rtol = min(0.2 * enough / (size or 1), 1e-3) / math.sqrt(condition)
        hessian, known = (
            _ReducedHessian(problem, inactive, mass, rtol),
            problem.curvature(given, rtol),
        )
        options: dict[str, Any] = {
            "ksp_rtol": 1e-10,
            "ksp_divtol": 1e100,  # CG's residual may rise by that root too
            "ksp_max_it": self._patience(),
            "pc_type": "bjacobi",
            "sub_pc_factor_zeropivot": 0,
        }
        if controls.cells is not None and controls.cells.shape[1] == 1:
            options["pc_type"] = "jacobi"
        if controls.clipping is None:
            options |= {
                "ksp_type": "cg",
                "ksp_norm_type": "natural",
                "ksp_atol": enough * weight**0.5,
            }
        else:
            options |= {"ksp_type": "gmres", "ksp_gmres_restart": 300}
            options["ksp_gmres_cgs_refinement_type"] = "refine_always"
        prepare = None
        if problem.sketch is not None:
            sketch = LowRank(problem.sketch, inactive / (weight * controls.lumped))
            options |= {
                "pc_type": "python",
                "ksp_atol": enough * (weight / sketch.condition) ** 0.5,
            }

            def prepare(ksp: PETSc.KSP) -> None:
                ksp.pc.setPythonContext(sketch)

        shell = PETSc.Mat().createPython(mass.getSizes(), hessian, comm=mass.comm)
        # The Newton method checks what all its steps together have achieved.
        solver = LinearSolver(
            shell,
            self.prefix + "fieldsplit_control_",
            options,
            preconditioner=mass,
            prepare=prepare,
            accuracy=math.inf,
        )
        step = controls.constant(0)
        failure = solver.attempt(inactive * _tested(controls, load - known), step)
        iterations = solver.iterations
        solver.destroy()
        if hessian.failure or failure:
            raise hessian.failure or ConvergenceError(str(failure))
        self.iterations.append(iterations)
        step *= inactive
        if condition < 1e6 and (curvature := hessian.recalled(step)) is not None:
            return given + step, known + curvature
        return given + step, problem.curvature(given + step, rtol)

    @cached_property
    def _multigrid(self) -> tuple[CoupledMultigrid, Levels]:
        assert self.problem.coupled is not None
        multigrid = self.problem.coupled()
        return multigrid, multigrid.levels(self.problem.observation)

    def _by_multigrid(
        self, inactive: PETSc.Vec, weight: float, given: PETSc.Vec, load: PETSc.Vec
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Eliminate e = χ (νM)⁻¹(r − Bᵀp), and solve for y and z = −p/σ."""
        problem, (multigrid, observations) = self.problem, self._multigrid
        lumped, root = problem.controls.lumped, problem.coupling.copy()
        inverse = inactive / (weight * lumped)
        sigma = self._sigma(weight)  # so that the residual's norm sees both y and z
        root.diagonalScale(R=like(inverse, sigma * np.sqrt(inverse.array_r)))
        costs = multigrid.levels(root.matMult(root.copy().transpose()))
        solve = multigrid.solver(observations, sigma, costs, self.prefix + "multigrid_")
        rtol = min(1e-3 * weight / problem.typical_curvature, 1e-5)
        _, scaled_adjoint = solve(
            0 * problem.load, sigma * product(problem.coupling, given + inverse * load), rtol
        )
        self.iterations.append(solve.solver.iterations)
        curvature = -sigma * problem.on_control(scaled_adjoint)
        return given + inverse * (load - curvature), curvature

    def _whole(
        self, inactive: PETSc.Vec, weight: float, given: PETSc.Vec, load: PETSc.Vec
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Solve for y, p/σ and eν/σ. In these units MUMPS finds its pivots on the diagonal."""
        problem, sigma = self.problem, self._sigma(weight)
        last = self._factors
        if not (last and last[0] == weight and last[1].equal(inactive)):
            self._factors = last = None  # frees them before the next are made
            self._factors = last = weight, inactive, self._factorised(inactive, weight)
        state, adjoint = sigma * product(problem.coupling, given), 0 * problem.load
        step = sigma / weight * inactive * _tested(problem.controls, load)
        split(last[2](join(state, adjoint, step)), state, adjoint, step)
        self.iterations.append(1)
        return given + sigma / weight * inactive * step, sigma * problem.on_control(adjoint)

    def _factorised(self, inactive: PETSc.Vec, weight: float) -> LinearSolver:
        problem, controls, sigma = self.problem, self.problem.controls, self._sigma(weight)
        share = sigma**2 / weight
        operator, coupling = scaled(sigma, problem.solver.matrix), scaled(-share, problem.coupling)
        coupling.diagonalScale(R=inactive)
        if controls.clipping:
            gradient = controls.clipping.nodal_adjoint.copy()
            gradient.diagonalScale(L=share * inactive * controls.lumped)
        else:
            gradient = scaled(-1, coupling).transpose()
        blocks = [
            [operator, None, coupling],
            [scaled(-1, problem.observation), operator.copy().transpose(), None],
            [None, gradient, self._mass(inactive, share)],
        ]
        # Refinement wins back the digits that a small ν costs.
        return LinearSolver(merged(blocks), self.prefix, {**LU, "mat_mumps_icntl_10": -2})

    def _sigma(self, weight: float) -> float:
        """The factor σ that gives p/σ the units of y."""
        seen = self.problem.observation.getDiagonal().sum() or 1
        return math.sqrt(weight * seen / self.problem.controls.mass.getDiagonal().sum())


def p1_bytes_per_cell(dim: int, cells: float, method: str | None) -> float:
    """The measured peak memory of a bounded problem with a P1 state."""
    if method == "direct":
        return 600 + memory.factorised(dim, cells, 230, 190)
    return (950 if method == "fieldsplit" else 1200) + elliptic.bytes_per_cell(dim, cells)


def _tested(controls: ControlSet, load: PETSc.Vec) -> PETSc.Vec:
    """The clipped scheme has the last row times lump(M) M⁻¹."""
    return controls.lumped * controls.clipping.inverse_mass(load) if controls.clipping else load


class _ReducedHessian:
    """The Schur complement, as a PETSc shell matrix. An exception must not pass through PETSc."""

    def __init__(
        self, problem: BoundedProblem, inactive: PETSc.Vec, mass: PETSc.Mat, rtol: float
    ) -> None:
        self.problem, self.inactive, self.mass, self.rtol = problem, inactive, mass, rtol
        self.failure: Exception | None = None
        self._products: list[tuple[PETSc.Vec, PETSc.Vec]] | None = []

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            own = self.inactive * direction
            curvature = self.problem.curvature(own, self.rtol)
            self.mass.multAdd(
                direction, self.inactive * _tested(self.problem.controls, curvature), result
            )
            if self._products is not None:
                self._products = (
                    [*self._products, (own, curvature)]
                    if len(self._products) < _REMEMBERED
                    else None
                )
        except (ConvergenceError, InputError) as error:
            self.failure = error
            result.set(float("nan"))
        PETSc.garbage_cleanup(result.comm)

    def recalled(self, step: PETSc.Vec) -> PETSc.Vec | None:
        """H times a step in the span of the directions so far, or None if they are not all kept."""
        if not self._products:
            return None
        directions, curvatures = zip(*self._products, strict=True)
        products = np.array([vector.mDot(directions) for vector in (*directions, step)])
        sizes = np.sqrt(products.diagonal()) + 1e-300
        shares = (
            np.linalg.lstsq(products[:-1] / np.outer(sizes, sizes), products[-1] / sizes)[0] / sizes
        )
        rest, found = step.copy(), like(step, 0)
        rest.maxpy(-shares, directions)
        found.maxpy(shares, curvatures)
        return found if rest.norm() <= 1e-12 * step.norm() else None
