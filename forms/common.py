"""The forms that several papers use. A measure may be over cells or over boundary facets."""

from dolfinx.fem import FunctionSpace
from ufl import Form, Measure, TestFunction, TrialFunction, dx, grad, inner
from ufl.core.expr import Expr


def pairing(test_space: FunctionSpace, trial_space: FunctionSpace, measure: Measure = dx) -> Form:
    """The L² product (u, v) of a trial function of one space and a test function of another."""
    return inner(TrialFunction(trial_space), TestFunction(test_space)) * measure


def mass(space: FunctionSpace, factor: Expr = 1, measure: Measure = dx) -> Form:
    """The mass form (c y, v), with the factor c."""
    return factor * inner(TrialFunction(space), TestFunction(space)) * measure


def stiffness(space: FunctionSpace, diffusion: Expr = 1, measure: Measure = dx) -> Form:
    """The stiffness form (D∇y, ∇v), with a scalar or a matrix D."""
    return inner(diffusion * grad(TrialFunction(space)), grad(TestFunction(space))) * measure


def load(space: FunctionSpace, datum: Expr, dx: Measure) -> Form:
    """The load (f, v) of a datum f."""
    return inner(datum, TestFunction(space)) * dx


def square(difference: Expr, measure: Measure) -> Form:
    """‖e‖², the squared L² norm of a scalar or a vector."""
    return inner(difference, difference) * measure
