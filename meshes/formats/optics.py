"""The optical coefficients that the meshes of light transport carry, under one set of names."""

import numpy as np
from numpy.typing import NDArray


def optical_arrays(**given: NDArray) -> dict[str, NDArray]:
    """All optical coefficients that follow from `mua`, `ri` (or `n`), and `kappa` or `musp`."""
    with np.errstate(divide="ignore"):
        if "mua" in given and "kappa" in given:
            given.setdefault("musp", 1 / (3 * given["kappa"]) - given["mua"])
        if "mua" in given and "musp" in given:
            given.setdefault("kappa", 1 / (3 * (given["mua"] + given["musp"])))
    index = given.get("ri", given.get("n"))
    if index is not None:
        given |= {"ri": index, "n": index}
    return given


def by_label(labels: NDArray, known: NDArray, properties: NDArray) -> dict[str, NDArray]:
    """The coefficients of each label, from MMC's rows of μ_a, μ_s, g and the index.

    Labels that are not `known` get NaN.
    """
    values = np.full((len(labels), 4), np.nan)
    for label, row in zip(known, properties, strict=True):
        values[labels == label] = row
    mua, mus, g, index = values.T
    return optical_arrays(mua=mua, mus=mus, g=g, musp=mus * (1 - g), ri=index)
