"""Liu, Gong and Yan (2009): bounds on the state.

Minimise ½‖y − y₀‖² + (α/2)‖u − u₀‖² over bounded y, subject to −Δy = u, with y = 0 on the
boundary. Eliminating u gives the fourth-order variational inequality (3.5), on Morley elements.
"""

from dolfinx.fem import FunctionSpace
from ufl import Form, Measure, TestFunction, TrialFunction, div, dx, grad, inner
from ufl.core.expr import Expr


def hessian(y: Expr) -> Expr:
    """D²y, cell by cell."""
    return grad(grad(y))


def control(y: Expr) -> Expr:
    """u_h = −Δy_h, cell by cell."""
    return -div(grad(y))


def plate(space: FunctionSpace, alpha: Expr) -> Form:
    """The fourth-order form ã_h of (3.4).

    Its ∫|D²y|² equals ∫|Δy|² on convex polygons, and on no curved domain.
    """
    y = TrialFunction(space)
    w = TestFunction(space)
    return (alpha * inner(hessian(y), hessian(w)) + y * w) * dx


def plate_load(space: FunctionSpace, y0: Expr, u0: Expr, alpha: Expr, dx: Measure) -> Form:
    """The right side of (2.17). The paper omits α."""
    w = TestFunction(space)
    return (y0 * w + alpha * u0 * control(w)) * dx


def plate_cost(y: Expr, y0: Expr, u0: Expr, alpha: Expr, dx: Measure) -> Form:
    """J_h of Section 5.1, with the control's target."""
    # This is (u − u₀)², with |D²y|² in the place of u² as in `plate`.
    distance = inner(hessian(y), hessian(y)) - 2 * u0 * control(y) + u0**2
    return ((y - y0) ** 2 + alpha * distance) / 2 * dx
