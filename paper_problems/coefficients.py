"""Checked data of an elliptic equation."""

import ufl
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.data import Datum, as_ufl, shaped
from paper_problems.errors import InputError
from paper_problems.solvers.assembly import integrate


def holds_everywhere(condition: Expr, measure: ufl.Measure) -> bool:
    """At all quadrature points. A comparison with NaN does not hold."""
    return integrate(ufl.conditional(condition, 0.0, 1.0) * measure) == 0


def finite(key: str, expression: Expr, measure: ufl.Measure) -> Expr:
    if not holds_everywhere(ufl.lt(ufl.inner(expression, expression), 1e300), measure):
        raise InputError(f"{key}: is NaN or infinite somewhere")
    return expression


def field(key: str, datum: Datum, domain: Domain, degree: int, shape: tuple[int, ...] = ()) -> Expr:
    expression = shaped(key, datum, domain, degree, shape)
    return finite(key, expression, ufl.dx(domain.mesh, degree=degree))


def non_negative(key: str, datum: Datum, domain: Domain, degree: int) -> Expr:
    expression = field(key, datum, domain, degree)
    if not holds_everywhere(ufl.ge(expression, 0), ufl.dx(domain.mesh, degree=degree)):
        raise InputError(f"{key}: is negative somewhere")
    return expression


def diffusion_matrix(datum: Datum, domain: Domain, degree: int, *, symmetric: bool) -> Expr:
    """A positive definite matrix, from a scalar or a matrix in each region."""
    dim, dx = domain.dim, ufl.dx(domain.mesh, degree=degree)

    def as_matrix(part: Datum) -> Expr:
        expression = as_ufl("diffusion", part, domain, degree)
        return expression if expression.ufl_shape else expression * ufl.Identity(dim)

    if isinstance(datum, dict):
        datum = {name: as_matrix(part) for name, part in datum.items()}
    else:
        datum = as_matrix(datum)
    matrix = field("diffusion", datum, domain, degree, (dim, dim))
    part = ufl.sym(matrix)
    smallest_minor = part[0, 0]
    for size in range(2, dim + 1):  # Sylvester's criterion
        minor = ufl.det(ufl.as_matrix([[part[i, j] for j in range(size)] for i in range(size)]))
        smallest_minor = ufl.min_value(smallest_minor, minor)
    if not holds_everywhere(ufl.gt(smallest_minor, 0), dx):
        raise InputError("diffusion: is not positive definite everywhere")
    if symmetric and not is_symmetric(matrix, dx):
        raise InputError("diffusion: must be symmetric")
    return matrix


def is_symmetric(matrix: Expr, measure: ufl.Measure) -> bool:
    skew, size = ufl.skew(matrix), ufl.inner(matrix, matrix)
    return holds_everywhere(ufl.le(ufl.inner(skew, skew), 1e-24 * size), measure)
