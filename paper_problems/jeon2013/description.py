"""The keywords of `FluxControl`, checked and in UFL, for either discretisation."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from forms import common as forms
from forms.jeon2013 import cost
from meshes import Domain
from paper_problems.errors import AccuracyWarning, InputError, naming
from paper_problems.jeon2013.keywords import Arguments
from paper_problems.model import coefficients
from paper_problems.model.boundary import boundary_conditions
from paper_problems.model.cell_functions import evaluated
from paper_problems.model.control import FreeControl
from paper_problems.model.data import shaped
from paper_problems.model.description import Description
from paper_problems.model.equation import Equation
from paper_problems.model.formulas import Formula, parse
from paper_problems.solvers.assembly import integrate

#: On tetrahedra, Basix's rules below degree 6 have points on the facets, where a target may kink.
_DEGREE = {1: 8, 2: 8, 3: 6}
#: The rule of this degree takes the diffusion at each cell's midpoint.
_MIDPOINT_RULE = 1
#: A gradient below this share of the target over the cell size is rounding.
_FLAT = 1e-8


class Nonlinearity(NamedTuple):
    """F(u) and F′(u), at one state."""

    value: Expr
    derivative: Expr


@dataclass(frozen=True)
class FluxProblem:
    """The equation's diffusion a is constant on each cell."""

    equation: Equation
    target: Expr
    weight: fem.Constant
    nonlinearity: Callable[[Expr], Nonlinearity]
    dx: ufl.Measure

    @property
    def linear_part(self) -> Description[FreeControl]:
        """The problem without F."""
        return Description(self.equation, (_FluxTarget(self),), FreeControl())

    @property
    def target_flux(self) -> Expr:
        """The wanted flux a∇u_d."""
        domain = self.equation.domain
        # This zero keeps UFL from dropping the forms of a constant target.
        zero = fem.Constant(domain.mesh, [0.0] * domain.dim)
        return self.equation.diffusion * ufl.grad(self.target) + zero

    def cost(self, state: Expr, control: Expr) -> ufl.Form:
        error = ufl.grad(state - self.target)
        return cost(error, control, self.equation.diffusion, self.weight, self.dx)

    @cached_property
    def load_size(self) -> float:
        """About the norm that the target's load would have if the cells' shares did not cancel."""
        mesh = self.equation.domain.mesh
        shares = ufl.JacobianInverse(mesh) * self.target_flux
        squares = abs(ufl.JacobianDeterminant(mesh)) * ufl.inner(shares, shares)
        return math.sqrt(integrate(squares * self.dx(degree=1)))


@dataclass(frozen=True)
class _FluxTarget:
    """The observation ∫ a∇(u − u_d)·∇(u − u_d)."""

    data: FluxProblem

    def bilinear(self, space: fem.FunctionSpace) -> ufl.Form:
        return forms.stiffness(space, self.data.equation.diffusion, self.data.dx(degree=0))

    def linear(self, space: fem.FunctionSpace) -> ufl.Form:
        return ufl.dot(self.data.target_flux, ufl.grad(ufl.TestFunction(space))) * self.data.dx

    def squared_misfit(self, state: Expr) -> ufl.Form:
        return 2 * self.data.cost(state, 0)


def describe(domain: Domain, keywords: Arguments) -> FluxProblem:
    dx = ufl.dx(domain.mesh, degree=_DEGREE[domain.dim])
    equation = _equation(domain, keywords)
    target = shaped("target", keywords.target, domain, ("DG", 3 if domain.dim < 3 else 2))
    coefficients.finite("target", target, dx)
    _warn_of_jumps(domain, target, dx)
    weight = fem.Constant(domain.mesh, keywords.weight)
    data = FluxProblem(
        equation, target, weight, partial(_applied, keywords.nonlinearity, domain), dx
    )
    coefficients.finite("the target's gradient", data.target_flux, dx)
    return data


def _equation(domain: Domain, keywords: Arguments) -> Equation:
    conditions = boundary_conditions(domain, keywords.given())
    equation = Equation.with_conditions(domain, keywords.given(), _MIDPOINT_RULE, conditions)
    equation.require_symmetric_diffusion()
    if piece := equation.floating_piece():
        raise InputError(_needs_dirichlet(piece, keywords.nonlinearity is None))
    matrices = fem.functionspace(domain.mesh, ("DG", 0, (domain.dim, domain.dim)))
    return equation.with_diffusion(evaluated(equation.diffusion, domain, matrices, "diffusion"))


def _needs_dirichlet(piece: str, is_linear: bool) -> str:
    if is_linear:
        cause = f"the equation has no unique solution on {piece}: it has no Dirichlet part"
    else:
        # Only ∫ F′(u) p = 0 fixes the level. That enters the residual times the weight, and can be
        # lost in the rounding of the other terms.
        cause = (
            f"FluxControl needs a Dirichlet part on {piece}: its methods cannot find the "
            "state's level from the nonlinearity alone"
        )
    return f"{cause}. Give the state on some part of its boundary with the keyword dirichlet"


def _applied(function: Any, domain: Domain, state: Expr) -> Nonlinearity:
    """The user's `nonlinearity` at a state."""
    variable = ufl.variable(state)
    with naming("nonlinearity"):
        value = parse(function, ["u"]) if isinstance(function, str) else function
        if isinstance(value, Formula):
            value = value.to_ufl({"u": variable})
    if value is None or isinstance(value, float | int):
        return Nonlinearity(value or 0, 0)
    try:
        if not isinstance(value, Expr):
            # For `math.exp`, UFL would try for ever to turn the state into a float. With a
            # coordinate it gives up at once.
            value(ufl.variable(ufl.SpatialCoordinate(domain.mesh)[0]))
            value = ufl.as_ufl(value(variable))
    except Exception as error:
        raise InputError(f"nonlinearity: must map a UFL expression to one: {error}") from error
    return Nonlinearity(value, ufl.diff(value, variable))


def _warn_of_jumps(domain: Domain, target: Expr, dx: ufl.Measure) -> None:
    """The gradient inside the cells misses a jump, and that of the P1 interpolant does not."""
    linear = evaluated(target, domain, fem.functionspace(domain.mesh, ("Lagrange", 1)), "target")
    inside = integrate(forms.square(ufl.grad(target), dx))
    across = integrate(forms.square(ufl.grad(linear), dx))
    steepest = integrate(forms.square(linear / ufl.CellDiameter(domain.mesh), dx(degree=2)))
    jumps = abs(inside - across) > min(inside, across) / 2 + _FLAT**2 * steepest
    if jumps and domain.comm.rank == 0:
        warnings.warn(
            "target: jumps, or varies too fast for this mesh. Its flux is not defined at a jump",
            AccuracyWarning,
            stacklevel=2,
        )
