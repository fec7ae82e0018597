"""Select cells and boundary facets, by name or by a comparison such as "x < 0.5"."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes import Domain
from paper_problems.errors import InputError, naming
from paper_problems.model.data import Sampler, sampler
from paper_problems.model.formulas import Formula
from paper_problems.model.types import Place

#: A target's comparison is selected under its name with this prefix.
OF_A_TARGET = "target on "
#: Each `Marker` gets a new number, so that no two share a name.
_marker_numbers = itertools.count(1)
#: A dict with one of these keys is itself a value: Robin's pair, a table, or an array of the mesh.
_KEYS_OF_A_VALUE = {"coefficient", "value", "array"}


@dataclass(frozen=True, eq=False)
class Marker:
    """A function that selects boundary facets, and the name that they get."""

    function: Any
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Extent:
    """Some owned cells, or else (cell, local facet) pairs with their cells.

    Attributes:
        region: The place that the cells stand for, if its edge may cut through cells.
    """

    cells: NDArray
    facets: NDArray | None = None
    region: Place | None = None

    @classmethod
    def of_region(cls, key: str, region: Place | None, domain: Domain) -> Self:
        places = [] if region is None else _listed(region)
        may_cut = any(_is_comparison(place, domain.region_names) for place in places)
        return cls(region_cells(key, region, domain), region=region if may_cut else None)

    @classmethod
    def of_facets(cls, facets: NDArray) -> Self:
        return cls(facets[:, 0], facets)

    def where(self, is_kept: NDArray) -> Self:
        facets = None if self.facets is None else self.facets[is_kept]
        return replace(self, cells=self.cells[is_kept], facets=facets)


def region_cells(key: str, region: Place | None, domain: Domain) -> NDArray[np.int32]:
    """The owned cells of named regions, or those at whose midpoint a comparison holds."""
    cells = domain.cells_in(None)
    if region is None:
        return cells
    midpoint = np.full((1, domain.dim), 1 / (domain.dim + 1))
    is_inside = region_sampler(key, region, domain, midpoint)(cells)[:, 0] > 0
    if domain.comm.allreduce(int(is_inside.sum())) == 0:
        raise InputError(f"{key}: holds no cell")
    return cells[is_inside]


def region_sampler(key: str, region: Place, domain: Domain, reference: NDArray) -> Sampler:
    """The `sampler` of the datum that is 1 in a region, and 0 elsewhere."""
    is_named = np.zeros(domain.num_owned_cells, bool)
    comparisons = []
    for place in _listed(region):
        if _is_comparison(place, domain.region_names):
            comparisons.append(sampler(key, place, domain, reference))
        else:
            with naming(key):
                is_named[domain.cells_in(place)] = True

    def sample(cells: NDArray) -> NDArray:
        is_inside = np.repeat(is_named[cells, None], len(reference), axis=1)
        for comparison in comparisons:
            is_inside |= comparison(cells) > 0
        return is_inside.astype(float)

    return sample


def cell_measure(domain: Domain, cells: NDArray) -> ufl.Measure:
    """Integration over some owned cells."""
    return ufl.Measure("dx", domain.mesh, subdomain_data=[(1, cells)])(1)


def facet_measure(domain: Domain, facets: NDArray) -> ufl.Measure:
    """Integration over some (cell, local facet) pairs."""
    pairs = facets.astype(np.int32).ravel()
    return ufl.Measure("ds", domain.mesh, subdomain_data=[(1, pairs)])(1)


def part_names(parts: Place | None, domain: Domain) -> tuple[Any, ...]:
    """One or several boundary parts as a tuple, in which the `str` of each is its name.

    The name "rest" becomes None, unless the mesh has a part of that name.
    """
    has_own_rest = "rest" in map(str.casefold, domain.boundary_names)

    def named(part: Any) -> Any:
        if isinstance(part, str) and part.strip().casefold() == "rest" and not has_own_rest:
            return None
        if callable(part):
            return Marker(part, f"selection {next(_marker_numbers)}")
        return part

    return tuple(map(named, _listed(parts)))


def data_by_part(value: Any, domain: Domain) -> dict[tuple[Any, ...] | None, Any]:
    """A condition's data by `part_names`, with the key None for the rest."""
    is_table = isinstance(value, Mapping) and _KEYS_OF_A_VALUE.isdisjoint(value)
    given = value if is_table else {None: value}
    table: dict[tuple[Any, ...] | None, Any] = {}
    for parts, datum in given.items():
        names = part_names(parts, domain)
        if any(name is None for name in names):
            table[None] = datum
        if named := tuple(name for name in names if name is not None):
            table[named] = datum
    return table


