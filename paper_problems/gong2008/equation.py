"""The state equation of each band, whose boundary condition depends on what has been measured."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from forms import gong2008 as forms
from meshes import Domain
from meshes.parallel import extrema
from paper_problems.errors import InputError
from paper_problems.gong2008 import reflection
from paper_problems.gong2008.keywords import Optics
from paper_problems.model import coefficients
from paper_problems.model.boundary import Condition, Flux, Part
from paper_problems.model.data import is_number
from paper_problems.model.equation import Equation
from paper_problems.model.observation import Target
from paper_problems.model.places import inner_count, is_in_parts, is_outer
from paper_problems.model.types import Datum

PREFIX = "source_recovery_"
#: The degree of the quadrature rule for the data.
DEGREE = 6


@dataclass(frozen=True)
class Band:
    """−div(D∇y) + μy = share (source + u), at one wavelength.

    Attributes:
        seen: What is read where y is 1, at the corners of each boundary facet.
        measurement: The state g₁ on the boundary, unless detectors measure.
    """

    name: str
    share: float
    equation: Equation
    seen: NDArray
    measurement: Target | None


def bands_of(domain: Domain, data: Optics) -> list[Band]:
    """The equation of each band, or the only one, from the keywords of a problem or simulation."""
    given = {key: value for key, value in data.given().items() if key != "bands"}
    shares = data.bands or {"": 1.0}
    bands = []
    for name, share in shares.items():
        own = {key: _in_band(key, datum, name, shares) for key, datum in given.items()}
        bands.append(_band(domain, name, share, own))
    return bands


def _in_band(key: str, datum: Any, name: str, names: Mapping[str, float]) -> Any:
    if not isinstance(datum, Mapping):
        return datum
    if list(datum) != ["bands"]:
        return {region: _in_band(key, part, name, names) for region, part in datum.items()}
    parts = {str(band): part for band, part in datum["bands"].items()}
    if not parts.keys() >= names.keys():
        wanted = f"the bands are {', '.join(names)}" if name else "there is no keyword bands"
        raise InputError(f"{key}: is given for {', '.join(parts)}, but {wanted}")
    return parts[name]


def _band(domain: Domain, name: str, share: float, data: Mapping[str, Any]) -> Band:
    factors = reflection.at_corners(
        domain, data.get("refractive_index"), data.get("reflection_factor")
    )
    conditions, measurement = _boundary(domain, data, factors)
    key = "reaction" if "reaction" in data else "absorption"
    absorption = coefficients.non_negative(key, data.get(key, 0), domain, DEGREE)
    source = data["source"]
    if not is_number(source, 0):
        whole_source = coefficients.field("source", source, domain, DEGREE)
        source = fem.Constant(domain.mesh, share) * whole_source
    diffusion = _diffusion(domain, data, absorption)
    terms = {**data, "diffusion": diffusion, "reaction": absorption, "source": source}
    equation = Equation.with_conditions(domain, terms, DEGREE, conditions)
    if piece := equation.floating_piece():
        raise InputError(
            f"{key}: is zero everywhere on {piece}, so the flux does not determine the state; "
            "make it positive somewhere"
        )
    seen = np.ones_like(factors) if data.get("reading") == "fluence" else 1 / (2 * factors)
    return Band(name, share, equation, seen, measurement)


def _boundary(
    domain: Domain, data: Mapping[str, Any], factors: NDArray
) -> tuple[list[Condition], Target | None]:
    """The conditions, and the measured state g₁ if there is one."""
    whole = Part(domain, domain.facets_in(None))
    is_measured = is_outer(domain) & ("measured" in data or "outgoing" in data)
    if "boundary" in data:
        is_measured = is_in_parts("boundary", data["boundary"], domain)
    if "outgoing" in data and (count := inner_count(domain, is_measured)):
        raise InputError(
            f"boundary: {count} of its facets lie inside the mesh, where no light leaves"
        )
    lit = Part(domain, domain.part_facets[is_measured])
    dark = whole.where(~is_measured[: len(whole.facets)])

    def field(key: str, part: Part) -> Expr:
        return part.field(key, data.get(key, 0))

    if "measured" in data:
        known_flux = Flux(domain, whole.facets, field("flux", whole))
        return [known_flux], Target(field("measured", lit), lit.ds)
    # y + 2A (D∇y)·n = g⁻ holds where the flux is not known.
    twice = 2 * _on_facets(whole, factors)
    conditions: list[Condition] = [
        Flux(domain, dark.facets, field("incoming", dark) / twice, 1 / twice)
    ]
    if "outgoing" not in data:
        return conditions, None
    outgoing = field("outgoing", lit)
    incoming = field("incoming", lit)
    if data.get("reading") == "fluence":
        outgoing = (outgoing - incoming) / twice
    conditions.append(Flux(domain, lit.facets, -outgoing))
    return conditions, Target(incoming + twice * outgoing, lit.ds)


def _on_facets(part: Part, values: NDArray) -> Expr:
    """The function with these values at the facets' corners."""
    domain = part.domain
    least, most = extrema(domain.comm, values)
    if least == most:
        return fem.Constant(domain.mesh, least)
    by_cell = np.ones(domain.cell_nodes.shape)
    by_cell[part.facets[:, :1], domain.facet_corners(part.facets)] = values
    return domain.function(by_cell)


def _diffusion(domain: Domain, data: Mapping[str, Any], absorption: Expr) -> Datum:
    if "reduced_scattering" not in data:
        return data.get("diffusion", 1)
    scattering = coefficients.field(
        "reduced_scattering", data["reduced_scattering"], domain, DEGREE
    )
    if not coefficients.holds_everywhere(scattering > 0, ufl.dx(domain.mesh, degree=DEGREE)):
        raise InputError("reduced_scattering: is not positive everywhere")
    return forms.diffusion_of_tissue(absorption, scattering)
