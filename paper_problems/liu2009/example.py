"""The examples of Section 5.2, on criss-cross meshes."""

from typing import Any

import ufl
from ufl import conditional, pi, sin
from ufl.core.expr import Expr

import meshes
from paper_problems.liu2009.problem import StateConstrained

#: The target, the weight and the upper bound of Examples 5.1 to 5.3.
WITHOUT_SOLUTION = {
    1: (lambda x: 10 * (sin(2 * x[0]) + x[1]), 0.1, 0.01),
    2: (lambda x: sin(2 * pi * x[0] * x[1]), 1e-3, 0.1),
    3: (lambda x: sin(4 * pi * x[0] * x[1]) + 1.5, 1e-4, 1),
}
ALPHA = 0.1  # of Example 5.4


def criss_cross(cells: int, extent: tuple[float, float] = (0, 1)) -> meshes.Domain:
    return meshes.square(cells, pattern="criss-cross", extent=extent)


def example(number: int, domain: meshes.Domain, **options: Any) -> StateConstrained:
    target, weight, upper = WITHOUT_SOLUTION[number]
    return StateConstrained(domain, target, weight=weight, upper=upper, method="morley", **options)


def _radius(x: Expr) -> Expr:
    return ufl.sqrt(ufl.inner(x, x) + 1e-30)


def exact_state(x: Expr) -> Expr:
    s = _radius(x) - 0.25
    ramp = -192 * s**5 + 240 * s**4 - 80 * s**3 + 1
    cutoff = conditional(s < 0, 1, conditional(s < 0.5, ramp, 0))
    return -ufl.inner(x, x) * cutoff


def exact_control(x: Expr) -> Expr:
    return -ufl.div(ufl.grad(exact_state(x)))


def example_5_4(domain: meshes.Domain, *, misprint: str | None = None) -> StateConstrained:
    """Example 5.4 on [−2, 2]².

    `misprint` restores the printed `16/9`, or (2.17) with `no alpha`.
    """
    x = ufl.SpatialCoordinate(domain.mesh)
    r, c = _radius(x), 16 / 9 if misprint == "16/9" else 9 / 16
    adjoint = conditional(r < 0.75, r**4 - 1.5 * r**3 + c * r**2, 0)
    # Δp inside, and the multiplier outside.
    target = exact_state(x) + conditional(r < 0.75, 16 * r**2 - 13.5 * r + 4 * c, 0.1)
    control_target = (exact_control(x) + adjoint / ALPHA) / (ALPHA if misprint == "no alpha" else 1)
    return StateConstrained(
        domain, target, control_target=control_target, method="morley", weight=ALPHA, upper=0
    )
