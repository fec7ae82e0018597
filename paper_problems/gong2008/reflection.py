"""Light that the surface reflects back: the factor A of the condition y + 2A (D∇y)·n = g⁻."""

import basix
import numpy as np
from numpy.typing import ArrayLike, NDArray

from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.model.data import sampler
from paper_problems.model.types import Datum

#: The Gauss points for the integrals of Fresnel's reflectance.
_GAUSS_POINTS = 40
#: An index or a factor may fall short of 1 by this much, as rounded data do.
_ROUNDING = 1e-6


def reflection_factor(index: ArrayLike) -> NDArray:
    """A for a refractive index of at least 1 against the outside (Haskell et al., 1994).

    A = (1 + R)/(1 − R) with R = (R_φ + R_j)/(2 − R_φ + R_j), where R_φ and R_j are the integrals of
    Fresnel's reflectance against 2 sin θ cos θ and 3 sin θ cos² θ.
    """
    index = np.asarray(index, float)[..., None]
    # The variable of integration is the cosine of the ray outside, in which the integrands are
    # smooth. Total reflection has no such ray, so the transmitted share is what is integrated.
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    cos_outside = (nodes + 1) / 2
    cos_inside = np.sqrt(1 - (1 - cos_outside**2) / index**2)
    # Fresnel's coefficients for the two polarisations.
    perpendicular = (index * cos_inside - cos_outside) / (index * cos_inside + cos_outside)
    parallel = (cos_inside - index * cos_outside) / (cos_inside + index * cos_outside)
    transmittance = 1 - (perpendicular**2 + parallel**2) / 2
    # By Snell's law, sin θ cos θ dθ inside is cos_outside / index² times d(cos_outside).
    transmitted = transmittance * cos_outside / index**2 * (weights / 2)
    r_phi = 1 - 2 * transmitted.sum(axis=-1)
    r_j = 1 - 3 * (transmitted * cos_inside).sum(axis=-1)
    return (1 + r_j) / (1 - r_phi)


def at_corners(domain: Domain, index: Datum | None, factor: Datum | None) -> NDArray:
    """A at the corners of each boundary facet, from either datum. It is 1 if neither is given."""
    if index is None:
        return _checked_at_corners("reflection_factor", 1 if factor is None else factor, domain)
    indices = _checked_at_corners("refractive_index", index, domain)
    distinct, inverse = np.unique(np.maximum(indices, 1), return_inverse=True)
    return reflection_factor(distinct)[inverse].reshape(indices.shape)


def _checked_at_corners(key: str, datum: Datum, domain: Domain) -> NDArray:
    """The datum as an array (boundary facet, corner). It must be finite and at least 1."""
    facets = domain.facets_in(None)
    cell_corners = basix.geometry(domain.mesh.basix_cell())
    sample = sampler(key, datum, domain, cell_corners)
    values = np.take_along_axis(sample(facets[:, 0]), domain.facet_corners(facets), axis=1)
    is_valid = (values >= 1 - _ROUNDING) & (values < np.inf)
    if domain.comm.allreduce(np.count_nonzero(~is_valid)):
        raise InputError(f"{key}: must be at least 1 on all of the boundary")
    return values
