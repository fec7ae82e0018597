"""Boundary conditions. Each names its facets and knows its own terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain
from meshes.geometry import facet_points
from paper_problems.errors import InputError
from paper_problems.model import coefficients
from paper_problems.model.data import OnFacets, is_number, shaped
from paper_problems.model.places import facet_measure, is_in_parts
from paper_problems.model.types import Datum

_DEGREE = 6


@dataclass(frozen=True)
class Part:
    """Some (cell, local facet) pairs of the boundary, on this rank."""

    domain: Domain
    facets: NDArray

    @property
    def ds(self) -> ufl.Measure:
        return facet_measure(self.domain, self.facets)(degree=_DEGREE)

    def field(self, key: str, datum: Datum) -> Expr:
        """A finite scalar datum on these facets."""
        expression = shaped(key, datum, self.domain, OnFacets(self.facets))
        return (
            expression if isinstance(datum, Real) else coefficients.finite(key, expression, self.ds)
        )

    def where(self, is_kept: NDArray) -> Self:
        return replace(self, facets=self.facets[is_kept])


@dataclass(frozen=True)
class Dirichlet(Part):
    """A part with the condition y = value. Where parts meet, those that the user named go first."""

    value: Datum
    is_named: bool


@dataclass(frozen=True)
class Flux(Part):
    """A part with the condition (diffusion ∇y)·n = inflow − transfer y. None stands for zero."""

    inflow: Expr | None = None
    transfer: Expr | None = None

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        return [] if self.transfer is None else [forms.mass(space, factor * self.transfer, self.ds)]

    def linear(self, space: fem.FunctionSpace) -> list[ufl.Form]:
        return [] if self.inflow is None else [forms.load(space, self.inflow, self.ds)]


type Condition = Dirichlet | Flux


def _dirichlet(part: Part, value: Datum, is_named: bool) -> Condition:
    return Dirichlet(part.domain, part.facets, value, is_named)


def _neumann(part: Part, inflow: Datum, _: bool) -> Condition:
    return Flux(
        part.domain, part.facets, None if is_number(inflow, 0) else part.field("neumann", inflow)
    )


def _robin(part: Part, pair: Any, _: bool) -> Condition:
    if not isinstance(pair, Mapping) or set(pair) != {"coefficient", "value"}:
        raise InputError(
            "robin: each part needs a 'coefficient' and a 'value', by these names: "
            "{'coefficient': 5, 'value': 20}"
        )
    transfer, value = (part.field("robin", pair[name]) for name in ("coefficient", "value"))
    if not coefficients.holds_everywhere(transfer >= 0, part.ds):
        raise InputError("robin: the coefficient is negative somewhere")
    return Flux(part.domain, part.facets, transfer * value, transfer)


#: Each keyword, and what makes a condition from its datum on a part.
KINDS: dict[str, Callable[[Part, Any, bool], Condition]] = {
    "dirichlet": _dirichlet,
    "neumann": _neumann,
    "robin": _robin,
}


def boundary_conditions(
    domain: Domain, keywords: Mapping[str, Any], controlled: NDArray | None = None
) -> list[Condition]:
    """Conditions that cover the boundary once.

    Args:
        keywords: For each of `KINDS`, data by `part_names`. The key None stands for the rest.
        controlled: Which facets a control acts on. Without a condition, they are insulated.
    """
    whole = Part(domain, domain.facets_in(None))
    given = [(key, *item) for key in KINDS for item in keywords.get(key, {}).items()]
    rest = [(key, datum) for key, parts, datum in given if parts is None] or [("dirichlet", 0)]
    if len(rest) > 1:
        raise InputError(
            f"{rest[1][0]}: and {rest[0][0]} both hold on all unnamed parts; name the parts of one"
        )
    conditions, taken = list[Condition](), dict[str, NDArray]()
    for key, parts, datum in given:
        if parts is not None:
            is_inside, name = is_in_parts(key, parts, domain), ", ".join(map(str, parts))
            _require_free(whole, f"{key}: '{name}'", is_inside, taken)
            if key == "dirichlet" and controlled is not None:
                _require_free(
                    whole, "control_boundary:", controlled, {f"dirichlet '{name}'": is_inside}
                )
            taken[f"{key} '{name}'"] = is_inside
            conditions.append(KINDS[key](whole.where(is_inside), datum, True))
    ((key, datum),) = rest
    is_left = ~np.any([np.zeros(len(whole.facets), bool), *taken.values()], axis=0)
    if key == "dirichlet" and controlled is not None:
        conditions.append(Flux(domain, whole.facets[is_left & controlled]))
        is_left &= ~controlled
    if domain.comm.allreduce(int(is_left.sum())):
        conditions.append(KINDS[key](whole.where(is_left), datum, False))
    elif any(parts is None for _, parts, _ in given):
        raise InputError(f"{key}: holds on the unnamed parts, but all parts are named")
    return conditions


def _require_free(whole: Part, who: str, is_inside: NDArray, taken: Mapping[str, NDArray]) -> None:
    for other, is_taken in taken.items():
        shared = facet_points(whole.domain, whole.facets[is_inside & is_taken]).mean(axis=1)
        if count := whole.domain.comm.allreduce(len(shared)):
            raise InputError(
                f"{who} shares {count} facets with {other}, one of them at "
                f"{some_point(whole.domain, shared)}; a facet takes one condition"
            )


def some_point(domain: Domain, points: NDArray) -> str:
    """The least of all ranks' points, for a message. Collective."""
    least = min(domain.comm.allreduce(points[np.lexsort(points.T[::-1])[:1]].tolist()))
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in least)})"
