"""The examples of Section 5.2."""

from typing import Any

import numpy as np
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
#: The weight of Example 5.4.
ALPHA = 0.1
#: Added to r², so that the derivatives of r are finite at the origin.
_TINY = 1e-30


def criss_cross(cells: int, extent: tuple[float, float] = (0, 1)) -> meshes.Domain:
    return meshes.square(cells, pattern="criss-cross", extent=extent)


def example(number: int, domain: meshes.Domain, **options: Any) -> StateConstrained:
    """Example 5.1, 5.2 or 5.3, by the last digit of its number."""
    target, weight, upper = WITHOUT_SOLUTION[number]
    return StateConstrained(domain, target, weight=weight, upper=upper, method="morley", **options)


def _radius(x: Expr) -> Expr:
    return ufl.sqrt(ufl.inner(x, x) + _TINY)


def exact_state(x: Expr) -> Expr:
    """The state of Example 5.4: −r², cut off smoothly between r = ¼ and r = ¾."""
    s = _radius(x) - 0.25
    ramp = -192 * s**5 + 240 * s**4 - 80 * s**3 + 1
    cutoff = conditional(s < 0, 1, conditional(s < 0.5, ramp, 0))
    return -ufl.inner(x, x) * cutoff


def exact_control(x: Expr) -> Expr:
    return -ufl.div(ufl.grad(exact_state(x)))


def seven_point_rule(domain: meshes.Domain) -> ufl.Measure:
    """The rule of degree 3 on a triangle's corners, edge midpoints and centroid.

    The tables are judged with it, for the load and the errors (inferred).
    """
    points = np.array([(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.5), (0.5, 0), (1 / 3, 1 / 3)])
    shares = np.array([3, 3, 3, 8, 8, 8, 27]) / 60
    reference_area = 1 / 2
    rule = {"quadrature_points": points, "quadrature_weights": shares * reference_area}
    return ufl.dx(domain.mesh, scheme="custom", metadata=rule)


class _WithSevenPoints(StateConstrained):
    """The problem with its data integrated by `seven_point_rule`."""

    def _data_measure(self) -> ufl.Measure:
        return seven_point_rule(self.domain)


def example_5_4(
    domain: meshes.Domain, *, misprint: str | None = None, seven_points: bool = False
) -> StateConstrained:
    """Example 5.4 on [−2, 2]².

    `misprint` restores the printed `16/9`, or (2.17) with `no alpha`. With `seven_points`, the load
    is integrated as in the tables.
    """
    x = ufl.SpatialCoordinate(domain.mesh)
    r = _radius(x)
    c = 16 / 9 if misprint == "16/9" else 9 / 16
    # The state is below its bound for 0 < r < ¾, and on it beyond.
    is_inside = r < 0.75
    adjoint = conditional(is_inside, r**4 - 1.5 * r**3 + c * r**2, 0)
    adjoint_laplacian = 16 * r**2 - 13.5 * r + 4 * c
    multiplier = 0.1
    target = exact_state(x) + conditional(is_inside, adjoint_laplacian, multiplier)
    control_target = exact_control(x) + adjoint / ALPHA
    if misprint == "no alpha":
        control_target /= ALPHA
    problem_class = _WithSevenPoints if seven_points else StateConstrained
    return problem_class(
        domain, target, control_target=control_target, method="morley", weight=ALPHA, upper=0
    )
