"""Langer, Löscher, Steinbach and Yang (2023): tracking with variable energy regularization.

Minimise ½‖u − ū‖² + ½‖z‖²_ρ subject to −Δu = z, with u = 0 on the boundary. The state u and the
adjoint p are continuous P1, and solve the optimality system (5.5):

     K_ρ p + K u = 0
    −K   p + M u = f
"""

from dolfinx.fem import FunctionSpace
from ufl import Form, JacobianDeterminant, Measure, dx
from ufl.core.expr import Expr

from forms.common import load, mass, stiffness

__all__ = ["load", "local_weight", "mass", "squared_indicator", "stiffness", "weighted_stiffness"]


def local_weight(space: FunctionSpace, share: Expr = 1) -> Expr:
    """ρ = h², cell by cell, with hⁿ = `share` n! |τ|.

    The paper prints hⁿ = |τ|, but its tables in 3D need the n!.
    """
    return (share * abs(JacobianDeterminant(space.mesh))) ** (2 / space.mesh.topology.dim)


def weighted_stiffness(space: FunctionSpace, rho: Expr) -> Form:
    """K_ρ of (5.5): the Laplacian with diffusion 1/ρ."""
    return stiffness(space, 1 / rho, dx(degree=0))


def squared_indicator(constants: FunctionSpace, u: Expr, target: Expr, dx: Measure) -> Form:
    """η² = ‖u − ū‖² on each cell (Section 5.1)."""
    return load(constants, (u - target) ** 2, dx)
