"""The light in each band and the source, in the shared P1 discretisation."""

from dataclasses import replace

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from meshes import Domain
from paper_problems.discrete.discretisation import discretise
from paper_problems.discrete.state import StateEquation
from paper_problems.gong2008.equation import PREFIX, bands_of
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.observation import detector_readings
from paper_problems.model.bounds import Bounds
from paper_problems.model.control import Control
from paper_problems.model.description import Description
from paper_problems.model.observation import Observation
from paper_problems.model.places import region_cells
from paper_problems.solvers.blocks import split


class Body:
    """What does not depend on how the readings are weighted.

    Attributes:
        parts: For each of the `bands`, a discretisation with one observation. They share `source`.
        unknowns: Those of the light, which are the same in each band.
        positions, table: The detectors and their readings (detector, band). They may be empty.
    """

    def __init__(self, domain: Domain, data: Arguments) -> None:
        self.domain = domain
        control = Control(
            element=data.control_space or ("P0" if data.bands is None else "P1"),
            cells=region_cells("region", data.region, domain),
            bounds=Bounds(data.lower, data.upper),
            is_clipped=data.scheme == "clipped" and not data.is_lumped,
        )
        self.bands = bands_of(domain, data)
        observations: list[Observation] = [b.measurement for b in self.bands if b.measurement]
        rows = np.empty((0, domain.dim + len(self.bands)))
        if data.detectors is not None:
            rows = np.asarray(data.detectors)
            observations += detector_readings(domain, self.bands, rows)
        self.positions, self.table = np.hsplit(rows, [domain.dim])

        first = discretise(Description(self.bands[0].equation, (observations[0],), control), PREFIX)
        self.parts = [first]
        for band, observation in zip(self.bands[1:], observations[1:], strict=True):
            states = StateEquation(band.equation, PREFIX + "state_")
            self.parts.append(replace(first, states=states, observations=(observation,)))
        self.source = first.controls
        self.unknowns = first.states.unknowns

    @property
    def volumes(self) -> PETSc.Vec:
        """The integral of each of the source's basis functions."""
        return self.source.admissible.lumped

    @property
    def allows_sinks(self) -> bool:
        """Whether the source may be negative somewhere. Collective."""
        return self.domain.comm.allreduce(int((self.source.admissible.lower < 0).sum())) > 0

    def by_band(self, vector: PETSc.Vec) -> list[PETSc.Vec]:
        """Split a state or an adjoint of all bands."""
        parts = [self.unknowns.zeros() for _ in self.bands]
        split(vector, *parts)
        return parts

    def lights(self, state: PETSc.Vec) -> list[fem.Function]:
        """The state in each band."""
        return [self.unknowns.function(part, "state") for part in self.by_band(state)]
