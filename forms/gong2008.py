"""Gong, Li, Yan and Zhao (2008): bioluminescence tomography.

Minimise ½‖y − g₁‖² on the boundary + (ε/2)‖u‖² on Ω_U, subject to

    −div(D∇y) + μy = f + χ_U u,    (D∇y)·n = g₂.

The state y is continuous P1. The adjoint equation is the transpose, with Dᵀ for D.
"""

from dolfinx.fem import FunctionSpace
from ufl import Form, Measure, TestFunction, TrialFunction, grad, inner
from ufl.core.expr import Expr


def diffusion_absorption(space: FunctionSpace, D: Expr, mu: Expr, dx: Measure) -> Form:
    """The left side of the state equation (3.2)."""
    y, v = TrialFunction(space), TestFunction(space)
    return (inner(D * grad(y), grad(v)) + mu * y * v) * dx


def pairing(test_space: FunctionSpace, trial_space: FunctionSpace, measure: Measure) -> Form:
    """The L² product: (Bu, v) and (u, w) on Ω_U, or ⟨y, v⟩ on a part of the boundary."""
    return TrialFunction(trial_space) * TestFunction(test_space) * measure


def load(space: FunctionSpace, datum: Expr, measure: Measure) -> Form:
    """(f, v), ⟨g₁, v⟩ or ⟨g₂, v⟩."""
    return datum * TestFunction(space) * measure


def squared_misfit(y: Expr, g1: Expr, ds: Measure) -> Form:
    """Twice the first term of the cost (5.1)."""
    return (y - g1) ** 2 * ds


def diffusion_of_tissue(mu_a: Expr, mu_s: Expr) -> Expr:
    """D in the diffusion approximation, from the absorption and the reduced scattering."""
    return 1 / (3 * (mu_a + mu_s))
