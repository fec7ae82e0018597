"""The solvers of Section 5.3 for the optimality system (5.5), and two for the shared form of it.

Each has the options prefix `tracking_`, and the solver of its K_ρ block `tracking_adjoint_`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from petsc4py import PETSc

from paper_problems.langer2023.bramble_pasciak import BramblePasciak
from paper_problems.optimise.optimality_system import OptimalitySystem
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers import policy
from paper_problems.solvers.blocks import block_matrix, diagonal_matrix, join, scaled, split
from paper_problems.solvers.linear import CHOLESKY, LU, LinearSolver, Outcome
from paper_problems.solvers.multigrid import Hierarchy
from paper_problems.solvers.options import Options, nested
from paper_problems.solvers.symmetry import transposed

PREFIX = "tracking_"
_INNER_PREFIX = PREFIX + "adjoint_"
#: The paper's multigrid cycles and scaling δ, for Bramble and Pasciak's method.
_CYCLES = 12
_DELTA = 0.5


@dataclass(frozen=True, eq=False)
class System:
    """A problem without a load f, in the paper's symbols. Its control is −p/weight.

         K_ρ p + K y = 0
        −Kᵀ  p + M y = load

    Attributes:
        adjoint, state: The first guess, which a method overwrites with the solution.
        hierarchy: Gives the multigrid levels.
        schur: The paper preconditions the state by lump M. Where that is far from the Schur
            complement, this matrix is near it, and multigrid for it takes that place.
    """

    problem: LinearQuadraticProblem
    weight: float
    adjoint: PETSc.Vec
    state: PETSc.Vec
    hierarchy: Callable[[], Hierarchy]
    tolerance: float
    schur: PETSc.Mat | None = None

    @cached_property
    def weighted(self) -> PETSc.Mat:
        """K_ρ."""
        mass = self.problem.controls.mass
        return mass if self.weight == 1 else scaled(1 / self.weight, mass)

    @property
    def stiffness(self) -> PETSc.Mat:
        """K."""
        return self.problem.operator.matrix

    @cached_property
    def transposed(self) -> PETSc.Mat:
        """Kᵀ."""
        return transposed(self.stiffness)

    @property
    def mass(self) -> PETSc.Mat:
        """M."""
        return self.problem.misfit_matrix

    @property
    def load(self) -> PETSc.Vec:
        return self.problem.misfit_vector

    def symmetric(self) -> list[list[PETSc.Mat]]:
        """The matrix of (5.6), whose load is (0, −load)."""
        return [[self.weighted, self.stiffness], [self.transposed, scaled(-1, self.mass)]]

    def solve(self, solver: LinearSolver, load_sign: float, unit: float = 1) -> Outcome:
        """The solver sees all vectors in multiples of `unit`."""
        solution = join(self.adjoint, self.state) / unit
        failure = solver.attempt(join(0 * self.load, load_sign / unit * self.load), solution)
        split(unit * solution, self.adjoint, self.state)
        return Outcome(solver.iterations, failure)

    def take(self, shared: OptimalitySystem, unknowns: PETSc.Vec) -> None:
        """Overwrite state and adjoint with a solution of the shared system."""
        state, control = shared.state_and_control(unknowns)
        state.copy(self.state)
        self.adjoint.axpby(-self.weight, 0, control)


def krylov(method: str, tolerance: float) -> Options:
    """The tolerance is relative to the preconditioned load, whatever the first guess."""
    return {
        "ksp_type": method,
        "ksp_rtol": tolerance,
        "ksp_max_it": 20_000,
        "ksp_initial_guess_nonzero": True,
    }


def _cycles(count: int) -> Options:
    return {"ksp_type": "richardson", "ksp_max_it": count, "ksp_norm_type": "none", "ksp_rtol": 0}


def direct(system: System) -> Outcome:
    shared = OptimalitySystem(system.problem, system.weight)
    solver = LinearSolver(shared.matrix(), PREFIX, LU)
    unknowns = shared.unknowns(system.state, system.adjoint / -system.weight)
    failure = solver.attempt(shared.load(), unknowns)
    system.take(shared, unknowns)
    return Outcome(solver.iterations, failure)


def multigrid(system: System) -> Outcome:
    """GMRES with one multigrid cycle for both fields. It is for a control in L²."""
    shared = OptimalitySystem(system.problem, system.weight)
    solve = shared.multigrid(PREFIX, accuracy=system.tolerance)
    loads = shared.halves(shared.load())
    state, scaled_control = solve(*loads, system.tolerance)
    system.take(shared, join(state, scaled_control))
    return Outcome(solve.solver.iterations, None)


class _SchurComplement:
    """M + Kᵀ K_ρ⁻¹ K of (4.17), as a PETSc shell matrix.

    Attributes:
        failure: Why an inner solve failed, if one did.
    """

    def __init__(self, system: System) -> None:
        self.failure: str | None = None
        self._system = system
        self._image = system.load.duplicate()
        self._solved = system.load.duplicate()
        asks_for_multigrid = PETSc.Options(_INNER_PREFIX).getString("pc_type", "") == "mg"
        if policy.factorises("schur", system.load.size) and not asks_for_multigrid:
            self._inner = LinearSolver(system.weighted, _INNER_PREFIX, CHOLESKY)
        else:
            options = {"ksp_type": "cg", "ksp_rtol": 1e-12}
            self._inner = system.hierarchy().solver(system.weighted, _INNER_PREFIX, options)

    def mult(self, _: PETSc.Mat, state: PETSc.Vec, result: PETSc.Vec) -> None:
        self._system.mass.mult(state, result)
        self._system.transposed.multAdd(self.minus_adjoint(state), result, result)

    def minus_adjoint(self, state: PETSc.Vec) -> PETSc.Vec:
        self._system.stiffness.mult(state, self._image)
        self.failure = self._inner.attempt(self._image, self._solved) or self.failure
        return self._solved


def schur_cg(system: System, preconditioner: Options) -> Outcome:
    """CG on the Schur complement, preconditioned from M."""
    complement = _SchurComplement(system)
    shell = PETSc.Mat().createPython(system.mass.getSizes(), complement, comm=system.mass.comm)
    options = {**krylov("cg", system.tolerance), "ksp_norm_type": "natural", **preconditioner}
    solver = LinearSolver(shell, PREFIX, options, preconditioner=system.mass)
    failure = solver.attempt(system.load, system.state)
    system.adjoint.axpby(-1, 0, complement.minus_adjoint(system.state))
    outcome = Outcome(solver.iterations, complement.failure or failure)
    solver.destroy()
    return outcome


def _block_diagonal(
    system: System, blocks: list[list[PETSc.Mat]], options: Options
) -> LinearSolver:
    """A Krylov solver preconditioned by diag(multigrid for K_ρ, lump M), as a PCFIELDSPLIT."""
    hierarchy = system.hierarchy()
    by_multigrid = hierarchy.options(system.load.size)
    by_jacobi: Options = {"pc_type": "jacobi"}
    schur = system.schur or diagonal_matrix(system.mass.getRowSum())
    preconditioner = block_matrix([[system.weighted, None], [None, schur]])

    def prepare(ksp: PETSc.KSP) -> None:
        (adjoint, state), _ = preconditioner.getNestISs()
        ksp.pc.setFieldSplitIS(("adjoint", adjoint), ("state", state))
        hierarchy.attach_to_blocks(ksp)

    options = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        **nested("fieldsplit_adjoint_", by_multigrid),
        **nested("fieldsplit_state_", by_multigrid if system.schur else by_jacobi),
        **options,
    }
    return LinearSolver(
        block_matrix(blocks),
        PREFIX,
        options,
        preconditioner=preconditioner,
        prepare=prepare,
        accuracy=system.tolerance,
    )


def gmres(system: System) -> Outcome:
    """GMRES on (5.5), preconditioned from the left. The paper's counts need it unrestarted."""
    blocks = [[system.weighted, system.stiffness], [scaled(-1, system.transposed), system.mass]]
    options = {
        **krylov("gmres", system.tolerance),
        "ksp_gmres_restart": 200,
        # Plain classical Gram-Schmidt loses orthogonality on graded meshes, and GMRES stalls.
        "ksp_gmres_cgs_refinement_type": "refine_always",
        # Its norm is more sensitive to an inexact K_ρ block than MINRES's, so take two cycles.
        **nested("fieldsplit_adjoint_", _cycles(2)),
    }
    return system.solve(_block_diagonal(system, blocks, options), 1)


