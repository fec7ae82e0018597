"""The two discretisations of the flux control problem, each as a `System`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import jeon2013 as forms
from forms.crouzeix_raviart import bubble, crouzeix_raviart
from paper_problems.discrete.state import StateEquation
from paper_problems.jeon2013.iterations import PREFIX, System
from paper_problems.model.data import cell_means, evaluated
from paper_problems.model.equation import Equation
from paper_problems.solvers.assembly import Unknowns, integrate
from paper_problems.solvers.blocks import join


@dataclass
class Data:
    """The equation's diffusion is constant on each cell. `nonlinearity` gives F(u) and F′(u)."""

    equation: Equation
    target: Expr
    weight: fem.Constant
    nonlinearity: Callable[[Expr], tuple[Expr, Expr]]
    dx: ufl.Measure

    @property
    def target_flux(self) -> Expr:
        """The wanted flux a∇u_d.

        The zero keeps UFL from dropping the forms of a constant target.
        """
        domain = self.equation.domain
        return self.equation.diffusion * ufl.grad(self.target) + fem.Constant(
            domain.mesh, [0.0] * domain.dim
        )

    @cached_property
    def load_size(self) -> float:
        """About the norm that the target's load would have if the cells' shares did not cancel."""
        mesh = self.equation.domain.mesh
        shares = ufl.JacobianInverse(mesh) * self.target_flux
        return math.sqrt(
            integrate(
                abs(ufl.JacobianDeterminant(mesh)) * ufl.inner(shares, shares) * self.dx(degree=1)
            )
        )


def where_finite(term: Expr) -> Expr:
    """The term, or zero where it has no value.

    log(u) has none in a corner cell whose vertices are all held at 0. No equation sees that cell.
    """
    if not isinstance(term, Expr):
        return term
    return ufl.conditional(abs(term) < 1e300, term, 0)


class CellBoundaryMethod:
    """The paper's: w = v + g G, with the bubble G, and Crouzeix-Raviart for v and p."""

    def __init__(self, data: Data) -> None:
        self.domain = domain = data.equation.domain
        mesh, a, delta, dx = domain.mesh, data.equation.diffusion, data.weight, data.dx
        space, constants = crouzeix_raviart(mesh), fem.functionspace(mesh, ("DG", 0))
        g, v, p = (
            fem.Function(constants, name="source"),
            fem.Function(space),
            fem.Function(space, name="control"),
        )
        unit_bubble, target_flux = bubble(mesh, a), data.target_flux
        self._g, self._w, self.control = g, v + g * unit_bubble, p
        self.state = self._w - delta * p
        broken = fem.functionspace(mesh, basix.ufl.element("RT", "triangle", 1, discontinuous=True))
        bubble_flux = g * evaluated(a * ufl.grad(unit_bubble), domain, broken, "flux")
        # The part of f_d on edges. It vanishes in the paper, but not where a jumps.
        jumps = forms.flux_jumps(space, evaluated(target_flux, domain, broken, "flux"), dx)

        def residuals(F: Expr, dF: Expr) -> list[ufl.Form]:
            return [
                forms.source(constants, g, -ufl.div(target_flux), dF, p, delta, dx),
                forms.cell_boundary(space, v, bubble_flux, a, dx) - jumps,
                forms.reaction_diffusion(space, p, g + F, a, delta, dx) - jumps,
            ]

        edges = Unknowns.interior(domain, space)
        unknowns = [Unknowns(domain, constants), edges, edges]
        self.system = System(
            unknowns, [g, v, p], residuals(*data.nonlinearity(self.state)), residuals(0, 0)
        )

    def fields(self) -> dict[str, fem.Function]:
        quadratics = fem.functionspace(self.domain.mesh, ("DG", 2))
        return {
            "state": evaluated(self.state, self.domain, quadratics, "state"),
            "potential": evaluated(self._w, self.domain, quadratics, "potential"),
            "source": self._g,
        }


class LagrangeMethod:
    """Continuous P1 for w and p. On the Dirichlet parts p is zero, and so w has the data."""

    def __init__(self, data: Data) -> None:
        self.data, states = data, StateEquation(data.equation)
        self._states = states
        unknowns, a, delta = states.unknowns, data.equation.diffusion, data.weight
        self._w = w = unknowns.function(unknowns.zeros(), "potential", lifted=True)
        self.control = p = fem.Function(states.space, name="control")
        self.state = u = w - delta * p
        q, dx = ufl.TestFunction(states.space), ufl.dx(data.equation.domain.mesh, degree=4)

        def residuals(F: Expr, dF: Expr) -> list[ufl.Form]:
            return [
                forms.potential_equation(w, dF, p, a, delta, q) * dx,
                -forms.state_equation(u, F, p, a, q) * dx,
            ]

        loads = [
            unknowns.vector(ufl.dot(data.target_flux, ufl.grad(q)) * data.dx),
            -unknowns.vector(data.equation.linear(states.space)),
        ]
        self.system = System(
            [unknowns] * 2,
            [w, p],
            residuals(*data.nonlinearity(u)),
            residuals(0, 0),
            loads,
            None if states.is_factorised else states.hierarchy,
        )

    def extended_boundary_values(self) -> PETSc.Vec:
        """No control, and the state that the Dirichlet values alone give. It lies between them."""
        states = self._states
        load = states.unknowns.vector([], states.equation.bilinear(states.space))
        return join(states.solver(PREFIX + "start_")(load), states.unknowns.zeros())

    def fields(self) -> dict[str, fem.Function]:
        data, domain, state = (
            self.data,
            self.data.equation.domain,
            fem.Function(self._w.function_space, name="state"),
        )
        state.x.array[:] = self._w.x.array - data.weight.value * self.control.x.array
        derivative = where_finite(data.nonlinearity(state)[1])
        source = -ufl.div(data.target_flux) - data.weight * derivative * self.control
        return {
            "state": state,
            "potential": self._w,
            "source": cell_means(domain, (source, data.dx(degree=2))),
        }
