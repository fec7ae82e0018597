"""`Tracking`: steer the solution of an elliptic equation towards a target that may jump."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Self, cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import langer2023 as forms
from forms.common import square
from meshes import Domain, refine
from meshes.geometry import spacings
from meshes.parallel import extrema
from paper_problems.core.adaptivity import AdaptiveProblem
from paper_problems.core.contact_solution import ContactSolution
from paper_problems.discrete.bounds import given_bounds, nodal_bounds, require_feasible
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import AccuracyWarning, InputError, positive
from paper_problems.langer2023 import methods
from paper_problems.langer2023.control import coarse_control, nodal_control
from paper_problems.langer2023.keywords import Arguments
from paper_problems.langer2023.scale import equation_scales
from paper_problems.langer2023.target import Target
from paper_problems.model.data import cellwise
from paper_problems.model.equation import Equation
from paper_problems.optimise.inequality import Inequality
from paper_problems.solvers import memory
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import like, product
from paper_problems.solvers.linear import Outcome
from paper_problems.solvers.multigrid import Hierarchy, prolongation

#: Up to this ratio of ρ a to M on their diagonals, the paper's lump M preconditions their sum.
_STIFF = 200
#: The degree of the rule for the equation's data. On tetrahedra, Basix's lower rules have points
#: on the facets, where a coefficient that jumps would leak into the next cell.
_DEGREE = {1: 4, 2: 4, 3: 6}


@dataclass(frozen=True)
class _Discretisation:
    """What one level hands to the next. `controlled` is y − y₀, which the control causes."""

    states: StateEquation
    hierarchy: Hierarchy
    controlled: PETSc.Vec
    adjoint: PETSc.Vec
    #: Vertices here over vertices on the previous level, and whether all cells were refined.
    growth: float | None = None
    uniform: bool = False


@dataclass(frozen=True)
class _Optimum:
    """How a method has fared, twice the control's cost, and the control's load K (y − y₀)."""

    method: str
    outcome: Outcome
    effort: float
    control_load: PETSc.Vec
    contact: fem.Function | None = None
    may_idle: bool = True  # whether the zero control is admissible


@dataclass(kw_only=True, eq=False, repr=False)
class TrackingSolution(ContactSolution):
    """The optimum of `Tracking`. Its `error` is ‖y − target‖, the target cut off at any bounds.

    Attributes:
        adjoint: p of (5.5), or None for the one-field method.
    """

    adjoint: fem.Function | None
    _discretisation: _Discretisation
    #: Taken during the solve, since the coefficients may change before `control` is asked for.
    _control_load: PETSc.Vec

    @cached_property
    def control(self) -> fem.Function:
        """The P1 control that gives `state`. Computed on first use, which is collective."""
        return nodal_control(self._discretisation.states.unknowns, self._control_load)


class Tracking(Arguments, AdaptiveProblem[TrackingSolution]):
    """Steer a state y towards a target that may jump (Langer et al., 2023).

    Minimise ½‖y − target‖² + ½‖u‖²_ρ subject to −div(diffusion ∇y) + reaction y = source + u and
    the boundary conditions, and to lower ≤ y ≤ upper at the vertices.

    Args: ...

    Data: ...

    Example:
        problem = Tracking(meshes.square(8), target="x > 0.4", neumann={"ymin": 0, "ymax": 0})
        print(problem.adapt(max_dofs=2000))
    """

    # What the level before has left, under `adapt`.
    _start = cast("_Discretisation | None", None)

    @property
    def _is_bounded(self) -> bool:
        return any(given_bounds(self))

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
        self._take_changes()
        problem, (least, most) = self, extrema(self.domain.comm, spacings(self.domain))
        if self.regularization == "variable" and most > 1.05 * least and self.domain.comm.rank == 0:
            warnings.warn(
                "the control oscillates wherever the cell size changes, since 'variable' ties its "
                "cost to that size. Regularization 'energy' gives a steady one",
                AccuracyWarning,
                stacklevel=2,
            )
        for _ in range(max(refinements, 2)):
            problem = problem._on(refine(problem.domain))
        found = problem.solve()._discretisation
        controlled = found.states.unknowns.function(found.controlled, "state")
        return coarse_control(self.domain, problem.domain, controlled, found.states)

    def _solve(self) -> TrackingSolution:
        domain, start = self.domain, self._start or self._cold_start()
        unknowns = start.states.unknowns
        if unknowns.sizes[1] == 0:
            raise InputError("mesh: has no interior vertex, so the state is fixed; refine it")
        target, free = Target(self.target, domain), _free_state(start)
        load, rho = target.load(unknowns, free), self._rho(unknowns.space, start.states.equation)
        is_one_field = self.method == "one-field" or (
            not self.method and (self._is_bounded or self.regularization == "energy")
        )
        optimum = (
            self._one_field(start, rho, load, free)
            if is_one_field
            else self._coupled(start, rho, load)
        )

        state = unknowns.function(start.controlled, "state")
        size = integrate(square(state, ufl.dx))
        gain = 2 * load.dot(start.controlled) - size  # in the misfit
        if free is not None:
            state.x.array[:] += free.x.array
            size = integrate(square(state, ufl.dx))
        squares = target.squared_distances(state)
        misfit = domain.comm.allreduce(float(squares.sum()))
        if self._is_bounded:  # no refinement brings the state beyond a bound
            squares = Target(self.target, domain, self).squared_distances(state)
        is_foreign = self._is_bounded or (is_one_field and self.regularization == "variable")
        return TrackingSolution(
            domain=domain,
            state=state,
            adjoint=None if is_one_field else unknowns.function(start.adjoint, "adjoint"),
            contact=optimum.contact,
            objective=(misfit + optimum.effort) / 2,
            reason="it is the paper's" + ", but this one-field system is not" * is_foreign,
            method=optimum.method,
            iterations=optimum.outcome[0],
            failure=optimum.outcome[1],
            indicators=np.sqrt(squares),
            error=math.sqrt(domain.comm.allreduce(float(squares.sum()))),
            _discretisation=start,
            _control_load=optimum.control_load,
            _idle_objective=(misfit + gain) / 2 + 1e-14 * size if optimum.may_idle else None,
        )

    def _coupled(self, start: _Discretisation, rho: Expr, load: PETSc.Vec) -> _Optimum:
        """The paper's system (5.5), with the equation's own form for the Laplacian's."""
        unknowns, equation, is_l2 = (
            start.states.unknowns,
            start.states.equation,
            self.regularization == "l2",
        )
        space = unknowns.space
        first = forms.mass(space, 1 / rho) if is_l2 else equation.bilinear(space, 1 / rho)
        weighted, stiffness, mass = unknowns.matrices(
            [first, equation.bilinear(space), forms.mass(space)]
        )
        guess, tolerance = (start.adjoint, start.controlled), self._tolerance(start)
        system = methods.System(weighted, stiffness, mass, load, *guess, start.hierarchy, tolerance)
        ratios = stiffness.getDiagonal() / weighted.getDiagonal() * stiffness.getDiagonal()
        is_stiff = not is_l2 and (ratios / mass.getRowSum()).max()[1] > _STIFF
        method = self.method or _coupled_method(self.domain.dim, self.domain.num_cells)
        if not self.method and (
            is_l2 or (is_stiff and self.domain.dim < 3 and not self._shortage("direct", None))
        ):
            method = "multigrid" if is_l2 and not start.states.is_factorised else "direct"
        if is_stiff and method in ("minres", "gmres"):
            system.one_field = unknowns.matrix([forms.mass(space), *equation.bilinear(space, rho)])
        outcome = methods.COUPLED[method](system)
        effort = start.adjoint.dot(product(weighted, start.adjoint))
        return _Optimum(method, outcome, effort, product(stiffness, start.controlled))

    def _one_field(
        self, start: _Discretisation, rho: Expr, load: PETSc.Vec, free: fem.Function | None
    ) -> _Optimum:
        """Solve (1.7), which is M + ρ a for the state alone.

        It equals (5.5) for a constant ρ only.
        """
        domain, unknowns, contact, may_idle = self.domain, start.states.unknowns, None, True
        energy = start.states.equation.bilinear(unknowns.space, rho)
        matrix = unknowns.matrix([forms.mass(unknowns.space), *energy])
        lumped = unknowns.vector(forms.load(unknowns.space, 1, ufl.dx))
        is_stiff = (matrix.getDiagonal() / lumped).max()[1] > _STIFF
        if self._is_bounded:
            require_feasible(self, domain, unknowns)
            shift = 0 if free is None else free.x.array[unknowns.owned]
            lower, upper = (bound - shift for bound in nodal_bounds(self, domain, unknowns))
            problem = Inequality(matrix, load, lower, upper, start.controlled)
            outcome = methods.obstacle(problem, is_stiff, domain.dim, self.tolerance)
            contact = unknowns.function(like(load, problem.contact()), "contact")
            may_idle = not domain.comm.allreduce(int(((lower > 0) | (upper < 0)).sum()))
        else:
            hierarchy = start.hierarchy if is_stiff or self.weight else None
            outcome = methods.one_field(matrix, load, start.controlled, hierarchy, self.tolerance)
        controlled = unknowns.function(start.controlled, "state")
        effort = sum(integrate(ufl.energy_norm(term, controlled)) for term in energy)
        terms = start.states.equation.bilinear(unknowns.space)
        control_load = unknowns.vector([ufl.action(term, controlled) for term in terms])
        return _Optimum("one-field", outcome, effort, control_load, contact, may_idle)

    def _rho(self, space: fem.FunctionSpace, equation: Equation) -> Expr:
        domain = self.domain
        if self.weight:
            return fem.Constant(domain.mesh, self.weight)
        share = 1 / math.factorial(domain.dim) if self.mesh_size == "volume" else 1.0
        scales = equation_scales(equation, self)
        least, most = extrema(domain.comm, scales)
        if self.regularization == "variable":
            scale = fem.Constant(domain.mesh, most) if least == most else cellwise(domain, scales)
            return forms.local_weight(space, fem.Constant(domain.mesh, share)) / scale
        spacing = share ** (1 / domain.dim) * extrema(domain.comm, spacings(domain))[1]
        power = 2 if self.regularization == "l2" else 1
        return fem.Constant(domain.mesh, (spacing**2 / most) ** power)

    def _tolerance(self, start: _Discretisation) -> float:
        if self.method != "nested" or start.growth is None:
            return self.tolerance
        alpha, beta = 0.025, 0.5 if start.uniform else 0.75
        return alpha * start.growth ** (-beta / self.domain.dim)  # Table 4

    def _states(self) -> StateEquation:
        return StateEquation(Equation.of(self.domain, self.given(), _DEGREE[self.domain.dim]))

    def _cold_start(self) -> _Discretisation:
        states = self._states()
        unknowns = states.unknowns
        return _Discretisation(states, states.hierarchy, unknowns.zeros(), unknowns.zeros())

    def _continued(self, fine: Domain, solution: TrackingSolution) -> Self:
        problem, previous = self._on(fine), solution._discretisation
        states = problem._states()
        unknowns = states.unknowns
        if self.method == "one-field" and self.weight is None and not self._is_bounded:
            # It needs no multigrid, and a first guess costs more than the iterations it saves.
            problem._start = _Discretisation(
                states, Hierarchy(), unknowns.zeros(), unknowns.zeros()
            )
            return problem
        step = prolongation(previous.states.unknowns, unknowns, fine)
        controlled, adjoint = (
            product(step, vector)
            if self.warm_start or self.method == "nested"
            else unknowns.zeros()
            for vector in (previous.controlled, previous.adjoint)
        )
        problem._start = _Discretisation(
            states,
            previous.hierarchy.extended(step),
            controlled,
            adjoint,
            growth=fine.num_vertices / self.domain.num_vertices,
            uniform=fine.num_cells == 2**fine.dim * self.domain.num_cells,
        )
        return problem

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, method: str | None, _: str | None) -> float:
        if (method or _coupled_method(dim, cells)) == "direct":
            return memory.factorised(dim, cells, 200, 200)
        per_vertex = {"one-field": 500, "gmres": 2200, "multigrid": 3300}.get(method or "", 1500)
        return 300 + per_vertex / (6 if dim == 3 else 3)  # rows are shorter in the plane


def _coupled_method(dim: int, cells: float) -> str:
    return "direct" if dim == 1 or cells < 5000 else "minres"


def _free_state(level: _Discretisation) -> fem.Function | None:
    """y₀, the state without any control, unless it is zero."""
    states = level.states
    if states.unknowns.lift is None and not states.equation.linear(states.space):
        return None
    states.hierarchy = level.hierarchy  # under `adapt`, the domain has forgotten its coarser meshes
    solve = states.solver(methods.PREFIX + "state_")
    return states.unknowns.function(solve(states.load), "free", lifted=True)
