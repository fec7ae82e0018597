"""The boundary facets that a comparison such as "x < 0.01" selects."""

from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from meshes import Domain, walls
from meshes.geometry import edge_lengths, facet_normals, facet_points
from paper_problems.model.data import parsed, sampler
from paper_problems.model.numpy_functions import (
    at_points,
    inside_facets,
    require_clear_of_rounding,
)
from paper_problems.model.ufl_functions import is_for_numpy

#: Corners are probed this share of the way to the midpoint, so that "y > 0" takes a side whole.
_PROBE_INSET = 2.0**-14
#: On a curved wall the share is far smaller, since each point but the corners is off that wall.
_CURVED_INSET = _PROBE_INSET**2
#: A step off a curved wall, as a share of the facet's size. It is longer than the wall's sag.
_STEP_ACROSS = 0.25


def with_selections(domain: Domain, comparisons: Mapping[str, tuple[str, Any]]) -> Domain:
    """The domain with a part for each name, whose keyword and comparison are given. Collective.

    A comparison takes the facets on all of which it holds, so that "x < 0.01" means one side and no
    more. A facet that several comparisons cover together, but none alone, goes by its midpoint. As
    named parts, the selections keep their extent through refinement and checkpoints.
    """
    if not comparisons:
        return domain
    # The axes are (comparison, facet, probe).
    holds = np.array(
        [_holds_at_probes(key, comparison, domain) for key, comparison in comparisons.values()]
    )
    holds_on_whole_facet = holds.all(axis=2)
    holds_at_midpoint = holds[..., -1]
    is_covered = holds.any(axis=0).all(axis=1)
    is_shared = is_covered & ~holds_on_whole_facet.any(axis=0)
    is_taken = holds_on_whole_facet | (is_shared & holds_at_midpoint)
    for name, is_inside in zip(comparisons, is_taken, strict=True):
        domain = domain.with_part(name, is_inside)
    return domain


def _probes(corners: NDArray) -> NDArray:
    """Points just inside the corners of facets (facet, corner, axis), and then their midpoints."""
    near_corners = inside_facets(corners, corners, _PROBE_INSET)
    midpoints = inside_facets(corners, corners[:, :1], 1)
    return np.concatenate([near_corners, midpoints], axis=1)


def _holds_at_probes(key: str, comparison: Any, domain: Domain) -> NDArray[np.bool_]:
    """Whether the comparison holds, for each boundary facet and each of its `_probes`."""
    facets = domain.facets_in(None)
    comparison = parsed(key, comparison, domain)
    if is_for_numpy(comparison, domain):
        return _numpy_function_at_probes(key, comparison, domain, facets) > 0
    return _datum_at_probes(key, comparison, domain, facets) > 0


def _datum_at_probes(key: str, datum: Any, domain: Domain, facets: NDArray) -> NDArray:
    """A sampler has the same points in each cell. So all facets of a cell are probed, one kept."""
    dim = domain.dim
    cells, local_facets = facets.T
    facets_of_one_cell = np.array([(0, local) for local in range(dim + 1)])
    reference_cell = basix.geometry(domain.mesh.basix_cell())
    reference = _probes(reference_cell[domain.facet_corners(facets_of_one_cell)])
    sample = sampler(key, datum, domain, reference.reshape(-1, dim))
    values = sample(cells).reshape(-1, *reference.shape[:2])  # (cell, local facet, probe)
    return values[np.arange(len(facets)), local_facets]


def _numpy_function_at_probes(
    key: str, function: Callable[..., Any], domain: Domain, facets: NDArray
) -> NDArray:
    """Its values, except on the curved facets that their corners decide."""
    points = _probes(facet_points(domain, facets))
    require_clear_of_rounding(key, function, domain, facets, points)
    unrefined, _ = domain.origin()
    by_corners = walls.inherited(domain, _decided_by_corners(key, function, unrefined))
    by_corners = by_corners[: len(facets), None]  # without the inner facets
    return np.where(np.isnan(by_corners), at_points(key, function, points), by_corners)


def _decided_by_corners(key: str, function: Callable[..., Any], domain: Domain) -> NDArray:
    """For each of `Domain.part_facets`, 1 or 0 if only its corners can decide it, and else NaN.

    On a curved wall, a facet's other points are off the wall. That matters if the function changes
    across the wall.
    """
    curved = np.flatnonzero(walls.sags(domain) > 0)
    facets = domain.facets_in(None)[curved]
    corners = facet_points(domain, facets)
    require_clear_of_rounding(key, function, domain, facets, corners)

    def holds_at(points: NDArray) -> NDArray[np.bool_]:
        return at_points(key, function, points) > 0

    holds = holds_at(corners) | holds_at(inside_facets(corners, corners, _CURVED_INSET))
    sizes = edge_lengths(corners).max(axis=1, initial=0)
    steps = _STEP_ACROSS * sizes[:, None, None] * facet_normals(domain, facets)[:, None]
    holds_outside = holds_at(corners + steps)
    holds_inside = holds_at(corners - steps)
    changes_across = ((holds_outside != holds) | (holds_inside != holds)).any(axis=1)
    corners_agree = (holds == holds[:, :1]).all(axis=1)

    decisions = np.full(len(domain.part_facets), np.nan)
    decisions[curved] = np.where(changes_across & corners_agree, holds[:, 0], np.nan)
    return decisions
