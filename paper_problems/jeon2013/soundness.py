"""Where the cell boundary element method can be trusted. An objection is a reason why not."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from meshes import Domain
from meshes.parallel import combined, extrema
from paper_problems.model.choice import stretched

_KINKED = (ufl.classes.Abs, ufl.classes.Condition, ufl.classes.MinValue, ufl.classes.MaxValue)
_SINGULAR = (ufl.classes.Sqrt, ufl.classes.Acos, ufl.classes.Asin, ufl.classes.Atan2)
#: The method's error where the diffusion is small grows with its largest value elsewhere.
_CONTRAST = 20
#: The state's jumps between cells, against its size. A sine on 4 × 4 squares has 0.31.
_JUMPS = 0.35


def may_have_kinks(target: Expr) -> bool:
    """Inside a cell or on its edges, where UFL's second derivative does not see them."""

    def is_kinked(node: Expr) -> bool:
        is_root = isinstance(node, ufl.classes.Power) and not isinstance(
            node.ufl_operands[1], ufl.classes.IntValue
        )
        return (is_root or isinstance(node, _KINKED + _SINGULAR)) and not is_cellwise_constant(node)

    return any(map(is_kinked, unique_pre_traversal(target)))


def objection_before(domain: Domain, diffusion: fem.Function, has_kinks: bool) -> str | None:
    if has_kinks:
        return "loses the kinks that this target may have"
    a, b, _, c = diffusion.x.array.reshape(-1, 4).T
    mean, spread = (a + c) / 2, np.hypot((a - c) / 2, b)
    least, most = extrema(domain.comm, np.concatenate([mean - spread, mean + spread]))
    if most > _CONTRAST * least:
        return f"is inaccurate where the diffusion varies by a factor of {most / least:.3g}"
    return stretched(domain)


def objection_after(domain: Domain, state: fem.Function) -> str | None:
    """u = w − δp cancels for a large weight, and leaves the errors of w and p."""
    nodes, facets = domain.cell_nodes, domain.facets_in(None)
    values = state.x.array[domain.cell_dofs(state.function_space)[:, :3]]
    on_boundary = nodes[facets[:, :1], domain.facet_corners(facets)].ravel()
    listed = (
        domain.comm,
        domain.mesh.geometry.index_map(),
        np.append(nodes, on_boundary),
        np.append(values, 0 * on_boundary),
    )
    jumps = combined(*listed, np.maximum, -np.inf) - combined(*listed, np.minimum, np.inf)
    squares = domain.comm.allreduce(np.array([np.sum(jumps[nodes] ** 2), np.sum(values**2)]))
    is_rough = squares[0] > _JUMPS**2 * squares[1]
    return "gives a state that is mostly its own error on this mesh" if is_rough else None
