"""The two discretisations of the control-constrained problem, each as a `BoundedProblem`."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms import common as forms
from meshes import Domain
from paper_problems.discrete.controls import Control
from paper_problems.discrete.misfits import Distance, Observation, sensor_readings
from paper_problems.discrete.state import StateEquation
from paper_problems.hou2014.hybrid import MixedEquation
from paper_problems.hou2014.keywords import Arguments
from paper_problems.model import coefficients
from paper_problems.model.boundary import named_parts
from paper_problems.model.coefficients import rule_for
from paper_problems.model.data import cell_means
from paper_problems.model.equation import Equation
from paper_problems.model.places import cell_measure, is_in_parts, region_cells
from paper_problems.optimise.problem import BoundedProblem, Inverse, Optimum
from paper_problems.solvers.assembly import Unknowns, integrate
from paper_problems.solvers.blocks import padded

PREFIX = "control_constrained_"


class _Method:
    """What both read from the keywords. `dx` integrates over the target's `cells`."""

    def __init__(self, domain: Domain, data: Arguments, degree: int, element: str) -> None:
        self.domain, self.data, self._degree, is_controlled = domain, data, degree, None
        if data.control_boundary is None:
            cells = region_cells("control_region", data.control_region, domain)
            self.control = Control.in_cells(domain, element, cells)
        else:
            named = [part for _, part in named_parts(data.given())]
            is_controlled = is_in_parts("control_boundary", data.control_boundary, domain, named)
            self.control = Control.on_facets(domain, domain.part_facets[is_controlled])
        self.controls = self.control.admissible(data)
        self.equation = Equation.of(domain, data.given(), degree, is_controlled)
        self.cells = region_cells("target_region", data.target_region, domain)
        self.dx = cell_measure(domain, self.cells)(degree=degree)
        self.flux_target = None
        if data.flux_target is not None:
            self.flux_target = coefficients.field(
                "flux_target", data.flux_target, domain, degree, (domain.dim,)
            )

    def _problem(
        self, states: Unknowns, solver: Inverse, load: PETSc.Vec
    ) -> tuple[Observation, BoundedProblem]:
        """The bounded problem with the state's misfit, but not yet the flux's."""
        data = self.data
        observation: Observation
        if data.target is None:
            observation = sensor_readings(self.domain, states, np.asarray(data.sensors))
        else:
            target = coefficients.field("target", data.target, self.domain, self._degree)
            observation = Distance(states, target, self.dx)
        if data.scheme == "clipped":
            self.controls.clipping = self.control.clipping(states, self.controls.mass, PREFIX)
        coupling = self.control.coupling(states)
        return observation, BoundedProblem(
            solver, load, coupling, observation.matrix, observation.vector, self.controls
        )


class MixedMethod(_Method):
    """The paper's: RT1 for the flux, and discontinuous P1 for the state and the control."""

    def __init__(self, domain: Domain, data: Arguments) -> None:
        super().__init__(domain, data, {2: 10, 3: 6}[domain.dim], "broken P1")
        self.states = states = MixedEquation(self.equation, PREFIX + "state_")
        self.observation, problem = self._problem(states.scalars, states, states.load)
        more = states.trace_count  # neither control nor misfit involves the state on the facets
        problem.coupling, problem.observation = (
            padded(problem.coupling, more),
            padded(problem.observation, more, more),
        )
        problem.observed = 0 * states.load
        problem.observed.array[: states.scalars.sizes[0]] = self.observation.vector.array_r
        if clipping := self.controls.clipping:
            clipping.nodal_adjoint = padded(clipping.nodal_adjoint, columns=more)
        if self.flux_target is not None:
            matrix, vector = states.flux_observation(self.flux_target, self.cells, self.dx)
            problem.observation, problem.observed = (
                matrix + problem.observation,
                vector + problem.observed,
            )
        self.problem = problem

    def squared_misfit(self, state: PETSc.Vec) -> float:
        misfit = self.observation.squared_misfit(self.states.scalar(state, "state"))
        if self.flux_target is None:
            return misfit
        return misfit + integrate(forms.square(self.states.flux(state) - self.flux_target, self.dx))

    def fields(self, optimum: Optimum) -> dict[str, fem.Function]:
        states, flux = self.states, self.states.flux(optimum.state)
        error = None if self.flux_target is None else flux - self.flux_target
        return {
            "state": states.scalar(optimum.state, "state"),
            "flux": flux,
            "adjoint": states.scalar(optimum.adjoint, "adjoint"),
            "adjoint_flux": states.adjoint_flux(optimum.adjoint, error, self.dx),
        }


class LagrangeMethod(_Method):
    """Continuous P1 for the state. The fluxes are their means on each cell."""

    def __init__(self, domain: Domain, data: Arguments) -> None:
        super().__init__(domain, data, 6, data.control_space or "P0")
        states = StateEquation(self.equation)
        self.unknowns = states.unknowns
        observation, self.problem = self._problem(
            self.unknowns, states.solver(PREFIX + "state_"), states.load
        )
        self.problem.is_iterative, self.problem.coupled = not states.is_factorised, states.coupled
        self.observations = [observation]
        if self.flux_target is not None:
            self.observations.append(Distance(self.unknowns, self.flux_target, self.dx, self._flux))
            self.problem.observation = observation.matrix + self.observations[1].matrix
            self.problem.observed = observation.vector + self.observations[1].vector

    def squared_misfit(self, state: PETSc.Vec) -> float:
        function = self.unknowns.function(state, "state", lifted=True)
        return sum(observation.squared_misfit(function) for observation in self.observations)

    def fields(self, optimum: Optimum) -> dict[str, fem.Function]:
        state = self.unknowns.function(optimum.state, "state", lifted=True)
        adjoint = self.unknowns.function(optimum.adjoint, "adjoint")
        dx = rule_for(self.equation.diffusion, self.equation.dx, 0)
        adjoint_terms = [(self._flux(adjoint), dx)]
        if self.flux_target is not None:  # as in (2.31)
            adjoint_terms.append(
                (self.equation.diffusion * (self.flux_target - self._flux(state)), self.dx)
            )
        return {
            "state": state,
            "flux": cell_means(self.domain, (self._flux(state), dx)),
            "adjoint": adjoint,
            "adjoint_flux": cell_means(self.domain, *adjoint_terms),
        }

    def _flux(self, state: Expr) -> Expr:
        return -self.equation.diffusion * ufl.grad(state)
