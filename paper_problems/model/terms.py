"""The terms of the state equation inside the domain. Each checks its datum and knows its own form.

A new term is one more class here, with a line in `TERMS` and a keyword for its datum.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import ufl
from dolfinx import fem
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.model import coefficients
from paper_problems.model.cell_functions import cell_means
from paper_problems.model.clock import Clock, TimedFunction, clock_in, following
from paper_problems.model.coefficients import rule_for
from paper_problems.model.data import as_ufl, is_number
from paper_problems.model.state import slope, state_in
from paper_problems.model.types import Datum
from paper_problems.model.upwinding import Upwinding, upwind_test


@dataclass(frozen=True)
class Term:
    """A part of the weak equation a(y, v) = L(v), for continuous y and v. It need not be symmetric.

    If its coefficient depends on the state, so do a and L.

    Attributes:
        dx: The measure whose rule the coefficient is sampled for.
        upwinding: With convection, what takes the place of v in all terms but the diffusion.
        datum: What the coefficient was made of.
    """

    keyword: ClassVar[str]

    coefficient: Expr
    dx: ufl.Measure
    upwinding: Upwinding | None = field(default=None, kw_only=True)
    datum: Any = field(default=None, kw_only=True)

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        """Its share of a(y, v), times a factor that is constant on each cell."""
        return []

    def linear(self, space: fem.FunctionSpace) -> list[ufl.Form]:
        """Its share of L(v)."""
        return []

    @property
    def loss(self) -> Expr | None:
        """How much less it gains for each unit that y rises. That fixes y's constant."""
        return None

    def gain(self, state: Expr) -> Expr | None:
        """What it adds to the balance in each unit of volume, unless it is a divergence."""
        return None

    def _weak(self, integrand: Expr, space: fem.FunctionSpace, degree: int) -> list[ufl.Form]:
        """An integrand times the test function. That product has this degree in the two."""
        return [integrand * upwind_test(space, self.upwinding) * self._rule(degree)]

    def _rule(self, degree: int) -> ufl.Measure:
        """The measure for the coefficient times a polynomial of this degree."""
        return rule_for(self.coefficient, self.dx, degree)


@dataclass(frozen=True)
class Diffusion(Term):
    """−div(D∇y), with a positive definite matrix D."""

    keyword = "diffusion"

    is_symmetric: bool

    @classmethod
    def of(cls, datum: Datum, domain: Domain, degree: int) -> Self:
        matrix, is_symmetric = coefficients.diffusion_matrix(datum, domain, degree)
        return cls(matrix, ufl.dx(domain.mesh, degree=degree), is_symmetric)

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        return [forms.stiffness(space, factor * self.coefficient, self._rule(0))]


class Convection(Term):
    """b·∇y, with a velocity b."""

    keyword = "convection"

    @classmethod
    def of(cls, datum: Datum, domain: Domain, degree: int) -> Self | None:
        if is_number(datum, 0):
            return None
        velocity = as_ufl(cls.keyword, datum, domain, degree)
        if domain.dim == 1 and not velocity.ufl_shape:
            velocity = ufl.as_vector([velocity])
        if velocity.ufl_shape != (domain.dim,):
            raise InputError(f"convection: must be a vector with {domain.dim} components")
        dx = ufl.dx(domain.mesh, degree=degree)
        return cls(coefficients.finite(cls.keyword, velocity, dx), dx)

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        return self._weak(-factor * self.gain(ufl.TrialFunction(space)), space, 1)

    def gain(self, state: Expr) -> Expr:
        return -ufl.dot(self.coefficient, ufl.grad(state))


class Reaction(Term):
    """c y, with c ≥ 0 unless it depends on y."""

    keyword = "reaction"

    @classmethod
    def of(cls, datum: Datum, domain: Domain, degree: int) -> Self | None:
        if is_number(datum, 0):
            return None
        rate = coefficients.non_negative(cls.keyword, datum, domain, degree)
        return cls(rate, ufl.dx(domain.mesh, degree=degree))

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        return self._weak(factor * self.coefficient * ufl.TrialFunction(space), space, 2)

    def gain(self, state: Expr) -> Expr:
        return -self.coefficient * state

    @property
    def loss(self) -> Expr | None:
        state = state_in(self.coefficient)
        return self.coefficient if state is None else slope(self.coefficient * state)


class Source(Term):
    """f, on the right side."""

    keyword = "source"

    @classmethod
    def of(cls, datum: Datum, domain: Domain, degree: int) -> Self | None:
        if is_number(datum, 0):
            return None
        source = coefficients.field(cls.keyword, datum, domain, degree)
        return cls(source, ufl.dx(domain.mesh, degree=degree))

    def linear(self, space: fem.FunctionSpace) -> list[ufl.Form]:
        return self._weak(self.coefficient, space, 1)

    def gain(self, state: Expr) -> Expr:
        return self.coefficient

    @property
    def loss(self) -> Expr | None:
        return slope(-self.coefficient)


@dataclass(frozen=True)
class Capacity(Term):
    """C ∂y/∂t in one stage of a `TimeGrid`. Its coefficient is C over the stage's length.

    Its mass is lumped. Otherwise a short step that heats one vertex would cool its neighbours.

    Attributes:
        before: What the stage starts from. Whoever takes the steps sets its values.
    """

    keyword = "capacity"

    before: TimedFunction

    @classmethod
    def of(cls, datum: Datum, domain: Domain, degree: int, clock: Clock) -> Self:
        capacity = coefficients.field(cls.keyword, datum, domain, degree)
        dx = ufl.dx(domain.mesh, degree=degree)
        if not coefficients.holds_everywhere(ufl.gt(capacity, 0), dx):
            raise InputError("capacity: must be positive everywhere")
        means = capacity
        if not is_cellwise_constant(capacity):
            means = following(clock_in(capacity), lambda: cell_means(domain, (capacity, dx)))
        rate = means / fem.Constant(domain.mesh, clock.grid.stage_length)
        before = TimedFunction(clock, fem.functionspace(domain.mesh, ("Lagrange", 1)))
        return cls(rate, ufl.dx(domain.mesh, degree=1, scheme="vertex"), before)

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        return [self._stored(factor * ufl.TrialFunction(space), space)]

    def linear(self, space: fem.FunctionSpace) -> list[ufl.Form]:
        return [self._stored(self.before, space)]

    def gain(self, state: Expr) -> Expr:
        return -self.coefficient * (state - self.before)

    def _stored(self, state: Expr, space: fem.FunctionSpace) -> ufl.Form:
        return self.coefficient * state * upwind_test(space, self.upwinding) * self.dx


#: Each keyword, and what makes its term from a datum, for a quadrature degree. None is no term.
TERMS: dict[str, Callable[[Datum, Domain, int], Term | None]] = {
    "diffusion": Diffusion.of,
    "convection": Convection.of,
    "reaction": Reaction.of,
    "source": Source.of,
}
