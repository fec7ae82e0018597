"""Jeon and Lee (2013): flux control by cell boundary elements.

Minimise ½∫ a∇(u − u_d)·∇(u − u_d) + (δ/2)‖p‖² subject to −div(a∇u) + F(u) = p, with u = 0 on the
boundary. With w = u + δp and f_d = −div(a∇u_d), the optimality system (5.5) to (5.7) is

    −div(a∇w) = g,    −δ div(a∇p) + p = g + F(u),    g = f_d − δ F′(u) p.

g is constant on each cell. w = v + g G, with the bubble G, and v and p are Crouzeix-Raviart.
"""

from dolfinx.fem import FunctionSpace
from ufl import FacetNormal, Form, Measure, TestFunction, div, dot, grad, inner
from ufl.core.expr import Expr


def source(
    cells: FunctionSpace, g: Expr, f_d: Expr, dF: Expr, p: Expr, delta: Expr, dx: Measure
) -> Form:
    """The residual that makes g the cell mean of the right side of (5.5)."""
    return (g - f_d + delta * dF * p) * TestFunction(cells) * dx


def stiffness(space: FunctionSpace, v: Expr, a: Expr, dx: Measure) -> Form:
    """The left side of (3.11), which is Crouzeix-Raviart's by Theorem 3.1."""
    return inner(a * grad(v), grad(TestFunction(space))) * dx


def flux_jumps(space: FunctionSpace, flux: Expr, dx: Measure) -> Form:
    """The load Σ q(m_e) ∫_e [[flux]] of a flux whose normal part is constant on each edge."""
    return div(flux * TestFunction(space)) * dx


def cell_boundary(space: FunctionSpace, v: Expr, bubble_flux: Expr, a: Expr, dx: Measure) -> Form:
    """The residual of (3.11), by which the flux of w is continuous in the mean on each edge.

    `bubble_flux` has the edge means of a∇G(g).
    """
    return stiffness(space, v, a, dx) + flux_jumps(space, bubble_flux, dx)


def reaction_diffusion(
    space: FunctionSpace, p: Expr, load: Expr, a: Expr, delta: Expr, dx: Measure
) -> Form:
    """The residual of the control's equation (5.6), for p = λ/δ and the load g + F(u)."""
    q = TestFunction(space)
    return (delta * inner(a * grad(p), grad(q)) + (p - load) * q) * dx


def cost(error_gradient: Expr, p: Expr, a: Expr, delta: Expr, dx: Measure) -> Form:
    """The cost (5.1): half the energy of u − u_d, and δ/2 times the square of p."""
    return (inner(a * error_gradient, error_gradient) + delta * p**2) / 2 * dx


def outflow(flux: Expr, ds: Measure) -> Form:
    """The integral of flux·n over the facets of `ds`."""
    return dot(flux, FacetNormal(ds.ufl_domain())) * ds