def is_outer(domain: Domain) -> NDArray[np.bool_]:
    """For each of `Domain.part_facets`, whether it lies on the boundary."""
    return np.arange(len(domain.boundary) + len(domain.inner)) < len(domain.boundary)


def is_in_rest(named: Iterable[Any], domain: Domain) -> NDArray[np.bool_]:
    """For each of `Domain.part_facets`, whether it is on the boundary and in no `named` part."""
    return is_outer(domain) & ~domain.is_in_part(map(str, named))


def is_in_parts(
    key: str, parts: Place, domain: Domain, named: Iterable[Any] = ()
) -> NDArray[np.bool_]:
    """For each of `Domain.part_facets`, whether it lies in one of these `part_names`.

    The rest is the boundary without the `named` parts.
    """
    is_inside = np.zeros_like(is_outer(domain))
    for part in _listed(parts):
        with naming(key):
            is_in_part = is_in_rest(named, domain) if part is None else domain.is_in_part(str(part))
        if domain.comm.allreduce(int(is_in_part.sum())) == 0:
            name = "rest" if part is None else str(part).removeprefix(OF_A_TARGET)
            raise InputError(f"{key}: '{name}' holds no whole facet of the boundary")
        is_inside |= is_in_part
    return is_inside


def inner_count(domain: Domain, is_inside: NDArray) -> int:
    """How many of these `Domain.part_facets` lie inside the mesh, on all ranks together."""
    return domain.comm.allreduce(int(is_inside[len(domain.boundary) :].sum()))


def comparisons_among(
    parts: Iterable[tuple[str, Any]], domain: Domain
) -> dict[str, tuple[str, Any]]:
    """Of these pairs of a keyword and a part, the comparisons that the domain has yet to select.

    The result maps each one's name to its keyword and the comparison, as `with_selections` needs.
    """
    comparisons = {}
    for key, part in parts:
        if str(part) in domain.boundary_names:
            continue
        if isinstance(part, Marker):
            comparisons[part.name] = (key, part.function)
        elif _is_comparison(part, domain.boundary_names):
            comparisons[str(part)] = (key, part)
    return comparisons


def target_comparisons(
    key: str, table: Mapping[Any, Any], domain: Domain
) -> dict[str, tuple[str, Any]]:
    """Likewise for targets `data_by_part`. They are selected apart from the conditions' parts."""
    parts = [(key, part) for parts in table for part in parts or ()]
    named = {OF_A_TARGET + name: each for name, each in comparisons_among(parts, domain).items()}
    return {name: each for name, each in named.items() if name not in domain.boundary_names}


def target_part(part: Any, domain: Domain) -> Any:
    """The name that one of a target's `part_names` has in a domain with its selections."""
    own_name = OF_A_TARGET + str(part)
    return own_name if own_name in domain.boundary_names else part


def _listed(place: Any) -> list[Any]:
    """One place or several, as a list."""
    is_one = isinstance(place, str | Expr | Mapping) or not isinstance(place, Iterable)
    return [place] if is_one else list(place)


def _is_comparison(place: Any, names: Collection[str]) -> bool:
    """Whether a place is to be evaluated. One of the mesh's `names` is not, whatever it holds."""
    if isinstance(place, str):
        return place not in names and bool(re.search("[<>=≤≥]", place))
    return callable(place) or isinstance(place, Formula)
