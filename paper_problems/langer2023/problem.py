"""`Tracking`: steer the solution of an elliptic equation towards a target that may jump."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms.common import square
from meshes import refine
from meshes.geometry import spacings
from meshes.parallel import extrema
from paper_problems.core.adaptivity import AdaptiveProblem
from paper_problems.discrete.bounds import admit_zero
from paper_problems.discrete.controls import FreeControlSpace
from paper_problems.discrete.discretisation import Discretisation, discretise
from paper_problems.discrete.misfits import IntegralMisfit
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import AccuracyWarning, InputError, positive
from paper_problems.langer2023 import methods
from paper_problems.langer2023.control import coarse_control
from paper_problems.langer2023.keywords import Arguments
from paper_problems.langer2023.methods import PREFIX
from paper_problems.langer2023.one_field import OneField, one_field_matrix
from paper_problems.langer2023.solution import TrackingSolution, Vectors
from paper_problems.langer2023.target import JumpingTarget
from paper_problems.langer2023.weight import weight_of
from paper_problems.model.bounds import Bounds
from paper_problems.model.control import FreeControl
from paper_problems.model.description import Description
from paper_problems.model.equation import Equation
from paper_problems.optimise.problem import LinearQuadraticProblem
from paper_problems.solvers import memory, policy
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import product
from paper_problems.solvers.linear import Outcome
from paper_problems.solvers.rounding import SUM_ROUNDING
from paper_problems.solvers.symmetry import symmetric_part

#: The degree of the rule for the equation's data. On tetrahedra, Basix's lower rules have points
#: on the facets, where a coefficient that jumps would leak into the next cell.
_DEGREE = {1: 4, 2: 4, 3: 6}
#: Cells whose spacings differ by a larger factor make the control of `variable` oscillate.
_EQUAL_SPACING = 1.05
#: Table 4's α, and its β after uniform and after adaptive refinement.
_NESTED_ALPHA = 0.025
_NESTED_BETA = {"uniform": 0.5, "adaptive": 0.75}


@dataclass(frozen=True)
class _Start:
    """A first guess, and the tolerance of the solve from it."""

    vectors: Vectors
    tolerance: float


@dataclass(frozen=True)
class _Setting:
    """The discrete problem on one mesh, for the part of the state that the control causes.

    Attributes:
        uncontrolled: y₀, the state without any control, unless that is zero.
        load: (target − y₀, v).
    """

    p1: Discretisation[FreeControlSpace]
    target: JumpingTarget
    rho: Expr
    uncontrolled: fem.Function | None
    load: PETSc.Vec


@dataclass(frozen=True)
class _Run:
    """How a method has fared.

    Attributes:
        control_cost: The control's squared norm.
        control_load: K (y − y₀).
        admits_zero: Whether the state without any control keeps the bounds.
        mass: M, if the method has assembled it.
    """

    method: str
    outcome: Outcome
    control_cost: float
    control_load: PETSc.Vec
    contact: fem.Function | None = None
    admits_zero: bool = True
    mass: PETSc.Mat | None = None


class Tracking(Arguments, AdaptiveProblem[TrackingSolution, _Start]):
    """Steer a state y towards a target that may jump (Langer et al., 2023).

    Minimise ½‖y − target‖² + ½‖u‖²_ρ subject to −div(diffusion ∇y) + reaction y = source + u and
    the boundary conditions, and to lower ≤ y ≤ upper at the vertices.

    `help` describes each keyword.

    Example:
        problem = Tracking(meshes.square(8), target="x > 0.4", neumann={"ymin": 0, "ymax": 0})
        print(problem.adapt(max_dofs=2000))
    """

    def recover_control(self, refinements: int = 2) -> fem.Function:
        """Compute the control as in Section 5.2 of the paper, by a direct solver.

        Args:
            refinements: How often the state's mesh is refined from this problem's. At least 2 are
                taken, since after one there are checkerboard controls that the state hardly feels.

        Returns:
            A function that is constant on each cell of this problem's mesh.

        Raises:
            InputError, ConvergenceError: As `solve` does.

        Warns:
            AccuracyWarning: With `variable` on cells of unequal size. The true control of that
                problem has spikes wherever ρ jumps.
        """
        positive("refinements", refinements)
        self._take_changes(stacklevel=3)
        least, most = extrema(self.domain.comm, spacings(self.domain))
        oscillates = self.regularization == "variable" and most > _EQUAL_SPACING * least
        if oscillates and self.domain.comm.rank == 0:
            warnings.warn(
                "the control oscillates wherever the cell size changes, since 'variable' ties its "
                "cost to that size. Regularization 'energy' gives a steady one",
                AccuracyWarning,
                stacklevel=2,
            )
        problem = self
        for _ in range(max(refinements, 2)):
            problem = problem._on(refine(problem.domain))
        found = problem.solve()._vectors
        controlled = found.states.unknowns.function(found.controlled, "state")
        return coarse_control(self.domain, problem.domain, controlled, found.states)

    @property
    def _bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)

    @property
    def _is_one_field(self) -> bool:
        if self.method:
            return self.method == "one-field"
        return bool(self._bounds.given) or self.regularization == "energy"

    def _solve_from(self, start: _Start | None) -> TrackingSolution:
        start = start or _Start(Vectors.zero(self._states()), self.tolerance)
        setting = self._setting(start.vectors.states)
        solve = self._one_field if self._is_one_field else self._coupled
        return self._solution(setting, start.vectors, solve(setting, start))

    def _start_from(self, coarse: TrackingSolution) -> _Start:
        if self.method == "one-field" and self.weight is None and not self._bounds.given:
            # It needs no multigrid, and a first guess costs more than the iterations it saves.
            return _Start(Vectors.zero(self._states()), self.tolerance)
        previous = coarse._vectors
        states = self._states(previous.states)
        if not (self.warm_start or self.method == "nested"):
            return _Start(Vectors.zero(states), self.tolerance)
        carry = partial(product, states.prolongation)
        vectors = Vectors(states, carry(previous.controlled), carry(previous.adjoint))
        if self.method != "nested":
            return _Start(vectors, self.tolerance)
        domain = self.domain
        is_uniform = domain.num_cells == 2**domain.dim * coarse.domain.num_cells
        beta = _NESTED_BETA["uniform" if is_uniform else "adaptive"]
        growth = domain.num_vertices / coarse.domain.num_vertices
        return _Start(vectors, _NESTED_ALPHA * growth ** (-beta / domain.dim))

    def _states(self, coarser: StateEquation | None = None) -> StateEquation:
        equation = Equation.of(self.domain, self.given(), _DEGREE[self.domain.dim])
        return StateEquation(equation, PREFIX + "state_", coarser)

    def _setting(self, states: StateEquation) -> _Setting:
        if states.unknowns.sizes[1] == 0:
            raise InputError("mesh: has no interior vertex, so the state is fixed; refine it")
        target = JumpingTarget(self.target, self.domain)
        rho = weight_of(states, self)
        control = FreeControl()
        if self.regularization != "l2":  # K_ρ is a(·,·)/ρ, where the paper has the Laplacian
            control = FreeControl(product=partial(states.equation.bilinear, factor=1 / rho))
        description = Description(states.equation, (target,), control, self._bounds)
        p1 = discretise(description, PREFIX, states)

        (misfit,) = p1.misfits
        assert isinstance(misfit, IntegralMisfit)
        if not np.isfinite(misfit.vector.norm()):
            raise InputError("target: is NaN or infinite somewhere in the domain")
        uncontrolled = None
        if not states.is_homogeneous:
            uncontrolled = states.function(states.operator.solve_once(states.load))
        return _Setting(p1, target, rho, uncontrolled, misfit.vector_around(uncontrolled))

    def _coupled(self, setting: _Setting, start: _Start) -> _Run:
        """Solve the paper's system (5.5)."""
        states = setting.p1.states
        vectors = start.vectors
        problem = replace(
            setting.p1.problem, load=states.unknowns.zeros(), misfit_vector=setting.load
        )
        is_l2 = self.regularization == "l2"
        weight = float(setting.rho.value) if is_l2 else 1.0  # otherwise ρ is part of the norm
        is_far_from_mass = not is_l2 and not _is_schur_near_mass(problem)
        method = self.method or self._coupled_method(problem, is_far_from_mass)
        schur = None
        if is_far_from_mass and method in ("minres", "gmres"):
            schur = symmetric_part(one_field_matrix(states, setting.rho))
        system = methods.System(
            problem,
            weight,
            vectors.adjoint,
            vectors.controlled,
            lambda: states.hierarchy,
            start.tolerance,
            schur,
        )
        outcome = methods.COUPLED[method](system)
        control_cost = problem.controls.square(vectors.adjoint) / weight
        control_load = product(states.matrix, vectors.controlled)
        return _Run(method, outcome, control_cost, control_load, mass=problem.misfit_matrix)

    def _coupled_method(self, problem: LinearQuadraticProblem, is_far_from_mass: bool) -> str:
        domain = self.domain
        if self.regularization == "l2":
            return "multigrid" if problem.operator.is_iterative else "direct"
        if is_far_from_mass and domain.dim < 3 and not self._shortage("direct", None):
            return "direct"
        return _method_by_size(domain.dim, domain.num_cells)

    def _one_field(self, setting: _Setting, start: _Start) -> _Run:
        states = setting.p1.states
        system = OneField(states, setting.rho, setting.load, start.vectors.controlled)
        bounds = setting.p1.nodal_state_bounds
        if bounds is None:
            outcome = system.solve(start.tolerance, has_own_weight=self.weight is not None)
            return _Run("one-field", outcome, system.control_cost(), system.control_load())
        lower, upper = bounds
        if setting.uncontrolled is not None:
            shift = setting.uncontrolled.x.array[states.unknowns.owned]
            lower, upper = lower - shift, upper - shift
        outcome, contact = system.solve_within(lower, upper, start.tolerance)
        admits_zero = admit_zero(self.domain, lower, upper)
        cost = system.control_cost()
        return _Run("one-field", outcome, cost, system.control_load(), contact, admits_zero)

    def _solution(self, setting: _Setting, vectors: Vectors, run: _Run) -> TrackingSolution:
        domain = self.domain
        unknowns = vectors.states.unknowns
        state = unknowns.function(vectors.controlled, "state")
        if run.mass:  # a product is much faster than a pass over the cells
            squared_size = vectors.controlled.dot(product(run.mass, vectors.controlled))
        else:
            squared_size = integrate(square(state, ufl.dx))
        # This is ‖y₀ − target‖² − ‖y − target‖².
        misfit_gain = 2 * setting.load.dot(vectors.controlled) - squared_size
        if setting.uncontrolled is not None:
            state.x.array[:] += setting.uncontrolled.x.array
            squared_size = integrate(square(state, ufl.dx))

        is_bounded = bool(self._bounds.given)
        reachable = setting.target
        if is_bounded:  # no refinement brings the state beyond a bound, so the error omits that
            reachable = JumpingTarget(self.target, domain, self._bounds)
        squares = reachable.squared_distances(state)
        squared_error = domain.comm.allreduce(float(squares.sum()))
        misfit = integrate(setting.target.squared_misfit(state)) if is_bounded else squared_error
        uncontrolled_objective = (misfit + misfit_gain) / 2 + SUM_ROUNDING * squared_size

        reason = "it is the paper's"
        if is_bounded or (self._is_one_field and self.regularization == "variable"):
            reason += ", but this one-field system is not"
        return TrackingSolution(
            domain=domain,
            state=state,
            adjoint=None if self._is_one_field else unknowns.function(vectors.adjoint, "adjoint"),
            contact=run.contact,
            objective=(misfit + run.control_cost) / 2,
            reason=reason,
            method=run.method,
            iterations=run.outcome.iterations,
            failure=run.outcome.failure,
            indicators=np.sqrt(squares),
            error=math.sqrt(squared_error),
            _vectors=vectors,
            _control_load=run.control_load,
            _mass=run.mass,
            _uncontrolled_objective=uncontrolled_objective if run.admits_zero else None,
        )

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, method: str | None, _: str | None) -> float:
        if (method or _method_by_size(dim, cells)) == "direct":
            return memory.factorised(dim, cells, plane=200, space=200)
        per_vertex = {"one-field": 500, "gmres": 2200, "multigrid": 3300}.get(method or "", 1500)
        return 300 + per_vertex / (6 if dim == 3 else 3)  # rows are shorter in the plane


def _method_by_size(dim: int, cells: float) -> str:
    return "direct" if policy.factorises("tracking", cells, dim) else "minres"


def _is_schur_near_mass(problem: LinearQuadraticProblem) -> bool:
    """Whether lump M preconditions M + Kᵀ K_ρ⁻¹ K, as it does for the paper's ρ = h²."""
    stiffness = problem.operator.matrix.getDiagonal()
    weighted = problem.controls.mass.getDiagonal()
    return policy.is_near_mass(stiffness / weighted * stiffness, problem.misfit_matrix.getRowSum())
