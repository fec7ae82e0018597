"""The keywords of `StateConstrained`, and so the keys of its case files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

from paper_problems.core import keywords as kinds
from paper_problems.core import shared_keywords as shared
from paper_problems.core.keywords import choice, keyword
from paper_problems.errors import InputError

if TYPE_CHECKING:
    from paper_problems.model.types import Datum

Elements = Literal["morley", "lagrange"]
Algorithm = Literal["newton", "sor", "uzawa"]
Stopping = Literal["residual", "printed"]


class Arguments(
    shared.TargetRegion,
    shared.Bounds,
    shared.BoundaryConditions,
    shared.Coefficients,
    shared.Weight,
    shared.Common,
):
    target: Datum = keyword(kinds.DATUM, "The wanted state.", kw_only=False)
    control_target: Datum = keyword(kinds.DATUM, "The control that costs nothing.", default=0)
    discretisation: Elements | None = shared.discretisation("morley")
    method: Elements | None = shared.method(
        get_args(Elements), "Another name for `discretisation`."
    )
    algorithm: Algorithm = keyword(
        choice(*get_args(Algorithm)),
        "`newton`, or with `morley` the paper's `sor` (Algorithm 5.1) or `uzawa` (5.2).",
        default="newton",
        section="solver",
    )
    stopping: Stopping = keyword(
        choice(*get_args(Stopping)),
        "For those two: stop by the `residual`, or by the `printed` rule on the iterate's change.",
        default="residual",
        section="solver",
    )
    tolerance: float = shared.tolerance(1e-10, "projected residual, relative to the load")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method and self.discretisation and self.method != self.discretisation:
            raise InputError("method: is another name for discretisation, and contradicts it")

    def _without_effect(self) -> dict[str, str]:
        if self.stopping == "printed" and self.algorithm == "newton":
            return {"stopping": "on Newton's method, which always stops by the residual"}
        return {}
