"""Where the cell boundary element method can be trusted. An objection is a reason why not.

The method takes the target's second derivatives cell by cell, and so loses any kink.
"""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from meshes import Domain
from meshes.geometry import facet_nodes
from meshes.parallel import combined, extrema
from paper_problems.core.choice import LEEWAY, stretched, untested
from paper_problems.discrete.overshoot import Overshoot, by_cell, continuous, largest
from paper_problems.jeon2013.description import FluxProblem
from paper_problems.jeon2013.keywords import Arguments
from paper_problems.model.cell_functions import evaluated
from paper_problems.solvers.assembly import Unknowns, norm

#: `dirichlet` gets this far only if it is zero.
_TESTED = ("target", "diffusion", "nonlinearity", "dirichlet")
#: What is smooth wherever its operands are, and it is finite.
_SMOOTH = (
    *(classes.SpatialCoordinate, classes.Constant, classes.ConstantValue),
    *(classes.Sum, classes.Product, classes.Division, classes.Dot, classes.Inner),
    *(classes.Sin, classes.Cos, classes.Tan, classes.Atan, classes.Exp, classes.Ln, classes.Erf),
    *(classes.Sinh, classes.Cosh, classes.Tanh, classes.Grad, classes.Div),
    *(classes.Indexed, classes.MultiIndex, classes.IndexSum),
    *(classes.ListTensor, classes.ComponentTensor, classes.Variable, classes.Label),
)
#: The share of the target's load that the quadrature of its second derivatives may miss.
_MISSED_LOAD = 0.01
#: A harmonic target has no load. It may miss this share of the terms that cancel.
_QUADRATURE = 1e-6
#: The method's error where the diffusion is small grows with its largest value elsewhere.
_CONTRAST = 20
#: The state's jumps between cells, against its size. A sine on 4 × 4 squares has 0.31.
_JUMPS = 0.35
#: The share of its range by which the state may overshoot. Smooth states on 16 × 16 squares do by
#: 1% to 5%, and those at a re-entrant corner by 7% to 19%.
_OVERSHOOT = 0.05
#: Below this share of the target's size, a state is rounding.
_NOISE = 1e-10
#: The method takes three times as long as P1, which may have to follow it. On more triangles than
#: this, that adds more than a few seconds.
_AFFORDABLE = 300_000


def too_costly(domain: Domain) -> str | None:
    if domain.num_cells <= _AFFORDABLE:
        return None
    return f"would take far longer on {domain.num_cells} {domain.cell_word}"


def objection_before(arguments: Arguments, data: FluxProblem) -> str | None:
    domain = data.equation.domain
    if not _is_smooth(data.target):
        return "loses the kinks that this target may have"
    return (
        untested(arguments, _TESTED)
        or _contrast(domain, data.equation.diffusion)
        or stretched(domain)
        or _unresolved(domain, data)
    )


def _is_smooth(node: Expr) -> bool:
    """Whether it is a formula of smooth parts. Samples, Functions and regions are not."""
    if isinstance(node, classes.Power):
        base, exponent = node.ufl_operands
        is_whole = isinstance(exponent, classes.ScalarValue) and float(exponent).is_integer()
        is_smooth = is_whole or _is_uniform(base)
    else:
        is_smooth = isinstance(node, _SMOOTH)
    return all(map(_is_smooth, node.ufl_operands)) if is_smooth else _is_uniform(node)


def _is_uniform(node: Expr) -> bool:
    """Whether it is made of numbers and Constants alone."""
    terminals = traverse_unique_terminals(node)
    return all(
        isinstance(terminal, classes.Constant | classes.ConstantValue | classes.MultiIndex)
        for terminal in terminals
    )


def _contrast(domain: Domain, diffusion: fem.Function) -> str | None:
    a, b, _, c = diffusion.x.array.reshape(-1, 4).T
    mean = (a + c) / 2
    spread = np.hypot((a - c) / 2, b)
    least, most = extrema(domain.comm, np.concatenate([mean - spread, mean + spread]))
    if most > _CONTRAST * LEEWAY * least:
        return f"is inaccurate where the diffusion varies by a factor of {most / least:.3g}"
    return None


def _unresolved(domain: Domain, data: FluxProblem) -> str | None:
    """A smooth formula can bend between the quadrature points. Green's formula then fails."""
    hats = Unknowns.interior(domain)
    hat = ufl.TestFunction(hats.space)
    gradient = ufl.grad(data.target) + fem.Constant(domain.mesh, [0.0, 0.0])
    weak = ufl.dot(gradient, ufl.grad(hat))
    missed = hats.vector((weak + ufl.div(gradient) * hat) * data.dx).norm()
    load = hats.vector(weak * data.dx).norm()
    terms = norm(gradient, data.dx)  # in the plane, about the load if nothing cancelled
    if missed <= _MISSED_LOAD * load + _QUADRATURE * terms:
        return None
    return "misses a bend of the target that is too sharp for this mesh"


def objection_after(domain: Domain, state: fem.Function, target: Expr) -> str | None:
    """u = w − δp cancels for a large weight, and leaves the errors of w and p."""
    values = by_cell(domain, state)
    nodes = Unknowns.interior(domain, fem.functionspace(domain.mesh, ("Lagrange", 2)))
    wanted = by_cell(domain, evaluated(target, domain, state.function_space, "target"))
    if largest(domain, values) <= _NOISE * largest(domain, wanted[np.isfinite(wanted)]):
        return None
    if _is_rough(domain, values[:, :3]):
        return "gives a state that is mostly its own error on this mesh"
    overshoot = Overshoot.of(domain, values, continuous(domain, nodes, values, lifted=False))
    if overshoot.amount > _OVERSHOOT * overshoot.span:
        return f"overshoots the state's extremes by about {overshoot.amount:.2g}"
    return None


def _is_rough(domain: Domain, values: NDArray) -> bool:
    """Whether values (cell, corner) jump much between cells, or to zero on the boundary."""
    comm = domain.comm
    nodes = domain.cell_nodes
    on_boundary = facet_nodes(domain, domain.facets_in(None)).ravel()
    all_nodes = np.append(nodes, on_boundary)
    all_values = np.append(values, np.zeros(len(on_boundary)))
    at_nodes = partial(combined, comm, domain.mesh.geometry.index_map(), all_nodes, all_values)
    jumps = at_nodes(np.maximum, -np.inf) - at_nodes(np.minimum, np.inf)
    squared_jumps = comm.allreduce(np.sum(jumps[nodes] ** 2))
    return bool(squared_jumps > _JUMPS**2 * comm.allreduce(np.sum(values**2)))
