"""The state equation: its terms, such as −div(diffusion ∇y), and its boundary conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain
from meshes.geometry import midpoints
from meshes.pieces import is_connected_to
from paper_problems.errors import InputError
from paper_problems.model.boundary import (
    Condition,
    Dirichlet,
    Flux,
    Part,
    Steered,
    boundary_conditions,
    some_point,
)
from paper_problems.model.cell_functions import linear_in_cells, mean_values
from paper_problems.model.clock import clock_in
from paper_problems.model.coefficients import is_symmetric, rule_for
from paper_problems.model.data import is_number
from paper_problems.model.state import State, state_in
from paper_problems.model.terms import (
    TERMS,
    Capacity,
    Convection,
    Diffusion,
    Reaction,
    Source,
    Term,
)
from paper_problems.model.upwinding import Upwinding
from paper_problems.solvers.assembly import assemble_array


@dataclass(frozen=True)
class Equation:
    """Checked terms and conditions on one mesh, for any discretisation. Making one is collective.

    If it depends on its `state`, it is complete only once that has values: see `around_state`.

    Attributes:
        dx: The cell measure whose rule the data are sampled for.
        terms: The diffusion first.
    """

    domain: Domain
    dx: ufl.Measure
    terms: tuple[Term, ...]
    conditions: tuple[Condition, ...]

    @classmethod
    def of(
        cls,
        domain: Domain,
        keywords: Mapping[str, Any],
        degree: int,
        controlled: NDArray | None = None,
        steered: NDArray | None = None,
        capacity: Capacity | None = None,
    ) -> Self:
        """The equation of a problem's keywords, with a symmetric diffusion and one solution.

        Args:
            degree: That of the quadrature rule for the data.
            controlled, steered: As for `boundary_conditions`.
            capacity: With it, this is the equation of one stage in time.
        """
        conditions = boundary_conditions(domain, keywords, controlled, steered)
        equation = cls.with_conditions(domain, keywords, degree, conditions, capacity)
        equation.require_symmetric_diffusion()
        if equation.state is None and (piece := equation.floating_piece()):
            key = next((key for key in ("neumann", "robin") if key in keywords), "dirichlet")
            raise InputError(f"{key}: {without_unique_solution(piece)}")
        return equation

    @classmethod
    def with_conditions(
        cls,
        domain: Domain,
        keywords: Mapping[str, Any],
        degree: int,
        conditions: Sequence[Condition],
        capacity: Capacity | None = None,
    ) -> Self:
        """Only the terms come from the keywords, and only their data are checked."""
        data = {"diffusion": 1, **keywords}
        made = {key: make(data[key], domain, degree) for key, make in TERMS.items() if key in data}
        terms = (replace(term, datum=data[key]) for key, term in made.items() if term)
        dx = ufl.dx(domain.mesh, degree=degree)
        equation = cls(domain, dx, tuple(filter(None, [*terms, capacity])), tuple(conditions))
        if equation.state is None:
            return equation._upwinded()
        return equation if equation.convection is None else equation._with(Upwinding.none(domain))

    @cached_property
    def state(self) -> State | None:
        """What the coefficients depend on, if the equation is nonlinear."""
        on_facets = (each for flux in self.fluxes for each in (flux.inflow, flux.transfer))
        return state_in(*(term.coefficient for term in self.terms), *on_facets)

    def around_state(self) -> Self:
        """A nonlinear equation, checked and upwinded for the values that its `state` has now."""
        if state_in(self.diffusion) is not None and not is_symmetric(self.diffusion, self.dx):
            raise InputError("diffusion: must be symmetric")
        return self._upwinded()

    @property
    def diffusion(self) -> Expr:
        """A positive definite matrix."""
        return self.terms[0].coefficient

    @property
    def convection(self) -> Expr | None:
        return self._coefficient(Convection)

    @property
    def upwinding(self) -> Upwinding | None:
        """That of all terms. A control in the cells needs it too."""
        return self.terms[0].upwinding

    @property
    def reaction(self) -> Expr | None:
        return self._coefficient(Reaction)

    @property
    def source(self) -> Expr | None:
        return self._coefficient(Source)

    @property
    def capacity(self) -> Capacity | None:
        return next((term for term in self.terms if isinstance(term, Capacity)), None)

    @property
    def dirichlet(self) -> list[Dirichlet]:
        return [condition for condition in self.conditions if isinstance(condition, Dirichlet)]

    @property
    def fluxes(self) -> list[Flux]:
        return [condition for condition in self.conditions if isinstance(condition, Flux)]

    def facets_with(self, *kinds: type[Part]) -> NDArray:
        """The (cell, local facet) pairs of all conditions of these kinds."""
        found = [each.facets for each in self.conditions if isinstance(each, kinds)]
        return np.vstack([np.empty((0, 2), int), *found])

    @property
    def has_boundary_values(self) -> bool:
        return not all(is_number(condition.value, 0) for condition in self.dirichlet)

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        """The forms of a(y, v) in P1, times a factor that is constant on each cell."""
        return [form for part in self.parts() for form in part.bilinear(space, factor)]

    def linear(self, space: fem.FunctionSpace) -> list[ufl.Form]:
        """The forms of the right side in P1, without the control."""
        return [form for part in self.parts() for form in part.linear(space)]

    def parts(self) -> list[Term | Flux]:
        """All but the conditions on the state's values have forms."""
        natural = (each for each in self.conditions if not isinstance(each, Dirichlet | Steered))
        return [*self.terms, *natural]

    def flux(self, state: Expr) -> Expr:
        return -self.diffusion * ufl.grad(state)

    def inward_speed(self) -> Expr:
        """−convection·n, on the boundary."""
        velocity = self.convection
        if any(each.ufl_element().is_quadrature for each in extract_coefficients(velocity)):
            # What was sampled in the cells has no values on their facets.
            velocity = linear_in_cells(self.domain, velocity, self.dx)
        return -ufl.dot(velocity, ufl.FacetNormal(self.domain.mesh))

    def with_diffusion(self, matrix: Expr) -> Self:
        diffusion, *others = self.terms
        return replace(self, terms=(replace(diffusion, coefficient=matrix), *others))

    def require_terms(self, method: str, accepted: Sequence[type[Term]]) -> None:
        """For a method with forms of its own, so that it can never ignore a term."""
        for term in self.terms:
            if type(term) not in accepted:
                raise InputError(f"{term.keyword}: '{method}' does not take this term")

    def require_symmetric_diffusion(self) -> None:
        if not all(term.is_symmetric for term in self.terms if isinstance(term, Diffusion)):
            raise InputError("diffusion: must be symmetric")

    def floating_piece(self) -> str | None:
        """Words for a connected piece on which a constant could be added to y. Collective."""
        domain = self.domain
        is_lossy = isinstance(self.reaction, fem.Constant) and self.reaction.value > 0
        if is_lossy or self.capacity or not self.fluxes:
            return None
        is_held = self._fixes_constant()
        if domain.comm.allreduce(int((~is_held).sum())) == 0:
            return None
        is_floating = ~is_connected_to(domain, is_held)
        count = domain.comm.allreduce(int(is_floating.sum()))
        if count == 0:
            return None
        if count == domain.num_cells:
            return "this mesh"
        inside = some_point(domain, midpoints(domain)[is_floating])
        return f"a separate piece of the mesh, around {inside}"

    def _fixes_constant(self) -> NDArray:
        """For each owned cell, whether it has a Dirichlet facet, a Robin facet or a loss."""
        domain = self.domain
        is_held = np.zeros(domain.num_owned_cells, bool)
        is_held[self.facets_with(Dirichlet, Steered)[:, 0]] = True
        constants = fem.functionspace(domain.mesh, ("DG", 0))
        losses = [(flux.loss, flux.ds) for flux in self.fluxes]
        losses += [(term.loss, term.dx) for term in self.terms]
        for loss, measure in losses:
            if loss is not None:
                integrals = assemble_array(forms.load(constants, loss, rule_for(loss, measure, 0)))
                is_held |= integrals[domain.cell_dofs(constants)[:, 0]] != 0
        return is_held

    def _upwinded(self) -> Self:
        """The equation with the test functions that its convection needs, if it has any."""
        if self.convection is None:
            return self
        clock = clock_in(self.convection, self.diffusion, *(term.loss for term in self.terms))
        if clock is None:
            return self._with(self._upwinding())
        return self._with(Upwinding.in_time(clock, self._upwinding))

    def _upwinding(self) -> Upwinding:
        losses = np.sum([self._means(term.loss) for term in self.terms], axis=0)
        return Upwinding.of(
            self.domain,
            velocity=self._means(self.convection),
            diffusion=self._means(self.diffusion),
            reaction=losses,
            held=self.facets_with(Dirichlet, Steered),
        )

    def _with(self, upwinding: Upwinding) -> Self:
        return replace(self, terms=tuple(replace(term, upwinding=upwinding) for term in self.terms))

    def _means(self, coefficient: Expr | None) -> NDArray:
        if coefficient is None:
            return np.zeros(self.domain.num_owned_cells)
        return mean_values(self.domain, (coefficient, rule_for(coefficient, self.dx, 0)))

    def _coefficient(self, kind: type[Term]) -> Expr | None:
        return next((term.coefficient for term in self.terms if isinstance(term, kind)), None)


def without_unique_solution(piece: str) -> str:
    """Why a `floating_piece` is refused."""
    return (
        f"the equation has no unique solution on {piece}: it has no Dirichlet part, and neither a "
        "reaction nor a Robin coefficient that is positive"
    )
