"""Select cells and boundary facets, by name or by a comparison such as "x < 0.5"."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from meshes.geometry import facet_points
from paper_problems.errors import InputError, naming
from paper_problems.model.data import parsed, sample_scalar, sampler
from paper_problems.model.formulas import Formula
from paper_problems.model.types import Place

_numbers = itertools.count(1)


@dataclass(frozen=True, eq=False)
class Marker:
    """A function that selects boundary facets, and the name that they get."""

    function: Any
    name: str

    def __str__(self) -> str:
        return self.name


def region_cells(key: str, region: Place | None, domain: Domain) -> NDArray[np.int32]:
    """The owned cells of named regions, or those at whose midpoint a comparison holds."""
    if region is None:
        return domain.cells_in(None)
    is_inside, cells = np.zeros(domain.num_owned_cells, bool), domain.cells_in(None)
    for place in _listed(region):
        if _is_comparison(place, domain.region_names):
            midpoint = np.full((1, domain.dim), 1 / (domain.dim + 1))
            is_inside |= sampler(key, place, domain, midpoint)(cells)[:, 0] > 0
        else:
            with naming(key):
                is_inside[domain.cells_in(place)] = True
    if domain.comm.allreduce(int(is_inside.sum())) == 0:
        raise InputError(f"{key}: holds no cell")
    return cells[is_inside]


def cell_measure(domain: Domain, cells: NDArray) -> ufl.Measure:
    """Integration over some owned cells."""
    return ufl.Measure("dx", domain.mesh, subdomain_data=[(1, cells)])(1)


def facet_measure(domain: Domain, facets: NDArray) -> ufl.Measure:
    """Integration over some (cell, local facet) pairs."""
    pairs = facets.astype(np.int32).ravel()
    return ufl.Measure("ds", domain.mesh, subdomain_data=[(1, pairs)])(1)


def part_names(parts: Place) -> tuple[Any, ...]:
    """One or several boundary parts, each of which has its name as its `str`."""
    return tuple(
        Marker(part, f"selection {next(_numbers)}") if callable(part) else part
        for part in _listed(parts)
    )


def is_in_parts(key: str, parts: Place, domain: Domain) -> NDArray[np.bool_]:
    """For each boundary facet, whether it lies in one of these `part_names`."""
    is_inside = np.zeros(len(domain.boundary), bool)
    for part in _listed(parts):
        with naming(key):
            is_in_part = domain.is_in_part(str(part))
        if domain.comm.allreduce(int(is_in_part.sum())) == 0:
            raise InputError(f"{key}: '{part}' holds no whole facet of the outer boundary")
        is_inside |= is_in_part
    return is_inside


def with_selected_parts(domain: Domain, parts: Iterable[tuple[str, Any]]) -> Domain:
    """The domain with a name for each comparison among these keys and `part_names`.

    A comparison takes the facets at all of whose corners it holds, so that "x < 0.01" means one
    side and no more. Where comparisons share out a facet's corners, its midpoint decides. As names,
    the parts keep their extent through refinement and checkpoints.
    """
    truths = {
        str(part): _holds_on_facets(key, getattr(part, "function", part), domain)
        for key, part in parts
        if str(part) not in domain.boundary_names
        and (isinstance(part, Marker) or _is_comparison(part, domain.boundary_names))
    }
    if not truths:
        return domain
    holds = np.array(list(truths.values()))
    is_whole = holds.all(axis=2)
    is_shared_out = holds.any(axis=0).all(axis=1) & ~is_whole.any(axis=0)
    for name, is_inside in zip(truths, is_whole | (is_shared_out & holds[..., -1]), strict=True):
        domain = domain.with_part(name, is_inside)
    return domain


def _holds_on_facets(key: str, comparison: Any, domain: Domain) -> NDArray[np.bool_]:
    """Just inside each boundary facet's corners, and then at its midpoint."""

    def probes(corners: NDArray) -> NDArray:
        # By differences, so that a coordinate that all corners share stays exact.
        to_middle = (corners[:, None] - corners[:, :, None]).mean(axis=2)
        return np.concatenate([corners + 1e-6 * to_middle, (corners + to_middle)[:, :1]], axis=1)

    facets, dim, comparison = domain.facets_in(None), domain.dim, parsed(key, comparison, domain)
    points = np.pad(probes(facet_points(domain, facets)), ((0, 0), (0, 0), (0, 3 - dim)))
    if isinstance(comparison, Formula):
        return sample_scalar(key, comparison, points, dim) > 0
    found = None
    if callable(comparison) and not isinstance(comparison, Expr):
        with suppress(InputError):  # then it is written for UFL
            found = sample_scalar(key, comparison, points, dim) > 0
    if domain.comm.allreduce(int(found is None)) == 0:
        return np.asarray(found)
    sides = np.column_stack([np.zeros(dim + 1, int), np.arange(dim + 1)])
    reference = probes(basix.geometry(domain.mesh.basix_cell())[domain.facet_corners(sides)])
    values = sampler(key, comparison, domain, reference.reshape(-1, dim))(facets[:, 0])
    return values.reshape(-1, dim + 1, dim + 1)[np.arange(len(facets)), facets[:, 1]] > 0


def _listed(place: Any) -> list[Any]:
    is_one = isinstance(place, str | Expr | Mapping) or not isinstance(place, Iterable)
    return [place] if is_one else list(place)


def _is_comparison(place: Any, names: Collection[str]) -> bool:
    if isinstance(place, str):
        return place not in names and bool(re.search("[<>=≤≥]", place))
    return callable(place) or isinstance(place, Formula)
