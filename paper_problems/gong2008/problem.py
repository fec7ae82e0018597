"""`SourceRecovery`: find a light source inside a body from the light at its surface."""

import logging
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from forms import gong2008 as forms
from meshes import Domain, transfer
from meshes.domain import Selection
from meshes.parallel import multiplicity
from paper_problems import memory
from paper_problems.bounds import BoundedSolution, newton_method, nodal_bounds, progress_of
from paper_problems.data import Datum, evaluated, fill_cells, region_cells
from paper_problems.errors import InputError, one_of, positive
from paper_problems.gong2008 import CONTROL_SPACES, METHODS, SCHEMES
from paper_problems.gong2008.equation import require_one_measurement, state_equation
from paper_problems.gong2008.observation import Detectors, Observation, detector_table
from paper_problems.gong2008.weight import Trial, choose_weight
from paper_problems.problem import Problem
from paper_problems.solvers.active_set import Newton
from paper_problems.solvers.assembly import Unknowns, from_entries, integrate
from paper_problems.solvers.blocks import product
from paper_problems.solvers.bounded import BoundedProblem, Clipping
from paper_problems.solvers.linear import MASS, LinearSolver, factorisation

log = logging.getLogger(__name__)

_PREFIX = "source_recovery_"
#: The tolerance for a first guess, or a trial weight.
_ROUGH = 1e-3


@dataclass(kw_only=True, eq=False)
class SourceSolution(BoundedSolution):
    """
    Attributes:
        power, centre: The integral of u, and the centre of mass of |u|, unless u is zero.
        misfit: The distance from the measurements, relative to their size.
        readings, fitted: What each detector has read and what it would read, if there are any.
        weight_rule, trials: For `weight="auto"`, what chose `weight`, and all that was tried.
    """

    power: float
    centre: list[float] | None
    misfit: float
    readings: NDArray | None
    fitted: NDArray | None
    weight: float
    weight_rule: str | None
    trials: list[Trial]

    def details(self) -> dict[str, Any]:
        details = super().details() | {"source": {"power": self.power, "centre": self.centre}}
        details |= {"misfit": self.misfit, "weight": self.weight, "weight_rule": self.weight_rule}
        details["trials"] = list(map(asdict, self.trials))
        if self.readings is not None and self.fitted is not None:
            details["detectors"] = {
                "readings": self.readings.tolist(),
                "fitted": self.fitted.tolist(),
            }
        return details


@dataclass
class _Discretisation:
    """`cells` and `dx` are the permitted region."""

    states: Unknowns
    controls: Unknowns
    cells: NDArray
    dx: ufl.Measure
    observation: Observation
    problem: BoundedProblem

    def measure(self, weight: float, control: PETSc.Vec, state: PETSc.Vec) -> tuple[Trial, float]:
        """A point of the L-curve, and the cost."""
        misfit = self.observation.squared_misfit(self.states.function(state, "state"))
        size = control.dot(product(self.problem.mass, control))
        relative = math.sqrt(misfit / (self.observation.squared_data or 1))
        return Trial(weight, relative, math.sqrt(size)), (misfit + weight * size) / 2