def minres(system: System) -> Outcome:
    """MINRES on the symmetric system (5.6), with the block-diagonal preconditioner."""
    options = {
        **krylov("minres", 0),
        "ksp_atol": system.tolerance,
        # Half the smoothing costs only two more iterations in 65.
        "fieldsplit_adjoint_mg_levels_ksp_max_it": 1,
    }
    solver = _block_diagonal(system, system.symmetric(), options)
    # Scale the load to the size 1 in MINRES's own norm, and stop by an absolute tolerance. PETSc
    # would measure it in another norm, and takes any solution larger than 7e7 for converged.
    load = join(0 * system.load, system.load)
    size = math.sqrt(abs(load.dot(solver.preconditioned(load))))
    return system.solve(solver, -1, size or 1)


def bramble_pasciak(system: System, relative_to_guess: bool = False) -> Outcome:
    """Bramble and Pasciak's CG."""
    # The cycles only precondition, so their results are not checked.
    cycles = system.hierarchy().solver(system.weighted, _INNER_PREFIX, _cycles(_CYCLES), math.inf)
    delta = PETSc.Options(PREFIX).getReal("bramble_pasciak_delta", _DELTA)
    method = BramblePasciak(cycles, system.mass.getRowSum(), delta, relative_to_guess)
    options = {**krylov("python", system.tolerance), "pc_type": "none"}
    matrix = block_matrix(system.symmetric())
    solver = LinearSolver(matrix, PREFIX, options, prepare=lambda ksp: ksp.setPythonContext(method))
    outcome = system.solve(solver, -1)
    solver.destroy()
    return outcome


COUPLED: dict[str, Callable[[System], Outcome]] = {
    "direct": direct,
    "schur-lumped": partial(
        schur_cg, preconditioner={"pc_type": "jacobi", "pc_jacobi_type": "rowsum"}
    ),
    "schur-diagonal": partial(schur_cg, preconditioner={"pc_type": "jacobi"}),
    "schur-plain": partial(schur_cg, preconditioner={"pc_type": "none"}),
    "gmres": gmres,
    "minres": minres,
    "multigrid": multigrid,
    "bramble-pasciak": bramble_pasciak,
    "nested": partial(bramble_pasciak, relative_to_guess=True),
}
