"""The examples of Section 5: the unit disc, D = I, μ = 1, and the state y = sin(x₁ + x₂)."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ufl
from dolfinx.fem import Constant
from ufl.core.expr import Expr

import meshes
from meshes.parallel import multiplicity
from paper_problems.core.shared_keywords import ControlElement, Scheme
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
            _move_onto_circle(domains[-1])
        domains[-1].forget_coarser()
    return domains


def _move_onto_circle(domain: meshes.Domain) -> None:
    """Move the boundary's nodes outwards onto the unit circle, in place."""
    # An edge has the number of the corner opposite to it, so its ends are the other two.
    cells, opposite, _ = domain.boundary.T
    ends = (opposite[:, None] + [1, 2]) % 3
    edge_nodes = domain.cell_nodes[cells[:, None], ends]
    # A rank may hold a boundary node without any of its boundary edges.
    is_on_boundary = multiplicity(domain.mesh.geometry.index_map(), edge_nodes) > 0
    radii = np.linalg.norm(domain.points[is_on_boundary], axis=1, keepdims=True)
    domain.points[is_on_boundary] /= radii


@dataclass
class Example:
    """A problem with its exact solution."""

    problem: SourceRecovery
    state: Expr
    control: Expr
    adjoint: Expr | None = None


def example_5_1(
    domain: meshes.Domain,
    weight: float,
    space: ControlElement,
    *,
    bounded: bool = True,
    as_printed: bool = False,
    scheme: Scheme = "clipped",
) -> Example:
    """Example 5.1, whose exact solution is known for each weight ε.

    Without `bounded` it is that of Remark 4.3. `as_printed` restores the misprint in g₁.
    """
    x = ufl.SpatialCoordinate(domain.mesh)
    epsilon = Constant(domain.mesh, weight)
    unclipped = ufl.exp(x[0]) - ufl.exp(-x[0])
    control = ufl.max_value(unclipped, 0) if bounded else unclipped
    # The offset g₁ − y must be −∂p/∂n, which on the circle is ε x₁ (e^x₁ + e^−x₁).
    offset = epsilon * ufl.dot(ufl.grad(unclipped), x)
    if as_printed:
        offset = epsilon * x[0] * control
    lower = 0 if bounded else None
    problem = _problem(domain, control, weight, offset, space=space, scheme=scheme, lower=lower)
    return Example(problem, _state(x), control, adjoint=-epsilon * unclipped)


def example_5_2(domain: meshes.Domain, weight: float) -> Example:
    """Example 5.2. Its state and control are those of the problem without regularization."""
    x = ufl.SpatialCoordinate(domain.mesh)
    control = ufl.max_value(3 * _state(x), 0)
    problem = _problem(domain, control, weight, offset=0, space="P1", scheme="clipped", lower=0)
    return Example(problem, _state(x), control)


def _state(x: Expr) -> Expr:
    return ufl.sin(x[0] + x[1])


def _problem(
    domain: meshes.Domain,
    control: Expr,
    weight: float,
    offset: Expr,
    *,
    space: ControlElement,
    scheme: Scheme,
    lower: float | None,
) -> SourceRecovery:
    """The problem in which `control` gives the exact state, measured with an `offset`."""
    x = ufl.SpatialCoordinate(domain.mesh)
    state = _state(x)
    return SourceRecovery(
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