class SourceRecovery(Problem[SourceSolution]):
    """Minimise ½‖y − measured‖² on the boundary + (weight/2)‖u‖² over lower ≤ u ≤ upper, subject
    to −div(diffusion ∇y) + absorption y = source + u and (diffusion ∇y)·n = flux.

    Args:
        mesh: A `Domain` from `meshes.refine` is solved on its coarser meshes first, unless the
            weight is `auto`.
        measured, flux: The paper's g₁ and g₂. `flux` is zero if left out.
        outgoing, incoming: Instead of those two, the measured outgoing flux g and the incoming
            light g⁻ (zero if left out), under the Robin condition y + 2 (diffusion ∇y)·n = g⁻.
        detectors: Instead, rows of a position and the outgoing flux g there, without incoming
            light. The misfit is then half the mean of (g − reading)².
        weight: A number, or `auto`: the discrepancy principle with `noise`, else the L-curve.
        noise: The size of the measurements' error, relative to the measurements.
        boundary: The names of the boundary parts that are measured; all by default. On the
            others, `flux` or the Robin condition holds.
        diffusion: A positive scalar or a positive definite matrix, which may be nonsymmetric.
            The identity by default.
        reduced_scattering: Instead: diffusion = 1 / (3 (absorption + reduced_scattering)).
        region: Where u may be non-zero: region names, or a datum that is positive at the
            midpoints of those cells. Everywhere by default.
        lower, upper: Absent by default. The paper has `lower=0`.
        control_space: `P0`, or `P1`, which is continuous within the region.
        scheme: `variational` is the inequality (3.4), which minimises the cost. `clipped` cuts
            −p/ε off at the nodes, and gives the paper's tables. For `P0` they are the same.
        method: `fieldsplit` or `direct`, for the Newton steps.
        tolerance: For the optimality condition, relative to u.
        petsc_options: Options with the prefix `source_recovery_`.
    """

    _COARSEST = 2000

    def __init__(
        self,
        mesh: Mesh | Domain,
        measured: Datum = None,
        *,
        weight: float | Literal["auto"],
        noise: float | None = None,
        flux: Datum = None,
        outgoing: Datum = None,
        incoming: Datum = None,
        detectors: ArrayLike | None = None,
        boundary: Selection | None = None,
        source: Datum = 0,
        diffusion: Datum = None,
        reduced_scattering: Datum = None,
        absorption: Datum = 0,
        region: Selection | Datum = None,
        lower: Datum = None,
        upper: Datum = None,
        control_space: str = "P0",
        scheme: str = "variational",
        method: str | None = None,
        tolerance: float = 1e-8,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        data = {"measured": measured, "flux": flux, "outgoing": outgoing, "incoming": incoming}
        data |= {"source": source, "diffusion": diffusion, "absorption": absorption}
        data |= {"reduced_scattering": reduced_scattering, "boundary": boundary}
        data |= {"region": region, "lower": lower, "upper": upper, "detectors": None}
        super().__init__(mesh, data, tolerance, petsc_options)
        if detectors is not None:
            self._data["detectors"] = detector_table(detectors, self.domain.dim)
        require_one_measurement(self._data)
        if diffusion is not None and reduced_scattering is not None:
            raise InputError("reduced_scattering: sets the diffusion, so give only one of them")
        if noise is not None and not (weight == "auto" and positive("noise", noise) < 1):
            raise InputError("noise: needs weight = 'auto', and must be below 1 (0.02 is 2%)")
        self.weight = None if weight == "auto" else positive("weight", weight)
        self.noise = noise
        self.control_space = one_of("control_space", control_space, CONTROL_SPACES)
        self.scheme = one_of("scheme", scheme, SCHEMES)
        self.method = method and one_of("method", method, METHODS)

    def _solve(self) -> SourceSolution:
        parts = self._discretise()
        problem, states, observation = parts.problem, parts.states, parts.observation
        newton = self._started_newton(parts)
        weight, rule, trials = self.weight, None, list[Trial]()
        if weight is None:
            attempt = partial(self._attempt, parts, newton)
            largest = 10 * problem.typical_curvature
            weight, rule, trials = choose_weight(attempt, largest, self.noise)
        optimum = newton.solve(weight, self.tolerance)
        state, adjoint = problem.state_and_adjoint(optimum.control)
        final, cost = parts.measure(weight, optimum.control, state)

        y, u = states.function(state, "state"), parts.controls.function(optimum.control, "control")
        is_cut_off = self._data["region"] is not None and self.control_space == "P1"
        return SourceSolution(
            domain=self.domain,
            state=y,
            control=_cut_off(u, parts.cells) if is_cut_off else u,
            adjoint=states.function(adjoint, "adjoint"),
            objective=cost,
            optimality=problem.optimality(optimum.control, adjoint, weight),
            power=optimum.control.dot(problem.lumped),
            centre=_centre(u, parts.dx),
            misfit=final.misfit,
            readings=observation.readings if isinstance(observation, Detectors) else None,
            fitted=observation.fitted(y) if isinstance(observation, Detectors) else None,
            weight=weight,
            weight_rule=rule,
            trials=trials,
            **progress_of(optimum),
        )

    def _discretise(self) -> _Discretisation:
        domain, data = self.domain, self._data
        cells = region_cells(data["region"], domain)
        states = Unknowns(domain, fem.functionspace(domain.mesh, ("Lagrange", 1)))
        controls = self._controls(cells)
        lower, upper = nodal_bounds(data["lower"], data["upper"], domain, controls)
        dx = ufl.Measure("dx", domain.mesh, subdomain_data=[(1, cells)])(1)
        operator, load, observation = state_equation(domain, states, data)
        factors = factorisation(domain.dim, symmetric=operator.isSymmetricKnown()[1])
        problem = BoundedProblem(
            operator=operator,
            load=load,
            coupling=states.matrix(forms.pairing(states.space, controls.space, dx), controls),
            observation=observation.matrix,
            observed=observation.vector,
            mass=controls.matrix(forms.pairing(controls.space, controls.space, dx)),
            lower=lower,
            upper=upper,
            solver=LinearSolver(operator, _PREFIX + "state_", factors),
            cells=np.arange(len(controls.owned))[:, None] if self.control_space == "P0" else None,
        )
        if self.scheme == "clipped" and self.control_space == "P1":
            nodes = states.numbers[controls.owned, None]  # both are P1, so the dofs are the same
            problem.clipping = Clipping(
                from_entries(nodes, np.ones(nodes.shape), states),
                LinearSolver(problem.mass, _PREFIX + "mass_", MASS),
            )
        return _Discretisation(states, controls, cells, dx, observation, problem)

    def _started_newton(self, parts: _Discretisation) -> Newton:
        method = newton_method(self, self.method)
        newton, weight = Newton(parts.problem, method, _PREFIX), self.weight
        if weight is None:
            return newton

        def rough_control(coarse: SourceRecovery) -> fem.Function:
            coarse_parts = coarse._discretise()
            optimum = coarse._started_newton(coarse_parts).solve(weight, _ROUGH)
            newton.system.method = method or optimum.method  # CG that is slow there is slow here
            return coarse_parts.controls.function(optimum.control, "guess")

        if (guess := self._on_coarser(rough_control)) is not None:
            guess = transfer(guess, self.domain)
            fine = evaluated(guess, self.domain, parts.controls.space, "guess")
            newton.start_at(parts.controls.restrict(fine.x.array), weight)
        return newton

    def _attempt(self, parts: _Discretisation, newton: Newton, weight: float) -> Trial:
        optimum = newton.solve(weight, max(self.tolerance, _ROUGH))
        trial, _ = parts.measure(weight, optimum.control, parts.problem.state(optimum.control))
        if optimum.failure:
            log.warning("at the trial weight %.3g, %s", weight, optimum.failure)
        log.info("weight %.3g: misfit %.3g", weight, trial.misfit)
        return trial

    def _controls(self, cells: NDArray) -> Unknowns:
        element = ("DG", 0) if self.control_space == "P0" else ("Lagrange", 1)
        space = fem.functionspace(self.domain.mesh, element)
        is_outside = multiplicity(space.dofmap.index_map, space.dofmap.list[cells]) == 0
        return Unknowns(self.domain, space, np.flatnonzero(is_outside))

    @staticmethod
    def _bytes_per_cell(dim: int, cells: float, settings: Mapping[str, Any]) -> float:
        constants = (160, 110) if settings.get("method") == "direct" else (80, 20)
        return 600 + memory.factorised(dim, cells, *constants)


def _centre(control: fem.Function, dx: ufl.Measure) -> list[float] | None:
    x, mass = ufl.SpatialCoordinate(control.function_space.mesh), integrate(abs(control) * dx)
    return [integrate(abs(control) * coordinate * dx) / mass for coordinate in x] if mass else None


def _cut_off(control: fem.Function, cells: NDArray) -> fem.Function:
    """χ_U u, which jumps to zero at the region's edge."""
    space = control.function_space
    result = fem.Function(fem.functionspace(space.mesh, ("DG", 1)), name=control.name)
    fill_cells(result, cells, control.x.array[space.dofmap.list[cells]])
    result.x.scatter_forward()
    return result
