"""`simulate`: the readings that a given source would make."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any, Required, TypedDict, Unpack

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from meshes import Domain
from paper_problems.core import keywords as kinds
from paper_problems.core.keywords import keyword, whole
from paper_problems.discrete.misfits import PointMisfit
from paper_problems.discrete.state import StateEquation
from paper_problems.errors import InputError
from paper_problems.gong2008.equation import DEGREE, PREFIX, bands_of
from paper_problems.gong2008.keywords import Optics, Reading
from paper_problems.gong2008.observation import detector_readings
from paper_problems.model import coefficients
from paper_problems.model.observation import point_table
from paper_problems.model.types import Datum
from paper_problems.solvers.assembly import integrate

log = logging.getLogger(__name__)


class Simulation(Optics):
    """The keywords of `simulate`."""

    source: Datum = keyword(kinds.DATUM, "The power that shines in each unit of volume.")
    detectors: ArrayLike = keyword(kinds.POINTS, "Rows of a position on the surface.")
    power: float | None = keyword(
        kinds.POSITIVE, "Scale the source to this integral.", default=None
    )
    noise: float = keyword(
        kinds.FRACTION, "The standard deviation of each reading, relative to it.", default=0
    )
    seed: int = keyword(whole(0, 2**32), "For that noise, which is Gaussian.", default=0)


class SimulationTypes(TypedDict, total=False):
    """`Simulation`, as a type checker needs it for a function's `**` argument."""

    source: Required[Datum]
    detectors: Required[ArrayLike]
    bands: Mapping[Any, float] | None
    diffusion: Datum | None
    reduced_scattering: Datum | None
    absorption: Datum | None
    reaction: Datum | None
    refractive_index: Datum | None
    reflection_factor: Datum | None
    reading: Reading | None
    power: float | None
    noise: float
    seed: int


def simulate(mesh: Mesh | Domain, **keywords: Unpack[SimulationTypes]) -> NDArray:
    """The readings that a source would make, to plan an experiment or test a set-up. Collective.

    Readings from the mesh that also recovers the source flatter the result. Use a finer one.

    Args:
        mesh: The body, as for `SourceRecovery`.
        **keywords: The `source`, the positions of the `detectors`, and the tissue as for
            `SourceRecovery`. `power` scales the source, and `noise` with its `seed` the readings.

    Returns:
        On all ranks, rows of a position and a reading for each band: the `detectors` of
        `SourceRecovery`.

    Raises:
        InputError: For data that make no sense.
    """
    data = Simulation(**keywords)
    domain = Domain.from_mesh(mesh)
    positions = point_table("detectors", data.detectors, domain.dim, [])
    source = coefficients.field("source", data.source, domain, DEGREE)
    power = integrate(source * ufl.dx(domain.mesh, degree=DEGREE))
    if power == 0:
        raise InputError(
            "source: has no power on this mesh. Is it outside, or smaller than a cell?"
        )
    log.info("the source has the power %.6g", data.power or power)
    bands = bands_of(domain, data)
    blank = np.ones((len(positions), len(bands)))
    detectors = detector_readings(domain, bands, np.hstack([positions, blank]))
    readings = np.empty(blank.shape)
    for column, band in enumerate(bands):
        states = StateEquation(band.equation, PREFIX + "state_")
        light = states.function(states.operator(states.load))
        readings[:, column] = PointMisfit(states.unknowns, detectors[column]).fitted(light)
    errors = data.noise * np.random.default_rng(data.seed).standard_normal(readings.shape)
    return np.hstack([positions, readings * (1 + errors) * (data.power or power) / power])


Simulation.describe(simulate)


def simulated_table(
    domain: Domain, case: dict[str, Any], options: dict[str, Any]
) -> tuple[list[str], NDArray]:
    """The header and rows for the command `simulate`. A case's own `noise` is not added."""
    taken = Simulation.declared().keys() - {"noise"}
    keywords = {key: value for key, value in case.items() if key in taken} | options
    if "detectors" not in keywords:
        raise InputError("detectors: is missing")
    if "source" not in keywords:
        raise InputError("source: is missing; give it there, or with --source")
    header = [*"xyz"[: domain.dim], *keywords.get("bands", ["value"])]
    return header, simulate(domain, **keywords)
