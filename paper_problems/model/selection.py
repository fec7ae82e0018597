"""The boundary facets that a comparison such as "x < 0.01" selects."""

from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from meshes import Domain, walls
from meshes.geometry import edge_lengths, facet_normals, facet_points
from paper_problems.model.data import is_for_numpy, parsed, sampler
from paper_problems.model.numpy_functions import (
    at_points,
    inside_facets,
    require_clear_of_rounding,
)

#: Corners are probed this share of the way to the midpoint, so that "y > 0" takes a side whole.
_INSET = 2.0**-14
#: A step off a curved wall, as a share of the facet's size. It is longer than the wall's sag.
_STEP_ACROSS = 0.25


def with_selections(domain: Domain, comparisons: Mapping[str, tuple[str, Any]]) -> Domain:
    """The domain with a part for each name, whose keyword and comparison are given. Collective.

    A comparison takes the facets on all of which it holds, so that "x < 0.01" means one side and no
    more. Where comparisons share out a facet, its midpoint decides. As names, the parts keep their
    extent through refinement and checkpoints.
    """
    if not comparisons:
        return domain
    holds = np.array([_at_probes(*given, domain) for given in comparisons.values()])
    is_whole = holds.all(axis=2)
    is_shared_out = holds.any(axis=0).all(axis=1) & ~is_whole.any(axis=0)
    is_taken = is_whole | (is_shared_out & holds[..., -1])
    for name, is_inside in zip(comparisons, is_taken, strict=True):
        domain = domain.with_part(name, is_inside)
    return domain


def _probes(corners: NDArray) -> NDArray:
    """Points just inside the corners of facets (facet, corner, axis), and then their midpoints."""
    middles = inside_facets(corners, corners[:, :1], 1)
    return np.concatenate([inside_facets(corners, corners, _INSET), middles], axis=1)


def _at_probes(key: str, comparison: Any, domain: Domain) -> NDArray[np.bool_]:
    """Whether the comparison holds, for each boundary facet and each of its `_probes`."""
    facets, dim = domain.facets_in(None), domain.dim
    comparison = parsed(key, comparison, domain)
    if is_for_numpy(comparison, domain):
        points = _probes(facet_points(domain, facets))
        require_clear_of_rounding(key, comparison, domain, facets, points)
        on_walls = _on_curved_walls(key, comparison, domain.origin()[0])
        on_walls = walls.inherited(domain, on_walls)[: len(facets), None]
        return np.where(np.isnan(on_walls), at_points(key, comparison, points), on_walls) > 0
    sides = np.column_stack([np.zeros(dim + 1, int), np.arange(dim + 1)])
    reference = _probes(basix.geometry(domain.mesh.basix_cell())[domain.facet_corners(sides)])
    values = sampler(key, comparison, domain, reference.reshape(-1, dim))(facets[:, 0])
    return values.reshape(-1, dim + 1, dim + 1)[np.arange(len(facets)), facets[:, 1]] > 0


def _on_curved_walls(key: str, function: Callable[..., Any], domain: Domain) -> NDArray:
    """1 or 0 for each curved facet that only its corners can decide, and NaN for the others.

    Its other points are off the wall, which matters if the function changes across that.
    """
    facets = domain.facets_in(None)
    is_curved = walls.sags(domain) > 0
    facets = facets[is_curved]
    corners = facet_points(domain, facets)
    require_clear_of_rounding(key, function, domain, facets, corners)
    holds = at_points(key, function, corners) > 0
    holds |= at_points(key, function, inside_facets(corners, corners, _INSET**2)) > 0
    sizes = edge_lengths(corners).max(axis=1, initial=0)
    steps = _STEP_ACROSS * sizes[:, None, None] * facet_normals(domain, facets)[:, None]
    outside, inside = (at_points(key, function, corners + sign * steps) > 0 for sign in (1, -1))
    changes_across = ((outside != holds) | (inside != holds)).any(axis=1)
    is_decided = changes_across & (holds == holds[:, :1]).all(axis=1)
    verdicts = np.full(len(domain.part_facets), np.nan)
    verdicts[np.flatnonzero(is_curved)] = np.where(is_decided, holds[:, 0], np.nan)
    return verdicts
