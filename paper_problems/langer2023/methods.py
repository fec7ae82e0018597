"""The solvers of Section 5.3 for the optimality system, and the one-field solver.

Each has the options prefix `tracking_`, and the solver of its K_ρ block `tracking_adjoint_`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc

from paper_problems.langer2023.bramble_pasciak import BramblePasciak
from paper_problems.optimise.inequality import Inequality, newton
from paper_problems.solvers.blocks import block_matrix, diagonal_matrix, join, merged, scaled, split
from paper_problems.solvers.coupled import CoupledMultigrid
from paper_problems.solvers.elliptic import is_factorised
from paper_problems.solvers.linear import (
    CHOLESKY,
    LU,
    LinearSolver,
    Options,
    Outcome,
    factorisation,
)
from paper_problems.solvers.multigrid import Hierarchy
from paper_problems.solvers.options import nested

PREFIX = "tracking_"
_INNER_PREFIX = PREFIX + "adjoint_"
#: Up to this size, one factorisation of K_ρ beats a multigrid solve in each Schur product.
_FACTORISED = 150_000


@dataclass
class System:
    """The blocks of (5.5). `adjoint` and `state` hold the first guess, and then the solution.

    The paper preconditions the state by lump M. Where that is far from the Schur complement,
    `one_field` has the one-field matrix, and multigrid for that takes its place.
    """

    weighted: PETSc.Mat
    stiffness: PETSc.Mat
    mass: PETSc.Mat
    load: PETSc.Vec
    adjoint: PETSc.Vec
    state: PETSc.Vec
    hierarchy: Hierarchy
    tolerance: float
    one_field: PETSc.Mat | None = None

    def symmetric(self) -> list[list[PETSc.Mat]]:
        """The matrix of (5.6), whose load is (0, −f)."""
        return [[self.weighted, self.stiffness], [self.stiffness, scaled(-1, self.mass)]]

    def solve(self, solver: LinearSolver, load_sign: float, unit: float = 1) -> Outcome:
        """The solver sees all vectors in multiples of `unit`."""
        solution = join(self.adjoint, self.state) / unit
        failure = solver.attempt(join(0 * self.load, load_sign / unit * self.load), solution)
        split(unit * solution, self.adjoint, self.state)
        return solver.iterations, failure

    def adjoint_solver(self, options: Options, accuracy: float | None = None) -> LinearSolver:
        """A solver for K_ρ that is preconditioned by multigrid."""
        options = {**self.hierarchy.options(self.weighted.size[0]), **options}
        return LinearSolver(
            self.weighted,
            _INNER_PREFIX,
            options,
            prepare=lambda ksp: self.hierarchy.attach(ksp.pc),
            accuracy=accuracy,
        )


def _krylov(method: str, tolerance: float) -> Options:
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
    return system.solve(LinearSolver(merged(system.symmetric()), PREFIX, LU), -1)


class _SchurComplement:
    """M + K K_ρ⁻¹ K of (4.17), as a PETSc shell matrix."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.failure: str | None = None
        self.image, self.solved = system.load.duplicate(), system.load.duplicate()
        asks_for_multigrid = PETSc.Options(_INNER_PREFIX).getString("pc_type", "") == "mg"
        if system.load.getSize() <= _FACTORISED and not asks_for_multigrid:
            self.inner = LinearSolver(system.weighted, _INNER_PREFIX, CHOLESKY)
        else:
            self.inner = system.adjoint_solver({"ksp_type": "cg", "ksp_rtol": 1e-12})

    def mult(self, _: PETSc.Mat, state: PETSc.Vec, result: PETSc.Vec) -> None:
        self.system.mass.mult(state, result)
        self.system.stiffness.multAdd(self.minus_adjoint(state), result, result)

    def minus_adjoint(self, state: PETSc.Vec) -> PETSc.Vec:
        self.system.stiffness.mult(state, self.image)
        self.failure = self.inner.attempt(self.image, self.solved) or self.failure
        return self.solved


def schur_cg(system: System, preconditioner: Options) -> Outcome:
    """CG on the Schur complement, preconditioned from M."""
    complement = _SchurComplement(system)
    shell = PETSc.Mat().createPython(system.mass.getSizes(), complement, comm=system.mass.comm)
    options = {**_krylov("cg", system.tolerance), "ksp_norm_type": "natural", **preconditioner}
    solver = LinearSolver(shell, PREFIX, options, preconditioner=system.mass)
    failure = solver.attempt(system.load, system.state)
    system.adjoint.axpby(-1, 0, complement.minus_adjoint(system.state))
    outcome = solver.iterations, complement.failure or failure
    solver.destroy()
    return outcome


