"""What flows in through each part of the boundary, and the balance with all that happens inside.

Where the state's values are prescribed, the inflow is the residual of the discrete equation there.
That is far more accurate than the gradient of a P1 state, and it closes the balance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from meshes.parallel import multiplicity
from paper_problems.discrete.state import StateEquation
from paper_problems.model.boundary import Dirichlet, Part, Steered
from paper_problems.model.cell_functions import cell_integrals, cell_means
from paper_problems.model.coefficients import rule_for
from paper_problems.model.equation import Equation
from paper_problems.model.places import OF_A_TARGET, is_outer
from paper_problems.model.upwinding import upwind_test
from paper_problems.solvers.assembly import assemble_array, boundary_dofs


class Supply(NamedTuple):
    """The control as a source in the cells, or with `facets` as an inflow through those."""

    values: Expr
    measure: ufl.Measure
    facets: NDArray | None = None


@dataclass(frozen=True)
class Flows:
    """All count what the body gains.

    Attributes:
        inflow: By boundary part, the integral of (diffusion ∇y)·n.
        carried: By boundary part, the integral of −y convection·n, if there is convection.
        balance: The inflow through the whole boundary, and the integral of each other term.
    """

    inflow: dict[str, float]
    carried: dict[str, float]
    balance: dict[str, float]


def flows_of(states: StateEquation, state: fem.Function, control: Supply | None) -> Flows:
    """The flows of a state that solves its equation with this control. Collective."""
    equation = states.equation
    domain = equation.domain
    gains = {term.keyword: (term.gain(state), term.dx) for term in equation.terms}
    if control is not None and control.facets is None:
        gains["control"] = (control.values, control.measure)
    in_cells = {
        name: cell_integrals(domain, (gain, measure))
        for name, (gain, measure) in gains.items()
        if gain is not None
    }
    residual = _residual(states, state, control, sum(in_cells.values()))
    inflow = _held_inflow(equation, state, residual) + _given_inflow(equation, state, control)

    carried = {}
    if equation.convection is not None:
        by_facet = _on_facets(Part(domain, domain.facets_in(None)), equation.inward_speed() * state)
        carried = _by_part(domain, by_facet, is_outer(domain))
    totals = {"boundary": inflow, **in_cells}
    balance = {name: domain.comm.allreduce(float(part.sum())) for name, part in totals.items()}
    has_condition = Part(domain, equation.facets_with(Part)).is_among
    return Flows(_by_part(domain, inflow, has_condition | (inflow != 0)), carried, balance)


def _residual(
    states: StateEquation, state: fem.Function, control: Supply | None, gains: NDArray | int
) -> NDArray:
    """At each owned vertex. It vanishes where the state's value is not prescribed."""
    equation = states.equation
    space = states.space
    loads = equation.linear(space)
    if control is not None:
        upwinding = equation.upwinding if control.facets is None else None
        loads.append(control.values * upwind_test(space, upwinding) * control.measure)
    residual = np.zeros_like(state.x.array)
    for form in equation.bilinear(space):
        residual += assemble_array(ufl.action(form, state))
    for form in loads:
        residual -= assemble_array(form)
    if equation.upwinding is not None:
        residual -= _faded(equation, space, equation.upwinding.scale, gains)
    return residual[: space.dofmap.index_map.size_local]


def _faded(
    equation: Equation, space: fem.FunctionSpace, scale: fem.Function, gains: NDArray | int
) -> NDArray:
    """Where the test functions fade, a cell's gain goes straight to its held corners."""
    domain = equation.domain
    index_map = space.dofmap.index_map
    held = boundary_dofs(domain, space, equation.facets_with(Dirichlet, Steered))
    dofs = domain.cell_dofs(space)
    is_held = multiplicity(index_map, held)[dofs] > 0
    lost = gains * (1 - scale.x.array[domain.cell_dofs(scale.function_space)[:, 0]])
    shares = is_held / np.maximum(is_held.sum(axis=1, keepdims=True), 1)
    faded = la.vector(index_map)
    np.add.at(faded.array, dofs, lost[:, None] * shares)
    faded.scatter_reverse(la.InsertMode.add)
    return faded.array


def _held_inflow(equation: Equation, state: fem.Function, residual: NDArray) -> NDArray:
    """The residual, shared out among the facets with prescribed values.

    Each first gets the flux of its own cell. So a vertex between two parts gives each its due.
    """
    domain = equation.domain
    space = state.function_space
    test = ufl.TestFunction(space)
    held = Part(domain, equation.facets_with(Dirichlet, Steered))
    outer = held.outer()
    own_flux = -ufl.dot(_flux_means(equation, state), ufl.FacetNormal(domain.mesh))
    owned = slice(len(residual))
    remainder = residual - assemble_array(own_flux * test * outer.ds)[owned]
    areas = assemble_array(test * held.ds)[owned]
    density = fem.Function(space)
    np.divide(remainder, areas, out=density.x.array[owned], where=areas > 0)
    density.x.scatter_forward()
    return _on_facets(outer, own_flux) + _on_facets(held, density)


def _flux_means(equation: Equation, state: fem.Function) -> fem.Function:
    """A coefficient that was sampled in the cells has no values on their facets."""
    dx = rule_for(equation.diffusion, equation.dx, 0)
    return cell_means(equation.domain, (equation.flux(state), dx))


def _given_inflow(equation: Equation, state: fem.Function, control: Supply | None) -> NDArray:
    """What the conditions of Neumann and Robin, and a control on the facets, let in."""
    domain = equation.domain
    inflow = np.zeros(len(domain.part_facets))
    for condition in equation.fluxes:
        if condition.inflow is not None:
            inflow += _on_facets(condition, condition.inflow)
        if condition.transfer is not None:
            inflow -= _on_facets(condition, condition.transfer * state)
    if control is not None and control.facets is not None:
        inflow += _on_facets(Part(domain, control.facets), control.values)
    return inflow


def _on_facets(part: Part, integrand: Expr) -> NDArray:
    """For each of `Domain.part_facets`, the integral over it if it lies in this part, or 0."""
    domain = part.domain
    by_side = np.zeros(domain.cell_nodes.shape)
    for side in range(domain.dim + 1):  # one side at a time, so that each cell has one facet
        measure = part.where(part.facets[:, 1] == side).ds
        by_side[:, side] = cell_integrals(domain, (integrand, measure))
    cells, sides = domain.part_facets.T
    return by_side[cells, sides]


def _by_part(domain: Domain, by_facet: NDArray, counts: NDArray) -> dict[str, float]:
    """The sums over the named parts and the `rest`, for those that have a facet that `counts`."""
    parts = {name: domain.is_in_part(name) for name in _distinct_names(domain)}
    is_left = ~np.any([np.zeros_like(counts), *parts.values()], axis=0)
    parts["other facets" if "rest" in parts else "rest"] = is_left
    local = [[by_facet[is_inside].sum(), counts[is_inside].sum()] for is_inside in parts.values()]
    sums = domain.comm.allreduce(np.array(local))
    return {name: float(total) for name, (total, count) in zip(parts, sums, strict=True) if count}


def _distinct_names(domain: Domain) -> list[str]:
    """A part that has a name and a number is listed by its name."""
    names = domain.boundary_names
    names = {name: names[name] for name in names if not name.startswith(OF_A_TARGET)}
    worded = {frozenset(labels) for name, labels in names.items() if not name.isdigit()}
    return [name for name in names if not name.isdigit() or frozenset(names[name]) not in worded]
