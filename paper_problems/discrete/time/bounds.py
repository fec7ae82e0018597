"""Bounds on the state in time. They hold at the start, and at the end of each step."""

import numpy as np
from numpy.typing import NDArray

from meshes.parallel import extrema
from paper_problems.discrete.bounds import nodal_bounds, require_feasible, require_within
from paper_problems.discrete.time.evolution import Evolution
from paper_problems.errors import InputError
from paper_problems.model.bounds import Bounds
from paper_problems.model.clock import clock_in


def bounds_by_stage(evolution: Evolution, bounds: Bounds) -> tuple[NDArray, NDArray]:
    """The lower and the upper ones, as (stage, unknown). Collective.

    Raises:
        InputError: If the initial state or the Dirichlet values break them.
    """
    grid = evolution.grid
    clock = evolution.clock
    unknowns = evolution.unknowns
    domain = evolution.states.equation.domain
    do_change = clock_in(bounds.lower, bounds.upper) is not None
    times = grid.times[1:] if do_change or clock_in(unknowns.lift) else grid.times[1:2]
    for _ in clock.through(times):
        try:
            require_feasible(bounds, domain, unknowns)
        except InputError as error:
            raise InputError(f"{error}, at t = {clock.now:.6g}") from None
    clock.set(0)
    _, size = extrema(domain.comm, np.abs(evolution.initial))
    require_within("initial", evolution.initial, size, bounds, domain, unknowns)

    shape = grid.stages, unknowns.sizes[0]
    lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
    ends = grid.ends
    if do_change:
        for step in clock.through(grid.times[1:]):
            lower[ends][step], upper[ends][step] = nodal_bounds(bounds, domain, unknowns)
    else:
        lower[ends], upper[ends] = nodal_bounds(bounds, domain, unknowns)
    return lower, upper
