"""`StateConstrained`: track a target with a state that must stay within bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from forms import common as forms
from meshes import transfer
from meshes.geometry import spacings
from meshes.outline import is_convex_polygon
from paper_problems.core.adaptivity import AdaptiveProblem
from paper_problems.core.choice import Choice, choose, unaccepted
from paper_problems.core.contact_solution import ContactSolution
from paper_problems.core.keywords import changed
from paper_problems.discrete.bounds import admit_zero
from paper_problems.discrete.discretisation import discretise
from paper_problems.errors import InputError
from paper_problems.liu2009.discretisations import (
    MORLEY_ACCEPTS,
    Guess,
    MorleyMethod,
    StateAndControl,
)
from paper_problems.liu2009.indicator import recovery_defects
from paper_problems.liu2009.inequality import PREFIX, projected_sor, uzawa
from paper_problems.liu2009.keywords import Arguments
from paper_problems.liu2009.soundness import objection_after, objection_before
from paper_problems.model import coefficients
from paper_problems.model.bounds import Bounds
from paper_problems.model.control import FreeControl
from paper_problems.model.description import Description
from paper_problems.model.equation import Equation
from paper_problems.model.observation import Target
from paper_problems.model.places import cell_measure, region_cells
from paper_problems.solvers import memory, policy
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.linear import Outcome

#: The degree of the rule for the two targets. Those that jump inside cells, as in Example 5.4,
#: need more than the forms do.
_DEGREE = {1: 20, 2: 20, 3: 6}
_EQUATION_DEGREE = 6

#: What `adapt` carries to a finer mesh: the coarser solution, under its discretisation's name.
type _Start = Mapping[str, Guess]


@dataclass(frozen=True)
class _Run:
    """A discretisation that holds its last iterate, and how its solver has fared."""

    discretisation: MorleyMethod | StateAndControl
    solver: str
    outcome: Outcome


@dataclass(kw_only=True, eq=False, repr=False)
class StateConstrainedSolution(ContactSolution):
    """The optimum of `StateConstrained`. Its `error` is an indicator, not a bound.

    Like the keyword, its `method` is another name for its `discretisation`. Its `solver` is the
    `algorithm`, or `multigrid` where that has taken the place of Newton's factorisations.

    Attributes:
        multiplier: P1; the multiplier's mass at each vertex, with the sign of `contact`.
        optimality: The projected residual, relative to the load.
    """

    control: fem.Function
    multiplier: fem.Function
    optimality: float
    _solver: str
    _guess: Guess

    @property
    def solver(self) -> str:
        return self._solver

    @property
    def dofs(self) -> int:
        """The vertices, as in the paper's tables and in `max_dofs`."""
        return self.domain.num_vertices

    def details(self) -> dict[str, Any]:
        return super().details() | {"optimality": self.optimality}


