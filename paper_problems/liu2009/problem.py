"""`StateConstrained`: track a target with a state that must stay within bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self, cast

import ufl
from dolfinx import fem
from petsc4py import PETSc

from forms import common as forms
from meshes import Domain, transfer
from meshes.geometry import spacings
from meshes.outline import is_convex_polygon
from paper_problems.core.adaptivity import AdaptiveProblem
from paper_problems.core.choice import Choice, choose
from paper_problems.core.contact_solution import ContactSolution
from paper_problems.discrete.bounds import nodal_bounds, require_feasible
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import InputError
from paper_problems.liu2009.discretisations import Data, LagrangeMethod, MorleyMethod
from paper_problems.liu2009.indicator import recovery_defects
from paper_problems.liu2009.inequality import PREFIX, projected_sor, uzawa
from paper_problems.liu2009.keywords import Arguments
from paper_problems.liu2009.soundness import objection_after, objection_before
from paper_problems.model import coefficients
from paper_problems.model.equation import Equation
from paper_problems.model.places import cell_measure, region_cells
from paper_problems.optimise import penalty
from paper_problems.optimise.inequality import newton
from paper_problems.solvers import memory
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.linear import Outcome, factorisation

#: Data that jump inside cells, as in Example 5.4, need more than the forms do.
_DEGREE = {1: 20, 2: 20, 3: 6}
#: Up to this many vertices, Newton's method from zero is faster than a start by penalties.
_PLAIN_START = {1: 50, 2: 2500, 3: 2000}
#: Up to this many, `lagrange` factorises faster than multigrid solves.
_FACTORISED = {1: math.inf, 2: 200_000, 3: 5000}
_NOT_FOR_MORLEY = (
    "diffusion",
    "reaction",
    "source",
    "dirichlet",
    "neumann",
    "robin",
    "target_region",
)


@dataclass(kw_only=True, eq=False, repr=False)
class StateConstrainedSolution(ContactSolution):
    """The optimum of `StateConstrained`. Its `method` is its `discretisation`, and its `error` is
    an indicator, not a bound.

    Attributes:
        multiplier: P1; the multiplier's mass at each vertex, with the sign of `contact`.
        optimality: The projected residual, relative to the load.
    """

    control: fem.Function
    multiplier: fem.Function
    optimality: float
    _carried: tuple[fem.Function, ...]

    @property
    def dofs(self) -> int:
        """The vertices, as in the paper's tables and in `max_dofs`."""
        return self.domain.num_vertices

    def details(self) -> dict[str, Any]:
        return super().details() | {"optimality": self.optimality}


