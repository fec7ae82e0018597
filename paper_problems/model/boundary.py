"""Boundary conditions. Each names its facets and knows its own terms."""

import warnings
from collections.abc import Callable, Iterator, Mapping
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
from paper_problems.errors import AccuracyWarning, InputError
from paper_problems.model import coefficients
from paper_problems.model.comparisons import on_true_boundary
from paper_problems.model.data import DEGREE, OnFacets, is_number, shaped
from paper_problems.model.places import facet_measure, inner_count, is_in_parts, is_outer
from paper_problems.model.state import slope, state_in
from paper_problems.model.types import Datum


@dataclass(frozen=True)
class Part:
    """Some (cell, local facet) pairs on this rank, of the boundary or inside the mesh."""

    domain: Domain
    facets: NDArray

    @property
    def ds(self) -> ufl.Measure:
        return facet_measure(self.domain, self.facets)(degree=DEGREE)

    def field(self, key: str, datum: Datum) -> Expr:
        """A finite scalar datum on these facets."""
        expression = shaped(key, datum, self.domain, OnFacets(self.facets))
        if isinstance(datum, Real):
            return expression
        return coefficients.finite(key, on_true_boundary(expression, self.domain), self.ds)

    def where(self, is_kept: NDArray) -> Self:
        return replace(self, facets=self.facets[is_kept])

    def outer(self) -> Self:
        """Without the facets inside the mesh."""
        return replace(self, facets=self.domain.part_facets[self.is_among & is_outer(self.domain)])

    @property
    def is_among(self) -> NDArray:
        """For each of `Domain.part_facets`, whether it lies in this part."""
        is_listed = np.zeros(self.domain.cell_nodes.shape, bool)
        is_listed[self.facets[:, 0], self.facets[:, 1]] = True
        cells, sides = self.domain.part_facets.T
        return is_listed[cells, sides]


@dataclass(frozen=True)
class Dirichlet(Part):
    """A part with the condition y = value. Where parts meet, those that the user named go first."""

    value: Datum
    is_named: bool


@dataclass(frozen=True)
class Flux(Part):
    """A part with the condition (diffusion ∇y)·n = inflow − transfer y. None stands for zero.

    Inside the mesh, the left side is the sum over a facet's two cells.

    Attributes:
        surroundings: For Robin's condition, the value at which nothing flows in.
        datum: What all this was made of: Neumann's inflow, or Robin's pair.
    """

    inflow: Expr | None = None
    transfer: Expr | None = None
    surroundings: Expr | None = None
    datum: Any = None

    @property
    def keyword(self) -> str:
        return "neumann" if self.transfer is None else "robin"

    @property
    def loss(self) -> Expr | None:
        """How much less flows in for each unit that the state rises."""
        state = state_in(self.inflow, self.transfer)
        if state is None:
            return self.transfer
        assert self.inflow is not None
        outflow = 0 if self.transfer is None else self.transfer * state
        return slope(outflow - self.inflow)

    def bilinear(self, space: fem.FunctionSpace, factor: Expr = 1) -> list[ufl.Form]:
        return [] if self.transfer is None else [forms.mass(space, factor * self.transfer, self.ds)]

    def linear(self, space: fem.FunctionSpace) -> list[ufl.Form]:
        return [] if self.inflow is None else [forms.load(space, self.inflow, self.ds)]


@dataclass(frozen=True)
class Steered(Part):
    """A part on which the state equals the control, except where it meets a `Dirichlet` part."""


type Condition = Dirichlet | Flux | Steered


def _dirichlet(part: Part, value: Datum, is_named: bool) -> Condition:
    return Dirichlet(part.domain, part.facets, value, is_named)


def _neumann(part: Part, inflow: Datum, _: bool) -> Condition:
    if is_number(inflow, 0):
        return Flux(part.domain, part.facets)
    return Flux(part.domain, part.facets, part.field("neumann", inflow), datum=inflow)


def _robin(part: Part, pair: Any, _: bool) -> Condition:
    if not isinstance(pair, Mapping) or set(pair) != {"coefficient", "value"}:
        raise InputError(
            "robin: each part needs a 'coefficient' and a 'value', by these names: "
            "{'coefficient': 5, 'value': 20}"
        )
    transfer = part.field("robin", pair["coefficient"])
    value = part.field("robin", pair["value"])
    if state_in(transfer) is None and not coefficients.holds_everywhere(transfer >= 0, part.ds):
        raise InputError("robin: the coefficient is negative somewhere")
    return Flux(part.domain, part.facets, transfer * value, transfer, value, pair)


