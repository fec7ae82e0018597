"""`StateConstrained`: track a target with a state that must stay within bounds."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import ufl
from dolfinx import fem

from forms import common as forms
from meshes import Domain, transfer
from meshes.geometry import spacings
from meshes.outline import is_convex_polygon
from paper_problems import memory
from paper_problems.adaptivity import AdaptiveProblem
from paper_problems.contact_solution import ContactSolution
from paper_problems.errors import InputError
from paper_problems.liu2009.discretisations import Data, LagrangeMethod, MorleyMethod
from paper_problems.liu2009.indicator import recovery_defects
from paper_problems.liu2009.inequality import PREFIX, projected_sor, uzawa
from paper_problems.liu2009.keywords import Arguments
from paper_problems.model import coefficients
from paper_problems.model.bounds import require_feasible
from paper_problems.model.choice import ASKED, Choice, choose
from paper_problems.model.equation import Equation
from paper_problems.model.lagrange import StateEquation
from paper_problems.model.places import cell_measure, region_cells
from paper_problems.solvers.inequality import newton
from paper_problems.solvers.linear import Outcome, factorisation

#: Data that jump inside cells, as in Example 5.4, need more than the forms do.
_DEGREE = {1: 20, 2: 20, 3: 6}
_NOT_FOR_MORLEY = (
    "diffusion",
    "reaction",
    "source",
    "dirichlet",
    "neumann",
    "robin",
    "target_region",
)


@dataclass(kw_only=True, eq=False)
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
    _carried: tuple[fem.Function, ...] = field(repr=False)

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
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choice = self._choose()
        self._guess: tuple[fem.Function, ...] | None = None

    def _choose(self) -> Choice:
        domain, asked = self.domain, self.discretisation
        foreign = [key for key in _NOT_FOR_MORLEY if not self._is_default(key)]
        unfit = f"does not take {foreign[0]}" if foreign else None
        if domain.dim != 2:
            unfit = "needs triangles"
        if self.algorithm != "newton" and not (asked or unfit) and is_convex_polygon(domain):
            asked = "morley"
        if self.algorithm != "newton" and asked != "morley":
            raise InputError(f"algorithm: '{self.algorithm}' needs the discretisation 'morley'")

        def unsound() -> str | None:
            return (
                None
                if is_convex_polygon(domain)
                else "finds the wrong state on a curved or non-convex domain"
            )

        return choose(domain, "morley", asked, unfit, unsound)

    def _solve(self) -> StateConstrainedSolution:
        domain, choice = self.domain, self._choice
        method, (iterations, failure) = self._optimise()
        fields, problem = method.fields(), method.inequality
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
        )

    def _optimise(self) -> tuple[MorleyMethod | LagrangeMethod, Outcome]:
        domain, degree, guess = self.domain, _DEGREE[self.domain.dim], self._guess
        states = StateEquation(Equation.of(domain, self.given(), 6))
        require_feasible(self, domain, states.unknowns)
        data = Data(
            coefficients.field("target", self.target, domain, degree),
            coefficients.field("control_target", self.control_target, domain, degree),
            fem.Constant(domain.mesh, self.weight),
            self,
            ufl.dx(domain.mesh, degree=degree),
        )
        if guess is None and self.algorithm == "newton":
            parts = self._on_coarser(lambda coarse: coarse._optimise()[0].parts())
            guess = parts and tuple(transfer(function, domain) for function in parts)
        method: MorleyMethod | LagrangeMethod
        if self._choice.name == "lagrange":
            dx = cell_measure(domain, region_cells("target_region", self.target_region, domain))
            method = LagrangeMethod(states, data, guess, dx(degree=degree), self.control_target)
        else:
            method = MorleyMethod(domain, data, guess)
            if self.algorithm != "newton":
                return method, self._by_the_papers_algorithm(method)
        linear = factorisation(domain.dim, symmetric=True)
        return method, newton(method.inequality, self.tolerance, PREFIX, linear)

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
        if self._choice.reason != ASKED:  # so that each level is what `solve` gives on its mesh
            problem._choice = problem._choose()
        is_usable = problem._choice.name == self._choice.name
        problem._guess = tuple(transfer(f, fine) for f in solution._carried) if is_usable else None
        return problem

    @staticmethod
    def _bytes_per_cell(
        dim: int, cells: float, method: str | None, discretisation: str | None
    ) -> float:
        return memory.factorised(dim, cells, 500, 300)
