"""Where the mixed method is cheap, and where it can be trusted. Each function says why not."""

import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes import Domain
from meshes.geometry import bounding_box, midpoints
from paper_problems.core.choice import untested
from paper_problems.discrete.bounds import given_bounds
from paper_problems.discrete.overshoot import Overshoot, by_cell, continuous, largest, nodal_means
from paper_problems.discrete.state import StateEquation
from paper_problems.hou2014.discretisations import PREFIX, LagrangeMethod, MixedMethod
from paper_problems.hou2014.keywords import Arguments
from paper_problems.model.data import cellwise, sampler
from paper_problems.solvers.blocks import like, product

_TESTED = (
    *("target", "flux_target", "target_region", "control_region", "lower", "upper", "scheme"),
    *("diffusion", "reaction", "source", "dirichlet", "neumann", "robin"),
)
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


def too_costly(domain: Domain, data: Arguments, curvature: float = 0) -> str | None:
    """The objection to a long solve, where `lagrange` takes a fifth of the time or less.

    The measured times grow like the cube root of `total_curvature` / weight, or without bounds
    like its fourth root.
    """
    is_direct = PETSc.Options(PREFIX).getString("pc_type", "fieldsplit") != "fieldsplit"
    slower = _SLOWER.get("direct" if is_direct else data.method or "", 1)
    exponent = 1 / 3 if any(given_bounds(data)) else 1 / 4
    effort = slower * (1 + max(curvature / data.weight, 0) ** exponent)
    if effort * domain.num_cells <= _AFFORDABLE[domain.dim]:
        return None
    objection = f"would take far longer on {domain.num_cells} {domain.cell_word}"
    return f"{objection} with this weight" if curvature else objection


def total_curvature(method: LagrangeMethod) -> float:
    """Hutchinson's estimate of the trace of the misfit's Hessian, from a P1 solve for each probe.

    The trace counts all modes that CG must find. A long strip or a strong reaction has many.
    """
    domain, problem = method.domain, method.problem
    low, high = bounding_box(domain)
    # Signs that follow from a cell's place are the same on any number of ranks.
    phases = (midpoints(domain) - low) / (high - low) @ _FREQUENCIES[: domain.dim]
    scale = like(problem.controls.lumped, problem.controls.lumped.array_r**-0.5)
    total = 0.0
    for probe in range(1, _PROBES + 1):
        signs = cellwise(domain, np.sign(np.sin(probe * phases**2)))
        control = scale * method.control.unknowns.restrict(signs.x.array)
        state = problem.solver(product(problem.coupling, control))
        total += state.dot(product(problem.observation, state))
    return max(total / _PROBES, problem.typical_curvature)


def objection_before(data: Arguments) -> str | None:
    return untested(data, _TESTED)


def objection_after(
    method: MixedMethod,
    state: fem.Function,
    adjoint: fem.Function,
    control: fem.Function,
    p1_state: Callable[[], fem.Function],
) -> str | None:
    """Broken P1 overshoots where the solution is not smooth on the scale of the cells.

    That is so at jumps of the boundary values, at re-entrant corners, and in layers that the mesh
    does not resolve, be they from the weight, the coefficients or stretched cells.
    """
    domain = method.domain
    nodes = StateEquation(method.equation).unknowns
    states = by_cell(domain, state)
    controls = by_cell(domain, control)[method.control.cells]
    # A state can be zero because the control cancels a source, and is then the noise of either.
    response = math.sqrt(abs(method.problem.typical_curvature))
    noise = _NOISE * (largest(domain, states) + response * largest(domain, controls))

    steady = continuous(domain, nodes, states, lifted=True)
    overshoot = Overshoot.of(domain, states, steady)
    means = nodal_means(domain, nodes.space, states)[domain.cell_dofs(nodes.space)]
    jump = largest(domain, states - means)
    worst = max(overshoot.amount, overshoot.shortfall, jump)
    allowed = _STATE_OVERSHOOT * overshoot.span + noise
    if allowed < worst <= _TOLERABLE_OVERSHOOT * overshoot.span:
        allowed = max(allowed, Overshoot.of(domain, by_cell(domain, p1_state()), steady).shortfall)
    if overshoot.amount > allowed:
        return f"overshoots the state's extremes by about {overshoot.amount:.2g}"
    if overshoot.shortfall > allowed:
        return f"misses the boundary values by {overshoot.shortfall:.2g}"
    if jump > allowed:
        return f"may overshoot where its state jumps by {jump:.2g} between cells"

    adjoints = continuous(domain, nodes, by_cell(domain, adjoint), lifted=False)
    overshoot = Overshoot.of(domain, controls, _clipped_control(method, adjoints))
    allowed = _CONTROL_OVERSHOOT * overshoot.span + noise / math.sqrt(method.data.weight)
    if overshoot.amount > allowed:
        return f"overshoots the control's extremes by about {overshoot.amount:.2g}"
    return None


def _clipped_control(method: MixedMethod, adjoints: NDArray) -> NDArray:
    """−adjoint / weight within the bounds, at the corners of the cells where the control acts."""
    cells = method.control.cells
    corners = method.control.unknowns.space.element.interpolation_points
    values = -adjoints[cells] / method.data.weight
    for key, bound, side in given_bounds(method.data):
        tighter = np.minimum if side > 0 else np.maximum
        values = tighter(values, sampler(key, bound, method.domain, corners)(cells))
    return values
