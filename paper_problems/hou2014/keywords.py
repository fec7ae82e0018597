"""The keywords of `ControlConstrained`, and so the keys of its case files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

from paper_problems.core import keywords as kinds
from paper_problems.core import shared_keywords as shared
from paper_problems.core.keywords import keyword
from paper_problems.errors import InputError

if TYPE_CHECKING:
    from paper_problems.model.types import Datum

Method = Literal["fieldsplit", "direct", "multigrid", "projected-gradient"]


class Arguments(
    shared.Controlled,
    shared.ControlSpace,
    shared.Sensors,
    shared.TargetRegion,
    shared.Bounds,
    shared.BoundaryConditions,
    shared.Coefficients,
    shared.Weight,
    shared.Common,
):
    target: Datum | None = keyword(kinds.DATUM, "The wanted state.", default=None, kw_only=False)
    discretisation: Literal["mixed", "lagrange"] | None = shared.discretisation("mixed")
    method: Method | None = shared.method(
        get_args(Method),
        "`fieldsplit`, `direct` or `multigrid` for Newton steps, or the paper's "
        "`projected-gradient`.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.given().keys()
        if len(given & {"target", "sensors"}) != 1:
            raise InputError("target: give either this or sensors")
        for one, other in (("target_region", "sensors"), ("control_region", "control_boundary")):
            if given >= {one, other}:
                raise InputError(f"{one}: does not go with {other}")
        if self.control_boundary is not None and self.control_space == "P0":
            raise InputError("control_space: a control on the boundary is P1")
