"""Where the mixed method is cheap, and where it can be trusted. Each function says why not."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes import Domain
from meshes.geometry import bounding_box, midpoints
from paper_problems.core.bounded_solution import BoundedSolution
from paper_problems.core.choice import untested
from paper_problems.discrete.overshoot import Overshoot, by_cell, continuous, largest, nodal_means
from paper_problems.discrete.state import StateEquation
from paper_problems.hou2014.description import PREFIX
from paper_problems.hou2014.keywords import Arguments
from paper_problems.hou2014.lagrange import P1
from paper_problems.hou2014.mixed import ACCEPTED, MixedMethod
from paper_problems.model.bounds import Bounds
from paper_problems.model.cell_functions import cellwise
from paper_problems.model.data import sampler
from paper_problems.optimise.step_choice import asks_for_direct
from paper_problems.solvers.assembly import Unknowns
from paper_problems.solvers.blocks import like

#: On this many cells, by dimension, the easiest solve takes about three seconds of one core.
_AFFORDABLE = {2: 80_000, 3: 12_000}
#: How many times longer than the default's these methods can take.
_SLOWER = {"direct": 15, "projected-gradient": 10, "fieldsplit": 2}
#: So many probes give the trace to about 30%, and its cube root to 10%.
_PROBES = 8
#: Large and incommensurate, so that neighbouring cells get unrelated signs.
_FREQUENCIES = np.sqrt([20_011.0, 30_013.0, 50_021.0])
#: The share of its range by which the state may overshoot, or differ from its mean at a vertex.
#: Smooth states on 16 × 16 squares stay below it.
_STATE_OVERSHOOT = 0.025
#: Up to this share, it may overshoot by as much as the P1 state falls short of the extremes.
#: Beyond it, the means at the vertices no longer show where those lie.
_TOLERABLE_OVERSHOOT = 0.1
#: The share of its range by which the control may overshoot. Where a bound is reached within a
#: cell of the boundary, any linear control does so by about 10%, and the state is none the worse.
_CONTROL_OVERSHOOT = 0.15
#: Below this share of the solution's size, differences are the solver's noise.
_NOISE = 1e-7


def too_costly(domain: Domain, data: Arguments, trace: float = 0) -> str | None:
    """The objection to a long solve, where `lagrange` takes a fifth of the time or less.

    The measured times grow like the cube root of `hessian_trace` / weight, or without bounds like
    its fourth root.
    """
    method = "direct" if asks_for_direct(PREFIX) else data.method
    exponent = 1 / 3 if Bounds(data.lower, data.upper).given else 1 / 4
    effort = _SLOWER.get(method or "", 1) * (1 + max(trace / data.weight, 0) ** exponent)
    if effort * domain.num_cells <= _AFFORDABLE[domain.dim]:
        return None
    objection = f"would take far longer on {domain.num_cells} {domain.cell_word}"
    return f"{objection} with this weight" if trace else objection


def hessian_trace(p1: P1) -> float:
    """Hutchinson's estimate of the trace of the misfit's Hessian, from a P1 solve for each probe.

    The trace counts all modes that CG must find. A long strip or a strong reaction has many.
    """
    domain = p1.controls.domain
    problem = p1.problem
    low, high = bounding_box(domain)
    # Signs that follow from a cell's place are the same on any number of ranks.
    phases = (midpoints(domain) - low) / (high - low) @ _FREQUENCIES[: domain.dim]
    scale = like(problem.controls.lumped, problem.controls.lumped.array_r**-0.5)
    total = 0.0
    for probe in range(1, _PROBES + 1):
        signs = cellwise(domain, np.sign(np.sin(probe * phases**2)))
        control = scale * p1.controls.unknowns.restrict(signs.x.array)
        total += problem.squared_observation(problem.response(control))
    return max(total / _PROBES, problem.hessian_size)


def objection_before(data: Arguments) -> str | None:
    return untested(data, ACCEPTED)


def objection_after(
    mixed: MixedMethod,
    weight: float,
    solution: BoundedSolution,
    p1_state: Callable[[], fem.Function],
) -> str | None:
    """Broken P1 overshoots where the solution is not smooth on the scale of the cells.

    That is so at jumps of the boundary values, at re-entrant corners, and in layers that the mesh
    does not resolve, be they from the weight, the coefficients or stretched cells.
    """
    domain = solution.domain
    nodes = StateEquation(mixed.description.equation).unknowns
    states = by_cell(domain, solution.state)
    controls = by_cell(domain, solution.control)[mixed.controls.cells]
    # A state can be zero because the control cancels a source, and is then the noise of either.
    response = math.sqrt(abs(mixed.problem.hessian_size))
    noise = _NOISE * (largest(domain, states) + response * largest(domain, controls))
    if objection := _objection_to_state(domain, nodes, states, noise, p1_state):
        return objection

    adjoints = continuous(domain, nodes, by_cell(domain, solution.adjoint), lifted=False)
    overshoot = Overshoot.of(domain, controls, _clipped(mixed, -adjoints / weight))
    if overshoot.amount > _CONTROL_OVERSHOOT * overshoot.span + noise / math.sqrt(weight):
        return f"overshoots the control's extremes by about {overshoot.amount:.2g}"
    return None


def _objection_to_state(
    domain: Domain,
    nodes: Unknowns,
    states: NDArray,
    noise: float,
    p1_state: Callable[[], fem.Function],
) -> str | None:
    smoothed = continuous(domain, nodes, states, lifted=True)
    overshoot = Overshoot.of(domain, states, smoothed)
    means = nodal_means(domain, nodes.space, states)[domain.cell_dofs(nodes.space)]
    jump = largest(domain, states - means)
    worst = max(overshoot.amount, overshoot.shortfall, jump)
    allowed = _STATE_OVERSHOOT * overshoot.span + noise
    if allowed < worst <= _TOLERABLE_OVERSHOOT * overshoot.span:
        in_p1 = Overshoot.of(domain, by_cell(domain, p1_state()), smoothed)
        allowed = max(allowed, in_p1.shortfall)
    if overshoot.amount > allowed:
        return f"overshoots the state's extremes by about {overshoot.amount:.2g}"
    if overshoot.shortfall > allowed:
        return f"misses the boundary values by {overshoot.shortfall:.2g}"
    if jump > allowed:
        return f"may overshoot where its state jumps by {jump:.2g} between cells"
    return None


def _clipped(mixed: MixedMethod, values: NDArray) -> NDArray:
    """Values (cell, corner) within the control's bounds, in the cells where it acts."""
    controls = mixed.controls
    corners = controls.unknowns.space.element.interpolation_points
    values = values[controls.cells]
    for bound in mixed.description.control.bounds.given:
        limits = sampler(bound.key, bound.datum, controls.domain, corners)(controls.cells)
        values = bound.tighter(values, limits)
    return values
