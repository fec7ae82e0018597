"""Checked data of an elliptic equation. What depends on the state has no values to check yet."""

from collections.abc import Mapping
from numbers import Real

import ufl
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.model.clock import clock_in
from paper_problems.model.comparisons import HUGE
from paper_problems.model.data import as_ufl, parsed, shaped
from paper_problems.model.state import state_in
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import integrate

#: A matrix is symmetric up to rounding if its skew part has at most this share of its squared norm.
_SQUARED_SKEW_SHARE = 1e-24


def rule_for(coefficient: Expr, measure: ufl.Measure, exact: int) -> ufl.Measure:
    """The measure, with the cheaper degree `exact` if the coefficient is constant on each cell."""
    return measure(degree=exact) if is_cellwise_constant(coefficient) else measure


def holds_everywhere(condition: Expr, measure: ufl.Measure) -> bool:
    """Whether a condition holds at all quadrature points and times. One with NaN does not."""
    size = size_without(condition, measure)
    if clock := clock_in(condition):
        return all(integrate(size) == 0 for _ in clock.stages())
    return integrate(size) == 0


def size_without(condition: Expr, measure: ufl.Measure) -> ufl.Form:
    """The size of the part where a condition does not hold."""
    return ufl.conditional(condition, 0.0, 1.0) * rule_for(condition, measure, 0)


def finite(key: str, expression: Expr, measure: ufl.Measure) -> Expr:
    """The expression, which is refused unless it is finite at all quadrature points."""
    is_finite = ufl.lt(ufl.inner(expression, expression), HUGE)
    if state_in(expression) is None and not holds_everywhere(is_finite, measure):
        raise InputError(f"{key}: is NaN or infinite somewhere")
    return expression


def field(key: str, datum: Datum, domain: Domain, degree: int, shape: tuple[int, ...] = ()) -> Expr:
    """A finite datum in the cells, for the rule of this degree."""
    expression = shaped(key, datum, domain, degree, shape)
    if isinstance(datum, Real):  # `shaped` has checked it, without a form to compile
        return expression
    return finite(key, expression, ufl.dx(domain.mesh, degree=degree))


def non_negative(key: str, datum: Datum, domain: Domain, degree: int) -> Expr:
    """A scalar `field`, which is refused if it is negative anywhere."""
    expression = field(key, datum, domain, degree)
    if state_in(expression) is not None:
        return expression
    if isinstance(datum, Real):
        is_valid = float(datum) >= 0
    else:
        is_valid = holds_everywhere(expression >= 0, ufl.dx(domain.mesh, degree=degree))
    if not is_valid:
        raise InputError(f"{key}: is negative somewhere")
    return expression


def diffusion_matrix(datum: Datum, domain: Domain, degree: int) -> tuple[Expr, bool]:
    """A positive definite matrix, and whether it is symmetric.

    The datum may be a scalar in some regions, and a matrix in others.
    """
    dim = domain.dim

    def as_matrix(part: Datum) -> Expr:
        expression = as_ufl("diffusion", part, domain, degree)
        return expression if expression.ufl_shape else expression * ufl.Identity(dim)

    if isinstance(datum, Real) and float(datum) > 0:
        return as_matrix(datum), True
    datum = parsed("diffusion", datum, domain)
    if isinstance(datum, Mapping) and not all(isinstance(part, Real) for part in datum.values()):
        datum = {name: as_matrix(part) for name, part in datum.items()}
    matrix = field("diffusion", as_matrix(datum), domain, degree, (dim, dim))
    dx = ufl.dx(domain.mesh, degree=degree)
    if state_in(matrix) is None and not holds_everywhere(is_positive_definite(matrix), dx):
        raise InputError("diffusion: is not positive definite everywhere")
    return matrix, state_in(matrix) is not None or is_symmetric(matrix, dx)


def is_positive_definite(matrix: Expr) -> Expr:
    """Sylvester's criterion: all leading minors of the symmetric part are positive."""
    symmetric_part = ufl.sym(matrix)
    smallest_minor = symmetric_part[0, 0]
    for size in range(2, matrix.ufl_shape[0] + 1):
        block = [[symmetric_part[i, j] for j in range(size)] for i in range(size)]
        smallest_minor = ufl.min_value(smallest_minor, ufl.det(ufl.as_matrix(block)))
    return ufl.gt(smallest_minor, 0)


def is_symmetric(matrix: Expr, dx: ufl.Measure) -> bool:
    skew = ufl.skew(matrix)
    allowed = _SQUARED_SKEW_SHARE * ufl.inner(matrix, matrix)
    return holds_everywhere(ufl.le(ufl.inner(skew, skew), allowed), dx)
