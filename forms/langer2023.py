"""Langer, Löscher, Steinbach and Yang (2023): tracking with variable energy regularization.

Minimise ½‖u − ū‖² + ½‖z‖²_ρ subject to −Δu = z, with u = 0 on the boundary. The state u and the
adjoint p are continuous P1, and solve the optimality system (5.5):

     K_ρ p + K u = 0
    −K   p + M u = f
"""

from dolfinx.fem import FunctionSpace
from ufl import Form, JacobianDeterminant, Measure, TestFunction, TrialFunction, dx, grad, inner
from ufl.core.expr import Expr


def local_weight(space: FunctionSpace, share: Expr) -> Expr:
    """ρ = h², cell by cell, with hⁿ = `share` n! |τ|. The paper prints hⁿ = |τ|, but its tables in
    3D need the n!."""
    return (share * abs(JacobianDeterminant(space.mesh))) ** (2 / space.mesh.topology.dim)


def mass(space: FunctionSpace) -> Form:
    """M of (5.5)."""
    u, v = TrialFunction(space), TestFunction(space)
    return u * v * dx


def stiffness(space: FunctionSpace) -> Form:
    """K of (5.5)."""
    u, v = TrialFunction(space), TestFunction(space)
    return inner(grad(u), grad(v)) * dx


def weighted_stiffness(space: FunctionSpace, rho: Expr) -> Form:
    """K_ρ of (5.5): the Laplacian with diffusion 1/ρ."""
    p, v = TrialFunction(space), TestFunction(space)
    return inner(grad(p), grad(v)) / rho * dx(degree=0)


def weighted_mass(space: FunctionSpace, rho: Expr) -> Form:
    """M/ρ, which takes the place of K_ρ when the control is measured in L²."""
    p, v = TrialFunction(space), TestFunction(space)
    return p * v / rho * dx


def one_field(space: FunctionSpace, rho: Expr) -> Form:
    """(1.7), the reaction-diffusion form. It equals (5.5) for a constant ρ only."""
    u, v = TrialFunction(space), TestFunction(space)
    return rho * inner(grad(u), grad(v)) * dx(degree=0) + u * v * dx


def energy(u: Expr, rho: Expr) -> Form:
    """‖z‖²_ρ as the one-field form measures it."""
    return rho * inner(grad(u), grad(u)) * dx(degree=0)


def load(space: FunctionSpace, target: Expr, dx: Measure) -> Form:
    """f of (5.5)."""
    return target * TestFunction(space) * dx


def squared_indicator(constants: FunctionSpace, u: Expr, target: Expr, dx: Measure) -> Form:
    """η² = ‖u − ū‖² on each cell (Section 5.1)."""
    return (u - target) ** 2 * TestFunction(constants) * dx


def control_coupling(constants: FunctionSpace, space: FunctionSpace) -> Form:
    """M̂ of (5.1), on the state's mesh. Summing its rows by coarse cell gives the paper's."""
    return TrialFunction(space) * TestFunction(constants) * dx
