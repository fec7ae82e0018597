"""The keywords of `FluxControl`, and so the keys of its case files."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, get_args

from paper_problems.core import keywords as kinds
from paper_problems.core import shared_keywords as shared
from paper_problems.core.keywords import keyword

if TYPE_CHECKING:
    from paper_problems.model.types import Datum

Method = Literal["sweep", "newton"]


class Arguments(shared.ValuesAndFluxes, shared.Weight, shared.Common):
    target: Datum = keyword(
        kinds.DATUM, "A continuous function, whose flux is the wanted one.", kw_only=False
    )
    diffusion: Datum = keyword(
        kinds.DATUM,
        "A positive scalar, or a symmetric positive definite matrix. It is taken at each cell's "
        "midpoint.",
        default=1,
    )
    nonlinearity: str | Callable[[Any], Any] | None = keyword(
        kinds.FUNCTION_OF_U,
        "F(u): a formula in the state u, or a function that maps it in UFL.",
        default=None,
    )
    discretisation: Literal["cell-boundary", "lagrange"] | None = shared.discretisation(
        "cell-boundary"
    )
    method: Method | None = shared.method(
        get_args(Method),
        "The paper's `sweep`, or `newton`. By default the second runs if the first fails.",
    )
    tolerance: float = shared.tolerance(1e-10, "residual, relative to the first")
