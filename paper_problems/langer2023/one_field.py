"""The system (1.7) for the state alone, M + ρ a. It equals (5.5) for a constant ρ only."""

import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import langer2023 as forms
from paper_problems.discrete.state import StateEquation
from paper_problems.langer2023.methods import PREFIX, krylov
from paper_problems.model.terms import Diffusion, Reaction, Source
from paper_problems.optimise.inequality import Inequality, newton
from paper_problems.solvers import policy
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import like
from paper_problems.solvers.linear import LinearSolver, Outcome, factorisation
from paper_problems.solvers.multigrid import Hierarchy
from paper_problems.solvers.options import Options

_JACOBI_CG: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}


def one_field_matrix(states: StateEquation, rho: Expr) -> PETSc.Mat:
    diffusion, *others = states.equation.bilinear(states.space, rho)
    # As one form, the two take one pass over the cells. Assembly is most of this method's time.
    return states.unknowns.matrix([forms.mass(states.space) + diffusion, *others])


class OneField:
    """The system for this `load`. Its solvers overwrite the first guess `controlled`."""

    def __init__(
        self, states: StateEquation, rho: Expr, load: PETSc.Vec, controlled: PETSc.Vec
    ) -> None:
        # Only for a symmetric equation is the control's cost the state's energy.
        states.equation.require_terms("one-field", (Diffusion, Reaction, Source))
        self._states = states
        self._rho = rho
        self._load = load
        self._controlled = controlled
        self._matrix = one_field_matrix(states, rho)
        lumped = states.unknowns.vector(forms.load(states.space, 1, ufl.dx))
        self._is_near_mass = policy.is_near_mass(self._matrix.getDiagonal(), lumped)

    def solve(self, tolerance: float, has_own_weight: bool) -> Outcome:
        """By CG. With ρ = h² the matrix is close to its diagonal, and needs no multigrid."""
        options = krylov("cg", tolerance)
        if self._is_near_mass and not has_own_weight:
            solver = LinearSolver(self._matrix, PREFIX, {**options, "pc_type": "jacobi"})
        else:
            solver = self._states.hierarchy.solver(self._matrix, PREFIX, options)
        failure = solver.attempt(self._load, self._controlled)
        return Outcome(solver.iterations, failure)

    def solve_within(
        self, lower: NDArray, upper: NDArray, tolerance: float
    ) -> tuple[Outcome, fem.Function]:
        """With bounds on `controlled`. Returns the contact set too."""
        inequality = Inequality(self._matrix, self._load, lower, upper, self._controlled)
        outcome = newton(inequality, tolerance, PREFIX, self._inactive_solver())
        contact = self._states.unknowns.function(like(self._load, inequality.contact()), "contact")
        return outcome, contact

    def control_cost(self) -> float:
        """ρ a(y − y₀, y − y₀), which is the control's squared norm."""
        terms = self._states.equation.bilinear(self._states.space, self._rho)
        function = self._function()
        return sum(integrate(ufl.energy_norm(term, function)) for term in terms)

    def control_load(self) -> PETSc.Vec:
        """K (y − y₀), without assembling K."""
        terms = self._states.equation.bilinear(self._states.space)
        function = self._function()
        return self._states.unknowns.vector([ufl.action(term, function) for term in terms])

    def _function(self) -> fem.Function:
        return self._states.unknowns.function(self._controlled, "state")

    def _inactive_solver(self) -> Options:
        """The inactive set's matrix changes in each step, so only algebraic levels fit it."""
        dim = self._states.equation.domain.dim
        size = self._load.size
        if self._is_near_mass:
            return _JACOBI_CG
        if policy.factorises("state", size, dim):
            return factorisation(dim, symmetric=True)
        return {**_JACOBI_CG, **Hierarchy().options(size)}