def _block_diagonal(
    system: System, blocks: list[list[PETSc.Mat]], options: Options
) -> LinearSolver:
    """A Krylov solver preconditioned by diag(multigrid for K_ρ, lump M), as a PCFIELDSPLIT."""
    second, state_options = system.one_field, {"pc_type": "jacobi"}
    if second is None:
        second = diagonal_matrix(system.mass.getRowSum())
    else:
        state_options = dict(system.hierarchy.options(second.size[0]))
    preconditioner = block_matrix([[system.weighted, None], [None, second]])

    def prepare(ksp: PETSc.KSP) -> None:
        if ksp.pc.getType() == "fieldsplit":
            adjoint, state = preconditioner.getNestISs()[0]
            ksp.pc.setFieldSplitIS(("adjoint", adjoint), ("state", state))
            ksp.pc.setUp()
            for block in ksp.pc.getFieldSplitSubKSP():
                system.hierarchy.attach(block.pc)

    options = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        **nested("fieldsplit_adjoint_", system.hierarchy.options(system.weighted.size[0])),
        **nested("fieldsplit_state_", state_options),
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
    blocks = [[system.weighted, system.stiffness], [scaled(-1, system.stiffness), system.mass]]
    options = {**_krylov("gmres", system.tolerance), "ksp_gmres_restart": 200}
    # Plain classical Gram-Schmidt loses orthogonality on graded meshes, and GMRES stalls.
    options["ksp_gmres_cgs_refinement_type"] = "refine_always"
    # Its norm is more sensitive to an inexact K_ρ block than MINRES's, so take two cycles.
    options |= nested("fieldsplit_adjoint_", _cycles(2))
    return system.solve(_block_diagonal(system, blocks, options), 1)


def multigrid(system: System) -> Outcome:
    """GMRES with one multigrid cycle for both fields. It is for `l2`, where K_ρ is M/ρ."""
    root = math.sqrt(system.mass.getRowSum().sum() / system.weighted.getRowSum().sum())
    system.stiffness.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    levels = CoupledMultigrid(system.stiffness, system.hierarchy)
    masses = levels.levels(system.mass)
    solve = levels.solver(masses, root, masses, PREFIX, system.tolerance)
    state, scaled_adjoint = solve(system.load, 0 * system.load, system.tolerance)
    state.copy(system.state)
    system.adjoint.axpby(-root, 0, scaled_adjoint)
    return solve.solver.iterations, None


def minres(system: System) -> Outcome:
    """MINRES on the symmetric system (5.6), with the block-diagonal preconditioner."""
    options = {**_krylov("minres", 0), "ksp_atol": system.tolerance}
    # Half the smoothing costs two more iterations in 65.
    options["fieldsplit_adjoint_mg_levels_ksp_max_it"] = 1
    solver, load = (
        _block_diagonal(system, system.symmetric(), options),
        join(0 * system.load, system.load),
    )
    # Make the load's size 1. PETSc would measure it in another norm than MINRES's residual, and it
    # takes a solution of a norm above 7e7 for converged.
    return system.solve(solver, -1, math.sqrt(abs(load.dot(solver.preconditioned(load)))) or 1)


def bramble_pasciak(system: System, relative_to_guess: bool = False) -> Outcome:
    """Bramble and Pasciak's CG, with the paper's δ = 0.5 and 12 cycles unless options say else."""
    cycles = system.adjoint_solver(_cycles(12), math.inf)  # they only precondition
    delta = PETSc.Options(PREFIX).getReal("bramble_pasciak_delta", 0.5)
    method = BramblePasciak(cycles, system.mass.getRowSum(), delta, relative_to_guess)
    options = {**_krylov("python", system.tolerance), "pc_type": "none"}
    matrix = block_matrix(system.symmetric())
    solver = LinearSolver(matrix, PREFIX, options, prepare=lambda ksp: ksp.setPythonContext(method))
    outcome = system.solve(solver, -1)
    solver.destroy()
    return outcome


def one_field(
    matrix: PETSc.Mat,
    load: PETSc.Vec,
    state: PETSc.Vec,
    hierarchy: Hierarchy | None,
    tolerance: float,
) -> Outcome:
    """CG on (K^ρ + M) u = f, which is not the paper's system unless ρ is constant.

    With ρ = h² the matrix is close to its diagonal, and needs no `hierarchy`.
    """
    options = {**_krylov("cg", tolerance), "pc_type": "jacobi"}
    if hierarchy is None:
        solver = LinearSolver(matrix, PREFIX, options)
    else:
        options |= hierarchy.options(matrix.size[0])
        solver = LinearSolver(matrix, PREFIX, options, prepare=lambda ksp: hierarchy.attach(ksp.pc))
    failure = solver.attempt(load, state)
    return solver.iterations, failure


def obstacle(problem: Inequality, is_stiff: bool, dim: int, tolerance: float) -> Outcome:
    """The one-field system with bounds, by SNES VI. Its matrices change, and keep no hierarchy."""
    linear: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}
    if is_stiff and is_factorised(dim, problem.load.size):
        linear = factorisation(dim, symmetric=True)
    elif is_stiff:
        linear = {**linear, **Hierarchy().options(problem.matrix.size[0])}
    return newton(problem, tolerance, PREFIX, linear)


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
