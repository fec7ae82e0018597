"""The keywords of `Tracking`, and so the keys of its case files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

from paper_problems.core import keywords as kinds
from paper_problems.core import shared_keywords as shared
from paper_problems.core.keywords import choice, keyword
from paper_problems.errors import InputError

if TYPE_CHECKING:
    from paper_problems.model.types import Datum

Regularization = Literal["variable", "energy", "l2"]
MeshSize = Literal["spacing", "volume"]
Method = Literal[
    "direct",
    "schur-lumped",
    "schur-diagonal",
    "schur-plain",
    "gmres",
    "minres",
    "multigrid",
    "bramble-pasciak",
    "nested",
    "one-field",
]
METHODS = get_args(Method)


class Arguments(shared.Bounds, shared.BoundaryConditions, shared.Coefficients, shared.Common):
    target: Datum = keyword(kinds.DATUM, "The wanted state. It may jump.", kw_only=False)
    regularization: Regularization = keyword(
        choice(*get_args(Regularization)),
        "`variable` measures the control in the norm dual to the equation's, with ρ = h²/s cell "
        "by cell; `energy` likewise and `l2` in L², both with a constant ρ.",
        default="variable",
    )
    weight: float | None = keyword(
        kinds.POSITIVE,
        "The constant ρ of `energy` or `l2`. By default h²/s or its square, with the largest h of "
        "the mesh and the equation's scale s, which is about the diffusion.",
        default=None,
    )
    mesh_size: MeshSize = keyword(
        choice(*get_args(MeshSize)),
        "The h of a cell τ: `spacing` is (n! |τ|)^(1/n), and `volume` is |τ|^(1/n).",
        default="spacing",
    )
    method: Method | None = shared.method(
        METHODS,
        f"One of {', '.join(f'`{name}`' for name in METHODS)}. With `variable`, the last solves "
        "another system than the paper's, and is chosen for you only under bounds.",
    )
    tolerance: float = shared.tolerance(1e-8, "preconditioned residual, relative to the load")
    warm_start: bool = keyword(
        kinds.FLAG,
        "Whether `adapt` starts each solve from the previous level's solution. `nested` always "
        "does. `multigrid` never does, and neither does `one-field` without a weight or bounds.",
        default=True,
        section=None,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weight is not None and self.regularization == "variable":
            raise InputError(
                "weight: needs regularization 'energy' or 'l2'; 'variable' sets its own"
            )
        if self.method == "one-field" and self.regularization == "l2":
            raise InputError("method: 'one-field' does not apply to regularization 'l2'")
        if self.method == "multigrid" and self.regularization != "l2":
            raise InputError("method: 'multigrid' is for regularization 'l2'")
        for key in sorted(self.given().keys() & {"lower", "upper"}):
            if self.regularization == "l2":
                raise InputError(
                    f"{key}: does not go with regularization 'l2'; that is StateConstrained"
                )
            if self.method not in (None, "one-field"):
                raise InputError(f"{key}: needs the method 'one-field', not '{self.method}'")

    def _without_effect(self) -> dict[str, str]:
        reasons = {}
        if self.mesh_size == "volume" and self.weight is not None:
            reasons["mesh_size"] = "beside a weight, which takes the place of h"
        if not self.warm_start and self.method == "nested":
            reasons["warm_start"] = "on the method 'nested', which always starts warm"
        return reasons
