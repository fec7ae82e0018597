"""The keywords of `SourceRecovery`, and so the keys of its case files."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from paper_problems import keywords as kinds
from paper_problems.errors import InputError, positive
from paper_problems.keywords import Kind, keyword
from paper_problems.model import keywords as shared
from paper_problems.model.keywords import Datum, Place

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_WEIGHT = Kind("number", lambda key, w: w if w == "auto" else positive(key, w), ("auto",))
#: Each kind of measurement, and the keywords that go with it.
_MEASUREMENTS = {
    "measured": {"flux", "boundary"},
    "outgoing": {"incoming", "boundary"},
    "detectors": set(),
}


class Arguments(shared.ControlSpace, shared.Bounds, shared.Common):
    measured: Datum | None = keyword(
        kinds.BOUNDARY_DATUM,
        "The state on the boundary, the paper's g₁.",
        default=None,
        kw_only=False,
    )
    weight: float | Literal["auto"] = keyword(
        _WEIGHT,
        "The cost of the source, or `auto`: by the discrepancy principle with `noise`, else by the "
        "L-curve.",
    )
    noise: float | None = keyword(
        kinds.SHARE, "The size of the measurements' error, relative to them.", default=None
    )
    flux: Datum | None = keyword(
        kinds.BOUNDARY_DATUM, "With `measured`: (diffusion ∇y)·n, or else zero.", default=None
    )
    outgoing: Datum | None = keyword(
        kinds.BOUNDARY_DATUM,
        "Instead of those two, the flux that leaves the body, under the condition "
        "y + 2 (diffusion ∇y)·n = incoming.",
        default=None,
    )
    incoming: Datum | None = keyword(
        kinds.BOUNDARY_DATUM, "With `outgoing`: the light from outside, or else none.", default=None
    )
    detectors: ArrayLike | None = keyword(
        kinds.POINTS,
        "Instead, rows of a position and the outgoing flux there. The misfit is then half the mean "
        "of (flux − reading)².",
        default=None,
    )
    boundary: Place | None = keyword(
        kinds.PARTS,
        "The measured boundary parts; all by default. The others keep `flux`, or the condition of "
        "`outgoing`.",
        default=None,
    )
    source: Datum = keyword(kinds.DATUM, "A known source besides the sought one.", default=0)
    diffusion: Datum | None = keyword(
        kinds.DATUM,
        "A positive scalar, or a positive definite matrix that may be nonsymmetric; 1 by default.",
        default=None,
    )
    reduced_scattering: Datum | None = keyword(
        kinds.DATUM, "Instead: diffusion = 1 / (3 (absorption + this)).", default=None
    )
    absorption: Datum | None = keyword(kinds.DATUM, "Not negative; 0 by default.", default=None)
    reaction: Datum | None = keyword(kinds.DATUM, "Another name for `absorption`.", default=None)
    region: Place | None = keyword(
        kinds.REGION, "Where the source may be; everywhere by default.", default=None
    )
    method: str | None = shared.method(
        ("fieldsplit", "direct"), "`fieldsplit` or `direct`, for the Newton steps."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.given().keys()
        if len(measurements := given & _MEASUREMENTS.keys()) != 1:
            raise InputError(
                "give either measured (with flux), outgoing (with incoming), or detectors"
            )
        (kind,) = measurements
        if stray := sorted(given & {"flux", "incoming", "boundary"} - _MEASUREMENTS[kind]):
            raise InputError(f"{stray[0]}: does not go with {kind}")
        if given >= {"diffusion", "reduced_scattering"}:
            raise InputError("reduced_scattering: sets the diffusion, so give only one of them")
        if given >= {"absorption", "reaction"}:
            raise InputError("reaction: is another name for absorption, so give only one of them")
        if self.noise is not None and self.weight != "auto":
            raise InputError("noise: needs weight = 'auto'")
