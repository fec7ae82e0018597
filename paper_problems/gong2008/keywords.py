"""The keywords of `SourceRecovery` and `simulate`, and so the keys of their case files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

from paper_problems.core import keywords as kinds
from paper_problems.core import shared_keywords as shared
from paper_problems.core.keywords import Keywords, Kind, choice, keyword
from paper_problems.errors import InputError, positive

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from paper_problems.model.types import Datum, Place

Reading = Literal["flux", "fluence"]
Misfit = Literal["absolute", "relative"]
Method = Literal["dual", "fieldsplit", "direct", "multigrid"]

#: Shares that are rounded to two digits may add up to this.
_LARGEST_TOTAL = 1.02


def _shares(key: str, shares: Any) -> dict[str, float]:
    if not isinstance(shares, Mapping) or not shares:
        raise InputError(f"{key}: must give each band's name and share, like 580 = 0.2")
    checked = {str(name): positive(f"{key}: {name}", share) for name, share in shares.items()}
    if (total := sum(checked.values())) > _LARGEST_TOTAL:
        raise InputError(f"{key}: the shares of the source's power add up to {total:g}, above 1")
    return checked


_WEIGHT = Kind("number", lambda key, w: w if w == "auto" else positive(key, w), ("auto",))
_ROBIN = {"refractive_index", "reflection_factor", "reading"}
#: Each kind of measurement, and the keywords that go with it.
_MEASUREMENTS = {
    "measured": {"flux", "boundary"},
    "outgoing": {"incoming", "boundary", *_ROBIN},
    "detectors": {"misfit", "floor", "deviations", "depth_weighting", *_ROBIN},
}


class Optics(Keywords):
    """How light spreads in the body and leaves it. Each datum may be given by band."""

    bands: Mapping[Any, float] | None = keyword(
        Kind(kinds.NUMBERS.name, _shares),
        "Each wavelength's name and its share of the source's power. A datum that differs between "
        "them is given as a table `bands` of data.",
        default=None,
    )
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
    refractive_index: Datum | None = keyword(
        kinds.BOUNDARY_DATUM,
        "Of the tissue against the air; 1 by default. It gives A in y + 2A (diffusion ∇y)·n = "
        "incoming, by Haskell et al.",
        default=None,
    )
    reflection_factor: Datum | None = keyword(
        kinds.BOUNDARY_DATUM, "Instead, that A itself.", default=None
    )
    reading: Reading | None = keyword(
        choice(*get_args(Reading)),
        "What is measured: by default the `flux` that leaves, y / (2A), or the `fluence` y.",
        default=None,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for one, other in (
            ("reduced_scattering", "diffusion"),
            ("reaction", "absorption"),
            ("refractive_index", "reflection_factor"),
        ):
            if self.given().keys() >= {one, other}:
                raise InputError(f"{one}: sets the {other}, so give only one of them")


class Arguments(shared.ControlSpace, shared.Bounds, Optics, shared.Common):
    measured: Datum | None = keyword(
        kinds.BOUNDARY_DATUM,
        "The state on the boundary, the paper's g₁.",
        default=None,
        kw_only=False,
    )
    weight: float | Literal["auto"] = keyword(
        _WEIGHT,
        "The cost of the source, or `auto`: by the discrepancy principle with `noise` or "
        "`deviations`, else by the L-curve.",
    )
    noise: float | None = keyword(
        kinds.SHARE, "The size of the measurements' error, relative to them.", default=None
    )
    flux: Datum | None = keyword(
        kinds.BOUNDARY_DATUM, "With `measured`: (diffusion ∇y)·n, or else zero.", default=None
    )
    outgoing: Datum | None = keyword(
        kinds.BOUNDARY_DATUM, "Instead of those two, the light that leaves the body.", default=None
    )
    incoming: Datum | None = keyword(
        kinds.BOUNDARY_DATUM, "With `outgoing`: the light from outside, or else none.", default=None
    )
    boundary: Place | None = keyword(
        kinds.PARTS,
        "The measured boundary parts; all by default. The others keep `flux`, or the condition of "
        "`outgoing`.",
        default=None,
    )
    detectors: ArrayLike | None = keyword(
        kinds.POINTS,
        "Instead, rows of a position and a reading for each band, which may be missing (NaN). The "
        "misfit is half the mean of their squared errors.",
        default=None,
    )
    misfit: Misfit | None = keyword(
        choice(*get_args(Misfit)),
        "Whether each error is `relative` to its reading, the default with `bands`, or `absolute`.",
        default=None,
    )
    floor: float | None = keyword(
        kinds.POSITIVE,
        "A relative error is divided by hypot(reading, floor). By default it is a thousandth of "
        "the largest reading, or more if negative readings show more noise.",
        default=None,
    )
    deviations: ArrayLike | Sequence[str] | None = keyword(
        kinds.COLUMNS,
        "Instead, the standard deviations that divide the errors. In a case file, the names of "
        "their columns, one for each band.",
        default=None,
    )
    depth_weighting: bool | None = keyword(
        kinds.FLAG,
        "Whether a source costs more where the detectors see it better. The default with `bands`.",
        default=None,
    )
    source: Datum = keyword(kinds.DATUM, "A known source besides the sought one.", default=0)
    region: Place | None = keyword(
        kinds.REGION, "Where the source may be; everywhere by default.", default=None
    )
    method: Method | None = shared.method(
        get_args(Method),
        "How the Newton steps are solved: `dual`, for up to some thousand readings, `fieldsplit`, "
        "`direct` or `multigrid`. By default the fastest that fits.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.given().keys()
        if len(measurements := given & _MEASUREMENTS.keys()) != 1:
            raise InputError(
                "give either measured (with flux), outgoing (with incoming), or detectors"
            )
        (kind,) = measurements
        for_others = set().union(*_MEASUREMENTS.values()) - _MEASUREMENTS[kind]
        if stray := sorted(given & for_others):
            raise InputError(f"{stray[0]}: does not go with {kind}")
        if "deviations" in given and (stray := sorted(given & {"misfit", "floor", "noise"})):
            raise InputError(f"{stray[0]}: does not go with deviations")
        if "floor" in given and not self.is_relative:
            raise InputError("floor: needs misfit = 'relative'")
        if self.noise is not None and self.weight != "auto" and kind != "detectors":
            raise InputError("noise: needs weight = 'auto'")

    def _without_effect(self) -> dict[str, str]:
        if self.scheme == "clipped" and self.is_lumped:
            return {"scheme": "with bands or depth_weighting, where the cost is always minimised"}
        return {}

    @property
    def is_lumped(self) -> bool:
        """Whether the source costs its lumped norm, which may differ from place to place."""
        return self.bands is not None or self.weighs_depth

    @property
    def is_relative(self) -> bool:
        return self.misfit == "relative" or (self.misfit is None and self.bands is not None)

    @property
    def weighs_depth(self) -> bool:
        by_default = self.bands is not None and self.detectors is not None
        return by_default if self.depth_weighting is None else bool(self.depth_weighting)
