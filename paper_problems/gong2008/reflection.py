"""Light that the surface reflects back: the factor A of the condition y + 2A (D∇y)·n = g⁻."""

import basix
import numpy as np
from numpy.typing import ArrayLike, NDArray

from meshes import Domain
from paper_problems.errors import InputError
from paper_problems.model.data import sampler
from paper_problems.model.types import Datum


def reflection_factor(index: ArrayLike) -> NDArray:
    """A for a refractive index of at least 1 against the outside (Haskell et al., 1994).

    A = (1 + R)/(1 − R) with R = (R_φ + R_j)/(2 − R_φ + R_j), where R_φ and R_j are the integrals of
    Fresnel's reflectance against 2 sin θ cos θ and 3 sin θ cos² θ.
    """
    index = np.asarray(index, float)[..., None]
    # Over the cosine of the refracted ray, in which the reflectance is smooth.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    outer, weights = (nodes + 1) / 2, weights / 2
    inner = np.sqrt(1 - (1 - outer**2) / index**2)
    across, along = (
        (index * inner - outer) / (index * inner + outer),
        (inner - index * outer) / (inner + index * outer),
    )
    passed = (1 - (across**2 + along**2) / 2) * outer / index**2 * weights
    r_phi, r_j = 1 - 2 * passed.sum(axis=-1), 1 - 3 * (passed * inner).sum(axis=-1)
    return (1 + r_j) / (1 - r_phi)


def at_corners(domain: Domain, index: Datum | None, factor: Datum | None) -> NDArray:
    """A at the corners of each boundary facet, from either datum. It is 1 without both."""
    key, datum = ("reflection_factor", factor) if index is None else ("refractive_index", index)
    facets, reference = domain.facets_in(None), basix.geometry(domain.mesh.basix_cell())
    values = sampler(key, 1 if datum is None else datum, domain, reference)(facets[:, 0])
    values = np.take_along_axis(values, domain.facet_corners(facets), axis=1)
    if domain.comm.allreduce(int((~((values >= 1 - 1e-6) & (values < np.inf))).sum())):
        raise InputError(f"{key}: must be at least 1 on all of the boundary")
    if index is None:
        return values
    distinct, which = np.unique(np.maximum(values, 1), return_inverse=True)
    return reflection_factor(distinct)[which].reshape(values.shape)
