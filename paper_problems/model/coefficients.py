"""Checked data of an elliptic equation."""

from collections.abc import Mapping
from numbers import Real

import ufl
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.model.data import as_ufl, parsed, shaped
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import integrate


def rule_for(coefficient: Expr, measure: ufl.Measure, exact: int) -> ufl.Measure:
    """The measure, with the cheaper degree `exact` if the coefficient is constant on each cell."""
    return measure(degree=exact) if is_cellwise_constant(coefficient) else measure


def holds_everywhere(condition: Expr, measure: ufl.Measure) -> bool:
    """Whether a condition holds at all quadrature points. A comparison with NaN does not."""
    return integrate(ufl.conditional(condition, 0.0, 1.0) * rule_for(condition, measure, 0)) == 0


def finite(key: str, expression: Expr, measure: ufl.Measure) -> Expr:
    if not holds_everywhere(ufl.lt(ufl.inner(expression, expression), 1e300), measure):
        raise InputError(f"{key}: is NaN or infinite somewhere")
    return expression


def field(key: str, datum: Datum, domain: Domain, degree: int, shape: tuple[int, ...] = ()) -> Expr:
    """A finite datum in the cells, for the rule of this degree."""
    expression = shaped(key, datum, domain, degree, shape)
    if isinstance(datum, Real):
        return expression
    return finite(key, expression, ufl.dx(domain.mesh, degree=degree))


def non_negative(key: str, datum: Datum, domain: Domain, degree: int) -> Expr:
    expression, dx = field(key, datum, domain, degree), ufl.dx(domain.mesh, degree=degree)
    if not (
        float(datum) >= 0 if isinstance(datum, Real) else holds_everywhere(expression >= 0, dx)
    ):
        raise InputError(f"{key}: is negative somewhere")
    return expression


def diffusion_matrix(datum: Datum, domain: Domain, degree: int) -> tuple[Expr, bool]:
    """A positive definite matrix, from a scalar or a matrix in each region, and whether it is
    symmetric."""
    dim, dx = domain.dim, ufl.dx(domain.mesh, degree=degree)

    def as_matrix(part: Datum) -> Expr:
        expression = as_ufl("diffusion", part, domain, degree)
        return expression if expression.ufl_shape else expression * ufl.Identity(dim)

    if isinstance(datum, Real) and float(datum) > 0:
        return as_matrix(datum), True
    datum = parsed("diffusion", datum, domain)
    if isinstance(datum, Mapping) and not all(isinstance(part, Real) for part in datum.values()):
        datum = {name: as_matrix(part) for name, part in datum.items()}
    matrix = field("diffusion", as_matrix(datum), domain, degree, (dim, dim))
    part = ufl.sym(matrix)
    smallest_minor = part[0, 0]
    for size in range(2, dim + 1):  # Sylvester's criterion
        minor = ufl.det(ufl.as_matrix([[part[i, j] for j in range(size)] for i in range(size)]))
        smallest_minor = ufl.min_value(smallest_minor, minor)
    if not holds_everywhere(ufl.gt(smallest_minor, 0), dx):
        raise InputError("diffusion: is not positive definite everywhere")
    skew, size = ufl.skew(matrix), ufl.inner(matrix, matrix)
    return matrix, holds_everywhere(ufl.le(ufl.inner(skew, skew), 1e-24 * size), dx)
