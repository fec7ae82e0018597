"""Gong, Li, Yan and Zhao (2008): bioluminescence tomography.

Minimise ½‖y − g₁‖² on the boundary + (ε/2)‖u‖² on Ω_U, subject to

    −div(D∇y) + μy = f + χ_U u,    (D∇y)·n = g₂.

The state y is continuous P1. The adjoint equation is the transpose, with Dᵀ for D.
"""

from dolfinx.fem import FunctionSpace
from ufl import Form, Measure
from ufl.core.expr import Expr

from forms.common import load, mass, pairing, square, stiffness

__all__ = ["diffusion_absorption", "diffusion_of_tissue", "load", "pairing", "squared_misfit"]


def diffusion_absorption(space: FunctionSpace, D: Expr, mu: Expr, dx: Measure) -> Form:
    """The left side of the state equation (3.2): (D∇y, ∇v) + (μy, v)."""
    return stiffness(space, D, dx) + mass(space, mu, dx)


def squared_misfit(y: Expr, g1: Expr, ds: Measure) -> Form:
    """‖y − g₁‖² on the boundary, which is twice the first term of the cost (5.1)."""
    return square(y - g1, ds)


def diffusion_of_tissue(mu_a: Expr, mu_s: Expr) -> Expr:
    """D in the diffusion approximation, from the absorption and the reduced scattering."""
    return 1 / (3 * (mu_a + mu_s))
