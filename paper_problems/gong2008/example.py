"""The examples of Section 5: the unit disc, D = I, μ = 1, and the state y = sin(x₁ + x₂)."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ufl
from dolfinx.fem import Constant
from ufl.core.expr import Expr

import meshes
from meshes.parallel import multiplicity
from paper_problems.gong2008.problem import SourceRecovery

#: What EasyMesh 1.4 (B. Niceno) makes from 50 points of the circle, rounded to four decimals, and
#: turned by half a turn. It has the paper's 277 nodes, and gives its errors.
_DISC = Path(__file__).with_name("disc.msh")


def discs(count: int, *, on_circle: bool = False) -> list[meshes.Domain]:
    """The paper's disc and its red refinements.

    The refinements' boundary nodes move onto the circle, as in Tables 5.1 and 5.2, or stay on the
    50-gon.
    """
    domains = [meshes.read(_DISC)]
    while len(domains) < count:
        domains.append(meshes.refine(domains[-1], rule="red-green"))
        if on_circle:
            _round_off(domains[-1])
        domains[-1].forget_coarser()
    return domains


def _round_off(fine: meshes.Domain) -> None:
    cells, opposite, _ = fine.boundary.T
    on_facets = fine.cell_nodes[cells[:, None], (opposite[:, None] + [1, 2]) % 3]
    nodes = multiplicity(fine.mesh.geometry.index_map(), on_facets) > 0
    fine.points[nodes] /= np.linalg.norm(fine.points[nodes], axis=1, keepdims=True)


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
    scheme: str = "clipped",
) -> Example:
    x, epsilon = ufl.SpatialCoordinate(domain.mesh), Constant(domain.mesh, weight)
    smooth = ufl.exp(x[0]) - ufl.exp(-x[0])
    control = ufl.max_value(smooth, 0) if bounded else smooth
    # y − g₁ must be ∂p/∂n, which on the circle is −ε x₁ (e^x₁ + e^−x₁).
    offset = epsilon * ufl.dot(ufl.grad(smooth), x)
    if as_printed:
        offset = epsilon * x[0] * control
    example = _example(domain, control, offset, weight, space, scheme, 0 if bounded else None)
    example.adjoint = -epsilon * smooth
    return example


def example_5_2(domain: meshes.Domain, weight: float) -> Example:
    """Its state and control are those of the problem without regularization."""
    x = ufl.SpatialCoordinate(domain.mesh)
    control = ufl.max_value(3 * ufl.sin(x[0] + x[1]), 0)
    return _example(domain, control, 0, weight, "P1", "clipped", 0)


def _example(
    domain: meshes.Domain,
    control: Expr,
    offset: Expr,
    weight: float,
    space: str,
    scheme: str,
    lower: float | None,
) -> Example:
    x = ufl.SpatialCoordinate(domain.mesh)
    state = ufl.sin(x[0] + x[1])
    problem = SourceRecovery(
        domain,
        measured=state + offset,
        flux=ufl.dot(ufl.grad(state), x),  # x is the circle's normal
        source=3 * state - control,
        absorption=1,
        weight=weight,
        lower=lower,
        control_space=space,
        scheme=scheme,
    )
    return Example(problem, state, control)
