"""`SourceRecovery`: find a light source inside a body from the light at its surface."""

import logging
import math
from dataclasses import dataclass
from functools import partial

import ufl
from dolfinx import fem
from petsc4py import PETSc

from meshes import transfer
from meshes.parallel import extrema
from paper_problems import memory
from paper_problems.bounded_solution import outcome_of
from paper_problems.gong2008.equation import state_equation
from paper_problems.gong2008.keywords import Arguments
from paper_problems.gong2008.solution import SourceSolution
from paper_problems.gong2008.weight import Trial, choose_weight
from paper_problems.model.controls import Control
from paper_problems.model.data import evaluated
from paper_problems.model.observations import Observation, Readings
from paper_problems.model.places import region_cells
from paper_problems.problem import Problem
from paper_problems.solvers.active_set import Newton
from paper_problems.solvers.assembly import Unknowns, integrate
from paper_problems.solvers.bounded import BoundedProblem

log = logging.getLogger(__name__)

_PREFIX = "source_recovery_"
#: The tolerance for a first guess, or a trial weight.
_ROUGH = 1e-3


@dataclass
class _Discretisation:
    states: Unknowns
    control: Control
    observation: Observation
    problem: BoundedProblem

    def squared_misfit(self, state: PETSc.Vec) -> float:
        return self.observation.squared_misfit(self.states.function(state, "state"))

    def trial(self, weight: float, control: PETSc.Vec, state: PETSc.Vec) -> Trial:
        """A point of the L-curve."""
        relative = math.sqrt(self.squared_misfit(state) / (self.observation.squared_data or 1))
        return Trial(weight, relative, math.sqrt(self.problem.controls.square(control)))


class SourceRecovery(Arguments, Problem[SourceSolution]):
    """Find a source u from measurements on the boundary (Gong et al., 2008).

    Minimise ½‖y − measured‖² on the boundary + (weight/2)‖u‖² over lower ≤ u ≤ upper, subject to
    −div(diffusion ∇y) + absorption y = source + u and (diffusion ∇y)·n = flux.

    Args: ...
    """

    _COARSEST = 2000

    def _solve(self) -> SourceSolution:
        parts = self._discretise()
        problem, states, observation = parts.problem, parts.states, parts.observation
        newton = self._started_newton(parts)
        weight, rule, trials = self.weight, None, list[Trial]()
        if weight == "auto":
            attempt = partial(self._attempt, parts, newton)
            weight, rule, trials = choose_weight(
                attempt, 10 * problem.typical_curvature, self.noise
            )
        optimum = newton.solve(weight, self.tolerance)

        state = states.function(optimum.state, "state")
        outcome = outcome_of(parts.control, problem, optimum, weight, parts.squared_misfit)
        self._warn_of_negative_light(state, outcome["control"])
        return SourceSolution(
            domain=self.domain,
            state=state,
            adjoint=states.function(optimum.adjoint, "adjoint"),
            power=optimum.control.dot(problem.controls.lumped),
            centre=_centre(outcome["control"], parts.control.measure),
            misfit=parts.trial(weight, optimum.control, optimum.state).misfit,
            readings=observation.readings if isinstance(observation, Readings) else None,
            fitted=observation.fitted(state) if isinstance(observation, Readings) else None,
            weight=weight,
            weight_rule=rule,
            trials=trials,
            **outcome,
        )

    def _warn_of_negative_light(self, state: fem.Function, control: fem.Function) -> None:
        comm = self.domain.comm
        least, most = extrema(comm, state.x.array)
        has_no_sink = extrema(comm, control.x.array)[0] >= 0 and all(
            map(self._is_default, ("source", "flux"))
        )
        if has_no_sink and least < -1e-6 * most and comm.rank == 0:
            log.warning(
                "the light is negative in places, down to %.3g. The mesh may be too coarse: its "
                "edges should be shorter than sqrt(diffusion / absorption)",
                least,
            )

    def _discretise(self) -> _Discretisation:
        cells = region_cells("region", self.region, self.domain)
        control = Control.in_cells(self.domain, self.control_space or "P0", cells)
        controls = control.admissible(self)
        states, observation = state_equation(self.domain, self)
        if self.scheme == "clipped":
            controls.clipping = control.clipping(states.unknowns, controls.mass, _PREFIX)
        problem = BoundedProblem(
            solver=states.solver(_PREFIX + "state_"),
            load=states.load,
            coupling=control.coupling(states.unknowns),
            observation=observation.matrix,
            observed=observation.vector,
            controls=controls,
        )
        return _Discretisation(states.unknowns, control, observation, problem)

    def _started_newton(self, parts: _Discretisation) -> Newton:
        method = self.method or ("fieldsplit" if self._shortage("direct", None) else None)
        newton, weight = Newton(parts.problem, method, _PREFIX), self.weight
        if weight == "auto":
            return newton

        def rough_control(coarse: SourceRecovery) -> fem.Function:
            coarse_parts = coarse._discretise()
            rough = coarse._started_newton(coarse_parts)
            control, _ = rough.approach(weight, _ROUGH)
            newton.system.method = method or rough.system.method  # slow CG there is slow here
            return coarse_parts.control.unknowns.function(control, "guess")

        if (guess := self._on_coarser(rough_control)) is not None:
            unknowns = parts.control.unknowns
            fine = evaluated(transfer(guess, self.domain), self.domain, unknowns.space, "guess")
            newton.start_at(unknowns.restrict(fine.x.array), weight)
        return newton

    def _attempt(self, parts: _Discretisation, newton: Newton, weight: float) -> Trial:
        control, failure = newton.approach(weight, max(self.tolerance, _ROUGH))
        if failure:
            log.warning("at the trial weight %.3g, %s", weight, failure)
        trial = parts.trial(weight, control, parts.problem.state(control))
        log.info("weight %.3g: misfit %.3g", weight, trial.misfit)
        return trial

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, method: str | None, _: str | None) -> float:
        return 600 + memory.factorised(
            dim, cells, *((160, 110) if method == "direct" else (80, 20))
        )


def _centre(control: fem.Function, dx: ufl.Measure) -> list[float] | None:
    x, mass = ufl.SpatialCoordinate(control.function_space.mesh), integrate(abs(control) * dx)
    return [integrate(abs(control) * coordinate * dx) / mass for coordinate in x] if mass else None
