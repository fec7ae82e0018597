"""Hou (2014): a control with bounds, by the RT1 mixed method.

Minimise ½‖p − p_d‖² + ½‖y − y_d‖² + (ν/2)‖u‖² over a ≤ u ≤ b, subject to

    div p + a₀y = f + u,    p = −A∇y,    y = 0 on the boundary.

The flux p is RT1. The state y and the control u are discontinuous P1.
"""

from dolfinx.fem import FunctionSpace, functionspace
from dolfinx.mesh import Mesh
from ufl import Form, Measure, TestFunction, TrialFunction, div, dx, inner, inv
from ufl.core.expr import Expr


def spaces(mesh: Mesh) -> tuple[FunctionSpace, FunctionSpace]:
    """V_h and W_h. Basix counts Raviart-Thomas degrees from 1, the paper from 0."""
    return functionspace(mesh, ("RT", 2)), functionspace(mesh, ("DG", 1))


def resistance(V: FunctionSpace, A: Expr, dx: Measure) -> Form:
    """(A⁻¹p, v) of (2.29)."""
    return inner(inv(A) * TrialFunction(V), TestFunction(V)) * dx


def divergence(W: FunctionSpace, V: FunctionSpace) -> Form:
    """(div p, w) of (2.30). Its transpose is the second term of (2.29)."""
    return div(TrialFunction(V)) * TestFunction(W) * dx


def reaction(W: FunctionSpace, a0: Expr, dx: Measure) -> Form:
    """(a₀y, w) of (2.30)."""
    return a0 * TrialFunction(W) * TestFunction(W) * dx


def mass(space: FunctionSpace) -> Form:
    """(p, v) and (y, w) on the right of the adjoint equations (2.31) and (2.32), and (u, w)."""
    return inner(TrialFunction(space), TestFunction(space)) * dx


def load(space: FunctionSpace, datum: Expr, dx: Measure) -> Form:
    """(f, w), (y_d, w) or (p_d, v)."""
    return inner(datum, TestFunction(space)) * dx


def half_square(difference: Expr, dx: Measure) -> Form:
    """A term of the cost (4.1)."""
    return inner(difference, difference) / 2 * dx