class StateConstrained(Arguments, AdaptiveProblem[StateConstrainedSolution]):
    """Steer a state y that must stay within bounds (Liu, Gong and Yan, 2009).

    Minimise ½‖y − target‖² + (weight/2)‖u − control_target‖² over lower ≤ y ≤ upper, subject to
    −div(diffusion ∇y) + reaction y = source + u and the boundary conditions. The bounds hold at
    the vertices.

    Args: ...

    Data: ...

    Example:
        problem = StateConstrained(
            meshes.square(16), target=1, weight=1e-3, upper=0.8,
            dirichlet={"xmin": 0.5}, robin={"xmax": {"coefficient": 3, "value": 0}}, neumann=0,
        )
        print(problem.solve())
    """

    # Under `adapt`: the coarser level's solution on this mesh, by its discretisation.
    _guesses = cast("Mapping[str, tuple[fem.Function, ...]]", MappingProxyType({}))

    def _choose(self) -> Choice:
        domain = self.domain
        asked = self.discretisation or self.method
        foreign = [key for key in _NOT_FOR_MORLEY if not self._is_default(key)]
        unfit = f"does not take {foreign[0]}" if foreign else None
        if domain.dim != 2:
            unfit = "needs triangles"
        if self.algorithm != "newton" and not (asked or unfit) and is_convex_polygon(domain):
            asked = "morley"
        if self.algorithm != "newton" and asked != "morley":
            raise InputError(f"algorithm: '{self.algorithm}' needs the discretisation 'morley'")
        return choose(domain, "morley", asked, unfit, lambda: objection_before(domain, self))

    def _solve(self) -> StateConstrainedSolution:
        domain = self.domain
        choice = self._choose()
        method, (iterations, failure) = self._optimise(choice.name, self._guesses.get(choice.name))
        if choice.name == "morley" and not failure:
            choice = choice.despite(domain, objection_after(domain, self, method.parts()[0]))
            if choice.name == "lagrange":
                guess = self._guesses.get("lagrange")
                method, (iterations, failure) = self._optimise("lagrange", guess)
        fields, problem = method.fields(), method.inequality
        if (
            not failure
            and self.stopping == "residual"
            and problem.excess() > math.sqrt(self.tolerance)
        ):
            failure = "the state passes its bounds"
        indicators, contact = recovery_defects(domain, fields.rough), problem.contact()
        if choice.name == "lagrange":
            indicators *= spacings(domain)
        return StateConstrainedSolution(
            domain=domain,
            state=fields.state,
            control=fields.control,
            objective=fields.objective,
            contact=method.at_vertices(contact, "contact"),
            multiplier=method.at_vertices(
                abs(contact) * problem.multiplier().array_r, "multiplier"
            ),
            optimality=problem.optimality(),
            discretisation=choice.name,
            reason=choice.reason,
            method=choice.name,
            iterations=iterations,
            failure=failure,
            indicators=indicators,
            error=math.sqrt(domain.comm.allreduce(float(indicators @ indicators))),
            _carried=method.parts(),
            _idle_objective=self._idle_objective(method.data),
        )

    def _idle_objective(self, data: Data) -> float | None:
        """The objective of u = 0, where that gives y = 0 and is admissible."""
        domain, states = self.domain, self._states()
        if states.unknowns.lift is not None or states.equation.linear(states.space):
            return None
        lower, upper = nodal_bounds(self, domain, states.unknowns)
        if domain.comm.allreduce(int(((lower > 0) | (upper < 0)).sum())):
            return None
        effort = integrate(data.weight * forms.square(data.control_target, data.dx))
        return (integrate(forms.square(data.target, self._target_measure())) + effort) / 2

    def _states(self) -> StateEquation:
        return StateEquation(Equation.of(self.domain, self.given(), 6))

    def _data_measure(self) -> ufl.Measure:
        return ufl.dx(self.domain.mesh, degree=_DEGREE[self.domain.dim])

    def _target_measure(self) -> ufl.Measure:
        cells = region_cells("target_region", self.target_region, self.domain)
        return cell_measure(self.domain, cells)(degree=_DEGREE[self.domain.dim])

    def _optimise(
        self, name: str, guess: tuple[fem.Function, ...] | None
    ) -> tuple[MorleyMethod | LagrangeMethod, Outcome]:
        domain, degree, states = self.domain, _DEGREE[self.domain.dim], self._states()
        require_feasible(self, domain, states.unknowns)
        data = Data(
            coefficients.field("target", self.target, domain, degree),
            coefficients.field("control_target", self.control_target, domain, degree),
            fem.Constant(domain.mesh, self.weight),
            self,
            self._data_measure(),
            not self._is_default("control_target"),
        )
        if guess is None and self.algorithm == "newton":
            parts = self._on_coarser(lambda coarse: coarse._optimise(name, None)[0].parts())
            guess = parts and tuple(transfer(function, domain) for function in parts)
        method: MorleyMethod | LagrangeMethod
        if name == "lagrange":
            method = LagrangeMethod(
                states, data, guess, self._target_measure(), self.control_target
            )
        else:
            method = MorleyMethod(domain, data, guess)
            if self.algorithm != "newton":
                return method, self._by_the_papers_algorithm(method)
        return method, self._by_newton(method, is_cold=guess is None)

    def _by_newton(self, method: MorleyMethod | LagrangeMethod, is_cold: bool) -> Outcome:
        domain, problem, steps = self.domain, method.inequality, 0
        linear, options = factorisation(domain.dim, symmetric=True), PETSc.Options(PREFIX)
        solve, is_iterative = penalty.factorising(problem, PREFIX + "start_", linear), False
        is_large = domain.num_vertices > _FACTORISED[domain.dim] and not options.hasName("pc_type")
        if isinstance(method, LagrangeMethod) and is_large:
            solve, is_iterative = method.by_multigrid(), True
        if is_cold and domain.num_vertices > _PLAIN_START[domain.dim]:
            steps = penalty.approach(problem, method.areas(), method.stiffnesses(), solve)
        if is_iterative:
            limit = options.getInt("snes_max_it", 200)
            more, failure = penalty.settle(
                problem, method.stiffnesses(), solve, self.tolerance, limit
            )
        else:
            more, failure = newton(problem, self.tolerance, PREFIX, linear)
        return steps + more, failure

    def _by_the_papers_algorithm(self, method: MorleyMethod) -> Outcome:
        mass, is_printed = (
            method.matrix(forms.mass(method.morley.space)),
            self.stopping == "printed",
        )
        if self.algorithm == "sor":
            return projected_sor(method.inequality, mass, self.tolerance, is_printed)
        return uzawa(method.inequality, mass, method.areas(), self.tolerance, is_printed)

    def _continued(self, fine: Domain, solution: StateConstrainedSolution) -> Self:
        problem = self._on(fine)
        guess = tuple(transfer(function, fine) for function in solution._carried)
        problem._guesses = {solution.discretisation: guess}
        return problem

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        is_morley = "morley" in (method, discretisation)
        if not is_morley and cells / math.factorial(dim) > _FACTORISED[dim]:
            return 1500
        return memory.factorised(dim, cells, 410 if is_morley else 180, 300)
