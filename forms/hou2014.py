"""Hou (2014): a control with bounds, by the RT1 mixed method.

Minimise ½‖p − p_d‖² + ½‖y − y_d‖² + (ν/2)‖u‖² over a ≤ u ≤ b, subject to

    div p + a₀y = f + u,    p = −A∇y,    y = 0 on the boundary.

The flux p is RT1. The state y and the control u are discontinuous P1.
"""

import basix.ufl
from dolfinx.fem import FunctionSpace, functionspace
from dolfinx.mesh import Mesh
from ufl import FacetNormal, Form, Measure, TestFunction, TrialFunction, div, dot, dx, inner, inv
from ufl.core.expr import Expr

from forms.common import load, mass

__all__ = ["divergence", "load", "mass", "outflow", "reaction", "resistance", "spaces"]


def spaces(mesh: Mesh, *, broken: bool = False) -> tuple[FunctionSpace, FunctionSpace]:
    """V_h for the flux and W_h for the state. A `broken` flux may jump between cells.

    Basix counts Raviart-Thomas degrees from 1, the paper from 0.
    """
    flux = basix.ufl.element("RT", mesh.basix_cell(), 2, discontinuous=broken)
    return functionspace(mesh, flux), functionspace(mesh, ("DG", 1))


def resistance(V: FunctionSpace, A: Expr, dx: Measure) -> Form:
    """The resistance to the flux, (A⁻¹p, v): the first term of Darcy's law (2.29)."""
    return inner(inv(A) * TrialFunction(V), TestFunction(V)) * dx


def divergence(W: FunctionSpace, V: FunctionSpace) -> Form:
    """The term (div p, w) of the balance (2.30). Its transpose is the second term of (2.29)."""
    return div(TrialFunction(V)) * TestFunction(W) * dx


def reaction(W: FunctionSpace, a0: Expr, dx: Measure) -> Form:
    """The reaction term (a₀y, w) of the balance (2.30)."""
    return mass(W, a0, dx)


def outflow(W: FunctionSpace, V: FunctionSpace, ds: Measure) -> Form:
    """⟨p·n, w⟩ on facets, by which a broken flux is made continuous again."""
    return dot(TrialFunction(V), FacetNormal(V.mesh)) * TestFunction(W) * ds
