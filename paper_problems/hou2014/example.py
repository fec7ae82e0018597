"""The example (4.3): the unit square, A = I, a₀ = 0, ν = 1 and 0.2 ≤ u ≤ 0.8."""

from typing import Any

from ufl import SpatialCoordinate, grad, max_value, min_value, pi, sin
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.hou2014.problem import ControlConstrained

_LOWER = 0.2
_UPPER = 0.8


def exact(domain: Domain) -> dict[str, Expr]:
    """The exact solution, by the names of a solution's fields."""
    x = SpatialCoordinate(domain.mesh)
    z = -sin(pi * x[0]) * sin(pi * x[1])
    y = -2 * z
    u = max_value(_LOWER, min_value(_UPPER, -z))
    return {"state": y, "flux": -grad(y), "adjoint": z, "adjoint_flux": -grad(z), "control": u}


def example(domain: Domain, **options: Any) -> ControlConstrained:
    """The problem whose solution is `exact`, by default with the paper's mixed method."""
    fields = exact(domain)
    options.setdefault("discretisation", "mixed")
    return ControlConstrained(
        domain,
        target=fields["state"] - 2 * pi**2 * fields["adjoint"],
        flux_target=fields["flux"],
        source=2 * pi**2 * fields["state"] - fields["control"],
        weight=1,
        lower=_LOWER,
        upper=_UPPER,
        **options,
    )
