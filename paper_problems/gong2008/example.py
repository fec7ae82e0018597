"""The examples of Section 5: the unit disc, D = I, μ = 1, and the state y = sin(x₁ + x₂)."""

from dataclasses import dataclass

import ufl
from dolfinx.fem import Constant
from ufl.core.expr import Expr

import meshes
from meshes.refinement import refine_red
from paper_problems.gong2008.problem import SourceRecovery

#: Of the Gmsh sizes that give 50 boundary edges, one whose mesh is nearest to 277 nodes.
_SIZE = 0.12665


def discs(count: int) -> list[meshes.Domain]:
    """A disc and its red refinements, whose new boundary nodes stay on the 50-gon."""
    domains = [meshes.disc(_SIZE)]
    while len(domains) < count:
        domains.append(refine_red(domains[-1]))
    return domains


@dataclass
class Example:
    problem: SourceRecovery
    state: Expr
    control: Expr
    adjoint: Expr | None = None


def example_5_1(
    domain: meshes.Domain,
    weight: float,
    space: str,
    *,
    bounded: bool = True,
    as_printed: bool = False,
) -> Example:
    x, epsilon = ufl.SpatialCoordinate(domain.mesh), Constant(domain.mesh, weight)
    smooth = ufl.exp(x[0]) - ufl.exp(-x[0])
    control = ufl.max_value(smooth, 0) if bounded else smooth
    # y − g₁ must be ∂p/∂n, which on the circle is −ε x₁ (e^x₁ + e^−x₁). With x₁ for the polygon's
    # n₁, the exact solution would be off by a fixed amount, which the third mesh already shows.
    offset = epsilon * ufl.dot(ufl.grad(smooth), ufl.FacetNormal(domain.mesh))
    if as_printed:
        offset = epsilon * x[0] * control
    example = _example(domain, control, offset, weight, space, 0 if bounded else None)
    example.adjoint = -epsilon * smooth
    return example


def example_5_2(domain: meshes.Domain, weight: float) -> Example:
    """Its state and control are those of the problem without regularization."""
    x = ufl.SpatialCoordinate(domain.mesh)
    return _example(domain, ufl.max_value(3 * ufl.sin(x[0] + x[1]), 0), 0, weight, "P1", 0)


def _example(
    domain: meshes.Domain,
    control: Expr,
    offset: Expr,
    weight: float,
    space: str,
    lower: float | None,
) -> Example:
    x = ufl.SpatialCoordinate(domain.mesh)
    state = ufl.sin(x[0] + x[1])
    problem = SourceRecovery(
        domain,
        measured=state + offset,
        flux=ufl.dot(ufl.grad(state), ufl.FacetNormal(domain.mesh)),  # the polygon's normal
        source=3 * state - control,
        absorption=1,
        weight=weight,
        lower=lower,
        control_space=space,
    )
    return Example(problem, state, control)