#: Each keyword, and what makes a condition from its datum on a part.
KINDS: dict[str, Callable[[Part, Any, bool], Condition]] = {
    "dirichlet": _dirichlet,
    "neumann": _neumann,
    "robin": _robin,
}


def boundary_conditions(
    domain: Domain,
    keywords: Mapping[str, Any],
    controlled: NDArray | None = None,
    steered: NDArray | None = None,
) -> list[Condition]:
    """Conditions that cover the boundary once, and the named facets inside the mesh.

    Args:
        keywords: For each of `KINDS`, data by `part_names`. The key None stands for the rest.
        controlled: Which of `Domain.part_facets` a control flows in through. Without a condition,
            they are insulated.
        steered: Those on which the state equals the control. They take no other condition.
    """
    whole = Part(domain, domain.part_facets)
    given = [(key, *item) for key in KINDS for item in keywords.get(key, {}).items()]
    on_rest = [(key, datum) for key, parts, datum in given if parts is None]
    if len(on_rest) > 1:
        (first, _), (second, _), *_ = on_rest
        raise InputError(
            f"{second}: and {first} both hold on all unnamed parts; name the parts of one"
        )

    conditions: list[Condition] = []
    taken: dict[str, NDArray] = {}
    if steered is not None:
        conditions.append(Steered(domain, whole.facets[steered]))
        taken["control_dirichlet"] = steered
    for key, parts, datum in given:
        if parts is None:
            continue
        name = ", ".join(map(str, parts))
        label = f"{key} '{name}'"
        is_inside = is_in_parts(key, parts, domain)
        require_free(whole, f"{key}: '{name}'", is_inside, taken)
        if key == "dirichlet" and controlled is not None:
            require_free(whole, "control_boundary:", controlled, {label: is_inside})
        if _insulates(key, datum):
            _warn_of_inner_insulation(domain, name, is_inside)
        taken[label] = is_inside
        conditions.append(KINDS[key](whole.where(is_inside), datum, True))
    is_left = ~np.any([~is_outer(domain), *taken.values()], axis=0)
    return conditions + _on_the_rest(whole, is_left, on_rest[0] if on_rest else None, controlled)


def _on_the_rest(
    whole: Part, is_left: NDArray, given: tuple[str, Any] | None, controlled: NDArray | None
) -> list[Condition]:
    """The conditions where no part is named. Without a `given` keyword and datum, y is zero."""
    key, datum = given or ("dirichlet", 0)
    conditions: list[Condition] = []
    if key == "dirichlet" and controlled is not None:
        conditions.append(Flux(whole.domain, whole.facets[is_left & controlled]))
        is_left = is_left & ~controlled
    if whole.domain.comm.allreduce(int(is_left.sum())):
        conditions.append(KINDS[key](whole.where(is_left), datum, False))
    elif given and not _insulates(key, datum):
        raise InputError(f"{key}: holds on the unnamed parts, but all parts are named")
    return conditions


def named_parts(keywords: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each part that a condition names, after that condition's keyword."""
    for key in KINDS:
        for parts in keywords.get(key, ()):
            for part in parts or ():
                yield key, part


def _insulates(key: str, datum: Any) -> bool:
    """Such a condition adds no term, so nothing is lost if it holds on no facet."""
    return key == "neumann" and is_number(datum, 0)


def _warn_of_inner_insulation(domain: Domain, name: str, is_inside: NDArray) -> None:
    count = inner_count(domain, is_inside)
    if count and domain.comm.rank == 0:
        warnings.warn(
            f"neumann: {count} facets of '{name}' lie inside the mesh, where 0 does not insulate: "
            "the flux passes through them. For a barrier, cut the mesh there",
            AccuracyWarning,
            stacklevel=2,
        )


def require_free(
    whole: Part, who: str, is_inside: NDArray, taken: Mapping[str, NDArray], what: str = "condition"
) -> None:
    """Refuse facets that another part has `taken`."""
    for other, is_taken in taken.items():
        shared = facet_points(whole.domain, whole.facets[is_inside & is_taken]).mean(axis=1)
        if count := whole.domain.comm.allreduce(len(shared)):
            raise InputError(
                f"{who} shares {count} facets with {other}, one of them at "
                f"{some_point(whole.domain, shared)}; a facet takes one {what}"
            )


def some_point(domain: Domain, points: NDArray) -> str:
    """The least of all ranks' points, for a message. Collective."""
    least = min(domain.comm.allreduce(points[np.lexsort(points.T[::-1])[:1]].tolist()))
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in least)})"
