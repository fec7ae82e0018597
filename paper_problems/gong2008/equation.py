"""The state equation, whose boundary condition depends on what has been measured."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import gong2008 as forms
from meshes import Domain
from paper_problems import coefficients
from paper_problems.data import Datum, shaped
from paper_problems.errors import InputError, naming
from paper_problems.gong2008.observation import BoundaryValues, Detectors, Observation
from paper_problems.solvers.assembly import Unknowns, integrate

_DEGREE = 6
#: Each kind of measurement, and the keywords that go with it.
_MEASUREMENTS = {
    "measured": {"flux", "boundary"},
    "outgoing": {"incoming", "boundary"},
    "detectors": set(),
}


def require_one_measurement(keywords: Mapping[str, Any]) -> None:
    given = {key for key, value in keywords.items() if value is not None}
    if len(kinds := given & _MEASUREMENTS.keys()) != 1:
        raise InputError("give either measured (with flux), outgoing (with incoming), or detectors")
    (kind,) = kinds
    if stray := sorted(given & {"flux", "incoming", "boundary"} - _MEASUREMENTS[kind]):
        raise InputError(f"{stray[0]}: does not go with {kind}")


def state_equation(
    domain: Domain, states: Unknowns, data: Mapping[str, Datum]
) -> tuple[PETSc.Mat, PETSc.Vec, Observation]:
    """Its two sides without the control, and what the state is compared with.

    `data` has the keywords of `SourceRecovery`.
    """

    def on_boundary(key: str, ds: ufl.Measure) -> Expr:
        datum = 0 if data[key] is None else data[key]
        return coefficients.finite(key, shaped(key, datum, domain, "boundary"), ds)

    space, dx = states.space, ufl.dx(domain.mesh, degree=_DEGREE)
    ds_measured, ds_dark = _boundary_measures(domain, data)
    absorption = coefficients.non_negative("absorption", data["absorption"], domain, _DEGREE)
    diffusion = _diffusion(domain, data, absorption)
    operator = forms.diffusion_absorption(space, diffusion, absorption, dx)
    load = forms.load(space, coefficients.field("source", data["source"], domain, _DEGREE), dx)
    loss = absorption * dx

    observation: Observation
    if data["measured"] is not None:
        observation = BoundaryValues(states, on_boundary("measured", ds_measured), ds_measured)
        for ds in (ds_measured, ds_dark):
            load += forms.load(space, on_boundary("flux", ds), ds)
    else:  # the Robin condition y + 2 (D∇y)·n = g⁻ holds where the flux is not known
        load += forms.load(space, on_boundary("incoming", ds_dark) / 2, ds_dark)
        operator += 0.5 * forms.pairing(space, space, ds_dark)
        loss += 1 * ds_dark
        if data["detectors"] is not None:
            observation = Detectors(domain, states, data["detectors"])
        else:
            outgoing = on_boundary("outgoing", ds_measured)
            measured = on_boundary("incoming", ds_measured) + 2 * outgoing
            observation = BoundaryValues(states, measured, ds_measured)
            load += forms.load(space, -outgoing, ds_measured)
    if integrate(loss) == 0:
        raise InputError(
            "absorption: is zero everywhere, so the flux does not determine the state; "
            "make it positive somewhere"
        )
    matrix = states.matrix(operator)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, coefficients.is_symmetric(diffusion, dx))
    return matrix, states.vector(load), observation


def _diffusion(domain: Domain, data: Mapping[str, Datum], absorption: Expr) -> Expr:
    diffusion = 1 if data["diffusion"] is None else data["diffusion"]
    if (scattering := data["reduced_scattering"]) is not None:
        scattering = coefficients.field("reduced_scattering", scattering, domain, _DEGREE)
        dx = ufl.dx(domain.mesh, degree=_DEGREE)
        if not coefficients.holds_everywhere(ufl.gt(scattering, 0), dx):
            raise InputError("reduced_scattering: is not positive everywhere")
        diffusion = forms.diffusion_of_tissue(absorption, scattering)
    return coefficients.diffusion_matrix(diffusion, domain, _DEGREE, symmetric=False)


def _boundary_measures(domain: Domain, data: Mapping[str, Any]) -> tuple[ufl.Measure, ufl.Measure]:
    """Over the measured part, and over the rest."""
    with naming("boundary"):
        measured, facets = domain.facets_in(data["boundary"]), domain.facets_in(None)
    if domain.comm.allreduce(len(measured)) == 0:
        raise InputError(f"boundary: '{data['boundary']}' has no facet on the boundary")
    if data["detectors"] is not None:
        measured = measured[:0]
    key = np.array([domain.dim + 1, 1], np.int64)
    dark = facets[~np.isin(facets @ key, measured @ key)]
    ds = ufl.Measure("ds", domain.mesh, subdomain_data=[(1, measured.ravel()), (2, dark.ravel())])
    return ds(1, degree=_DEGREE), ds(2, degree=_DEGREE)
