"""The paper's discretisation: RT1 for the flux, and discontinuous P1 for state and control."""

from dataclasses import replace

from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from forms import common as forms
from meshes import Domain
from paper_problems.discrete.controls import ControlSpace
from paper_problems.discrete.misfits import misfit_of
from paper_problems.hou2014.description import PREFIX, describe, flux_target
from paper_problems.hou2014.hybrid import MixedEquation
from paper_problems.hou2014.keywords import Arguments
from paper_problems.model.observation import only_target
from paper_problems.model.places import region_cells
from paper_problems.optimise.problem import LinearQuadraticProblem, Optimum
from paper_problems.solvers.assembly import integrate
from paper_problems.solvers.blocks import join, padded

#: The keywords that it takes.
ACCEPTED = (
    *("target", "flux_target", "target_region", "control_region", "lower", "upper", "scheme"),
    *("diffusion", "reaction", "source", "dirichlet", "neumann", "robin"),
)
#: The degree of the quadrature rule for the data, by dimension.
_DEGREE = {2: 10, 3: 6}


class MixedMethod:
    """The `problem` for the hybridised equation, whose state is y in cells and on facets."""

    def __init__(self, domain: Domain, data: Arguments) -> None:
        self.description = description = describe(domain, data, _DEGREE[domain.dim], "broken P1")
        self._states = MixedEquation(description.equation, PREFIX + "state_")
        scalars = self._states.scalars
        self.controls = ControlSpace(description.control, domain, scalars, PREFIX)
        self._flux_target = flux_target(description.observations, description.equation)
        others = [each for each in description.observations if each is not self._flux_target]
        self._misfit = misfit_of(scalars, only_target("mixed", others))
        self.problem = self._problem(region_cells("target_region", data.target_region, domain))

    def squared_misfit(self, state: PETSc.Vec) -> float:
        misfit = self._misfit.squared_misfit(self._states.scalar(state, "state"))
        if target := self._flux_target:
            error = self._states.flux(state) - target.values
            misfit += integrate(forms.square(error, target.measure))
        return misfit

    def fields(self, optimum: Optimum) -> dict[str, fem.Function]:
        states = self._states
        flux = states.flux(optimum.state)
        return {
            "state": states.scalar(optimum.state, "state"),
            "flux": flux,
            "adjoint": states.scalar(optimum.adjoint, "adjoint"),
            "adjoint_flux": states.adjoint_flux(optimum.adjoint, flux, self._flux_target),
        }

    def _problem(self, target_cells: NDArray) -> LinearQuadraticProblem:
        # Neither the control nor the state's misfit involves y on the facets, so those get zeros.
        states = self._states
        traces = states.traces.sizes[0]
        observation = padded(self._misfit.matrix, traces, traces)
        observed = join(self._misfit.vector, states.traces.zeros())
        if self._flux_target:
            matrix, vector = states.flux_observation(self._flux_target, target_cells)
            observation = matrix + observation
            observed = vector + observed
        controls = self.controls.admissible
        if clipping := controls.clipping:
            nodal_adjoint = padded(clipping.nodal_adjoint, columns=traces)
            controls = replace(controls, clipping=replace(clipping, nodal_adjoint=nodal_adjoint))
        return LinearQuadraticProblem(
            operator=states,
            load=states.load,
            coupling=padded(self.controls.coupling, traces),
            misfit_matrix=observation,
            misfit_vector=observed,
            controls=controls,
        )
