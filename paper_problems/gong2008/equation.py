"""The state equation, whose boundary condition depends on what has been measured."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from forms import gong2008 as forms
from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.observation import detector_readings
from paper_problems.model import coefficients
from paper_problems.model.boundary import Condition, Flux, Part
from paper_problems.model.equation import Equation
from paper_problems.model.keywords import Datum
from paper_problems.model.lagrange import StateEquation
from paper_problems.model.observations import Distance, Observation
from paper_problems.model.places import is_in_parts

_DEGREE = 6


def state_equation(domain: Domain, data: Arguments) -> tuple[StateEquation, Observation]:
    """Without the sought source, and what its state is compared with."""
    whole = Part(domain, domain.facets_in(None))
    is_measured = np.full(len(whole.facets), data.detectors is None)
    if data.boundary is not None:
        is_measured = is_in_parts("boundary", data.boundary, domain)
    lit, dark = whole.where(is_measured), whole.where(~is_measured)

    def field(key: str, part: Part) -> Expr:
        return part.field(key, data.given().get(key, 0))

    conditions: list[Condition]
    if data.measured is not None:
        conditions, measured = (
            [Flux(domain, whole.facets, field("flux", whole))],
            field("measured", lit),
        )
    else:  # y + 2 (D∇y)·n = g⁻ holds where the flux is not known
        conditions = [Flux(domain, dark.facets, field("incoming", dark) / 2, ufl.as_ufl(0.5))]
        if data.outgoing is not None:
            outgoing = field("outgoing", lit)
            conditions.append(Flux(domain, lit.facets, -outgoing))
            measured = field("incoming", lit) + 2 * outgoing

    key = "absorption" if data.reaction is None else "reaction"
    absorption = coefficients.non_negative(key, data.given().get(key, 0), domain, _DEGREE)
    diffusion = _diffusion(domain, data, absorption)
    equation = Equation.checked(domain, _DEGREE, conditions, diffusion, absorption, data.source)
    if piece := equation.loose_piece():
        raise InputError(
            f"{key}: is zero everywhere on {piece}, so the flux does not determine the state; "
            "make it positive somewhere"
        )
    states = StateEquation(equation)
    if data.detectors is not None:
        return states, detector_readings(domain, states.unknowns, np.asarray(data.detectors))
    return states, Distance(states.unknowns, measured, lit.ds)


def _diffusion(domain: Domain, data: Arguments, absorption: Expr) -> Datum:
    if data.reduced_scattering is None:
        return data.given().get("diffusion", 1)
    scattering = coefficients.field("reduced_scattering", data.reduced_scattering, domain, _DEGREE)
    if not coefficients.holds_everywhere(scattering > 0, ufl.dx(domain.mesh, degree=_DEGREE)):
        raise InputError("reduced_scattering: is not positive everywhere")
    return forms.diffusion_of_tissue(absorption, scattering)