class StateConstrained(Arguments, AdaptiveProblem[StateConstrainedSolution, _Start]):
    """Steer a state y that must stay within bounds (Liu, Gong and Yan, 2009).

    Minimise ½‖y − target‖² + (weight/2)‖u − control_target‖² over lower ≤ y ≤ upper, subject to
    −div(diffusion ∇y) + reaction y = source + u and the boundary conditions. The bounds hold at
    the vertices.

    `help` describes each keyword.

    Example:
        problem = StateConstrained(
            meshes.square(16), target=1, weight=1e-3, upper=0.8,
            dirichlet={"xmin": 0.5}, robin={"xmax": {"coefficient": 3, "value": 0}}, neumann=0,
        )
        print(problem.solve())
    """

    def _solve_from(self, start: _Start | None) -> StateConstrainedSolution:
        guesses = start or {}
        description = self._describe()
        uncontrolled_objective = self._uncontrolled_objective(description)
        choice = self._choose()
        run = self._optimise(description, choice.name, guesses.get(choice.name))
        if isinstance(run.discretisation, MorleyMethod) and not run.outcome.failure:
            objection = objection_after(
                self.domain, description.state_bounds, run.discretisation.state()
            )
            choice = choice.after_objection(self.domain, objection)
            if choice.name == "lagrange":
                run = self._optimise(description, "lagrange", guesses.get("lagrange"))
        return self._solution(choice, run, uncontrolled_objective)

    def _start_from(self, coarse: StateConstrainedSolution) -> _Start:
        return {coarse.discretisation: self._transferred(coarse._guess)}

    def _describe(self) -> Description[FreeControl]:
        domain = self.domain
        degree = _DEGREE[domain.dim]
        equation = Equation.of(domain, self.given(), _EQUATION_DEGREE)
        dx = self._data_measure()
        observed = dx
        if self.target_region is not None:
            cells = region_cells("target_region", self.target_region, domain)
            observed = cell_measure(domain, cells)(degree=degree)
        target = Target(coefficients.field("target", self.target, domain, degree), observed)
        control = FreeControl()
        if "control_target" in changed(self):
            values = coefficients.field("control_target", self.control_target, domain, degree)
            control = FreeControl(Target(values, dx))
        return Description(equation, (target,), control, Bounds(self.lower, self.upper))

    def _data_measure(self) -> ufl.Measure:
        return ufl.dx(self.domain.mesh, degree=_DEGREE[self.domain.dim])

    def _choose(self) -> Choice:
        domain = self.domain
        asked = self.discretisation or self.method
        unfit = unaccepted(self, MORLEY_ACCEPTS) if domain.dim == 2 else "needs triangles"
        if self.algorithm != "newton" and not (asked or unfit) and is_convex_polygon(domain):
            asked = "morley"
        if self.algorithm != "newton" and asked != "morley":
            raise InputError(f"algorithm: '{self.algorithm}' needs the discretisation 'morley'")
        return choose(domain, "morley", asked, unfit, lambda: objection_before(domain, self))

    def _optimise(
        self, description: Description[FreeControl], name: str, guess: Guess | None
    ) -> _Run:
        if self.algorithm != "newton":
            morley = MorleyMethod(description, self.weight, guess)
            return _Run(morley, self.algorithm, self._by_the_papers_algorithm(morley))
        guess = guess or self._guess_from_coarser(name)
        discretisation: MorleyMethod | StateAndControl
        if name == "morley":
            discretisation = MorleyMethod(description, self.weight, guess)
        else:
            discretisation = StateAndControl(description, self.weight, guess, self.control_target)
        solver, outcome = discretisation.obstacle.solve(self.tolerance, PREFIX, guess is not None)
        return _Run(discretisation, solver, outcome)

    def _guess_from_coarser(self, name: str) -> Guess | None:
        def solve(coarse: StateConstrained) -> Guess:
            return coarse._optimise(coarse._describe(), name, None).discretisation.guess()

        guess = self._on_coarser(solve)
        return None if guess is None else self._transferred(guess)

    def _transferred(self, guess: Guess) -> Guess:
        return tuple(transfer(function, self.domain) for function in guess)

    def _by_the_papers_algorithm(self, discretisation: MorleyMethod) -> Outcome:
        obstacle = discretisation.obstacle
        mass = discretisation.matrix(forms.mass(discretisation.morley.space))
        is_printed = self.stopping == "printed"
        if self.algorithm == "sor":
            return projected_sor(obstacle.inequality, mass, self.tolerance, is_printed)
        return uzawa(obstacle.inequality, mass, obstacle.areas, self.tolerance, is_printed)

    def _solution(
        self, choice: Choice, run: _Run, uncontrolled_objective: float | None
    ) -> StateConstrainedSolution:
        domain = self.domain
        discretisation = run.discretisation
        inequality = discretisation.obstacle.inequality
        failure = run.outcome.failure
        # The printed rule says nothing of the residual, and so nothing of the bounds.
        by_residual = self.algorithm == "newton" or self.stopping == "residual"
        if by_residual and not failure and inequality.excess() > math.sqrt(self.tolerance):
            failure = "the state passes its bounds"
        fields = discretisation.fields()
        indicators = recovery_defects(domain, fields.derivative)
        if choice.name == "lagrange":
            indicators *= spacings(domain)
        contact = inequality.contact()
        multiplier = abs(contact) * inequality.multiplier().array_r
        return StateConstrainedSolution(
            domain=domain,
            state=fields.state,
            control=fields.control,
            objective=fields.objective,
            contact=discretisation.at_vertices(contact, "contact"),
            multiplier=discretisation.at_vertices(multiplier, "multiplier"),
            optimality=inequality.optimality(),
            discretisation=choice.name,
            reason=choice.reason,
            method=choice.name,
            iterations=run.outcome.iterations,
            failure=failure,
            indicators=indicators,
            error=math.sqrt(domain.comm.allreduce(float(indicators @ indicators))),
            _solver=run.solver,
            _guess=discretisation.guess(),
            _uncontrolled_objective=uncontrolled_objective,
        )

    def _uncontrolled_objective(self, description: Description[FreeControl]) -> float | None:
        """The objective of u = 0, where that gives y = 0 and is admissible.

        It also refuses bounds that the boundary values break, whichever discretisation runs.
        """
        p1 = discretise(description, PREFIX)
        bounds = p1.nodal_state_bounds
        if not p1.states.is_homogeneous or (bounds and not admit_zero(self.domain, *bounds)):
            return None
        twice = p1.squared_misfit(p1.states.unknowns.zeros())
        if target := description.control.target:
            twice += self.weight * integrate(forms.square(target.values, target.measure))
        return twice / 2

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        if "morley" in (method, discretisation):
            return memory.factorised(dim, cells, plane=410, space=300)
        if policy.factorises("coupled", cells / math.factorial(dim), dim):
            return memory.factorised(dim, cells, plane=180, space=300)
        return 1500
